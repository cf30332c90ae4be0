"""What the root may grant of one resource, which is a rate, slots or a budget."""

import math
from abc import ABC, abstractmethod

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.token_bucket import TokenBucket
from ldp_aimd_core.quota.messages import TRANSIT_SECONDS, Ask
from ldp_aimd_core.quota.shares import Share
from ldp_aimd_core.quota.window import Window

# A hundred calls of 0.05 must fit a limit of 5, whatever their sum rounds to.
ROUNDING = 1e-12


class Resource(ABC):
    """A limit, and the line of calls that wait for it."""

    def __init__(self, pool: str, limit: Limit, now: float) -> None:
        self.pool, self.limit = pool, limit
        self.line = Share(self, None, now)
        # The lanes that need it, and in which a call waits that no cap holds, in whichever line.
        self.lanes: dict[frozenset[Resource], None] = {}
        self.paused_until = -math.inf  # after a vendor's 429
        self.slowed = False  # the pool is below its stated rate for that reason
        self.set_aside = 0.0  # the blocks that are open, and what is kept for agents' next calls
        self.keeping: set[Share] = set()  # those agents' shares
        self.stalled: set[Share] = set()  # the shares that wait for a settlement or for a write to the store
        self.granted = self.returned = 0.0
        self.unknown = 0.0  # what may be held by members that have not returned to a new root yet

    @abstractmethod
    def available(self, now: float) -> float:
        """Return what a call could take now."""

    @abstractmethod
    def wait(self, share: Share, amount: float, ahead: float, now: float) -> float:
        """Return the seconds until a call can take its amount and leave `ahead` for others.

        It is infinity if that waits for some other event than the passing of time.
        """

    @abstractmethod
    def cap_wait(self, share: Share, amount: float, ask: Ask, now: float) -> float:
        """Return likewise how long one team's or agent's own limit holds a call back."""

    def note_lane(self, lane: frozenset["Resource"]) -> None:
        """A lane that needs this resource has opened or closed in some line."""
        if any(lane in each.line.lanes for each in lane):
            self.lanes[lane] = None
        else:
            del self.lanes[lane]

    def take(self, share: Share, amount: float, now: float) -> None:
        self.granted += amount

    def correct(self, share: Share, amount: float, age: float, now: float) -> float:
        """Book a debt, or a refund if the amount is negative. Returns how much of it counts for the share.

        `age` is the time since the call was granted.
        """
        return 0.0

    def put_aside(self, amount: float, now: float) -> None:
        """Count a grant that has not been used yet, or with a negative amount one that no longer waits."""
        self.set_aside = max(self.set_aside + amount, 0.0)

    def expect_repeat(self, share: Share, refund: float) -> None:  # noqa: B027
        """A settlement has brought this refund, and would bring it to a successor until it is stored."""

    def is_written(self, share: Share, now: float) -> bool:
        """Return whether the store covers all that the share has been granted."""
        return True


class Slots(Resource):
    """Calls in flight. The slots in use are the line's open grants."""

    def available(self, now: float) -> float:
        return max(self.limit.capacity - self.unknown - self.line.open, 0.0)

    def wait(self, share: Share, amount: float, ahead: float, now: float) -> float:
        return 0.0 if amount + ahead <= self.available(now) + ROUNDING * amount else math.inf

    def cap_wait(self, share: Share, amount: float, ask: Ask, now: float) -> float:
        return 0.0 if share.open + amount <= share.cap * (1 + ROUNDING) else math.inf


class Rate(Resource):
    """A token bucket.

    What calls settle above their reservation is a debt, which the pool pays before it grants more. Shares
    that are behind their floors do not wait for that: they go by a second bucket, which knows of no such
    debts.
    """

    def __init__(self, pool: str, limit: Limit, now: float) -> None:
        """The bucket starts empty."""
        super().__init__(pool, limit, now)
        self.bucket = TokenBucket(limit.rate, limit.most, 0.0, now)
        self._for_floors = TokenBucket(limit.rate, limit.most, 0.0, now)
        self._window = Window(limit.per) if limit.window else None
        # Calls that hang and then all fail must not release a flood, so their refunds have a limit of their
        # own.
        self._late_refunds = TokenBucket(limit.burst / limit.per, limit.burst, limit.burst, now)
        self.burst = limit.most  # in force
        self.started_at = now

    def configure(self, limit: Limit, part: float, withheld: float, now: float) -> None:
        """Run at `part` of the rate.

        A fraction of the rate and the burst is `withheld` for absent reserves.
        """
        self.limit, self.slowed = limit, part < 1
        self.burst = limit.most * max(1 - withheld, 0.0)
        rate = limit.rate * max(part - withheld, 0.0)
        for bucket in self.bucket, self._for_floors:
            bucket.resize(rate, max(self.burst - self.set_aside, 0.0), now)
        if not limit.window:
            self._window = None
        elif self._window is None or self._window.seconds != limit.per:
            self._window = Window(limit.per)
            self.restore(self.bucket.level, now)
        self._late_refunds.resize(limit.burst / limit.per, limit.burst, now)

    def restore(self, level: float | None, now: float) -> None:
        """Go on from the level that others have left, or with None from a bucket that was never used."""
        limit = self.limit
        for bucket in self.bucket, self._for_floors:
            bucket.add((limit.burst if level is None else level) - bucket.fill(now), now)
        if self._window and level is not None:
            self._window.assume(limit.rate, limit.burst - level, now)

    def pause(self, until: float, lost: float, now: float) -> None:
        """Gain nothing before `until`, and lose what refills in `lost` seconds."""
        for bucket in self.bucket, self._for_floors:
            bucket.add(-min(bucket.rate * lost, max(bucket.fill(now), 0.0)), now)
            bucket.filled_at = max(bucket.filled_at, until)

    def available(self, now: float) -> float:
        return max(self.bucket.fill(now), 0.0)

    def wait(self, share: Share, amount: float, ahead: float, now: float) -> float:
        if not self.burst:
            return math.inf
        bucket = self._for_floors if share.path[0].is_behind_floor(now) else self.bucket
        # A full bucket is enough, both for a call that is larger and for two calls that wait for each other.
        wait = bucket.wait(max(min(amount, self.burst), min(amount + ahead, bucket.depth)), now)
        if self._window and max(amount, ahead) > self.burst:
            room = self.limit.capacity * (self.burst / self.limit.burst + ROUNDING) - self.set_aside
            return max(wait, self._window.wait(room - amount - ahead, now))
        return wait

    def cap_wait(self, share: Share, amount: float, ask: Ask, now: float) -> float:
        """One call may overdraw a cap, or its share would lose some of that cap while it waits its turn."""
        wait = share.repays_until - now if share.repays_until > now else 0.0
        for cap in share.cap_buckets:
            wait = max(wait, cap.wait(0.0, now) if cap.rate else math.inf)
        return wait

    def take(self, share: Share, amount: float, now: float) -> None:
        self.granted += amount
        self.bucket.add(-amount, now)
        self._for_floors.add(-amount, now)
        if self._window:
            self._window.add(amount, now)

    def correct(self, share: Share, amount: float, age: float, now: float) -> float:
        if amount > 0:
            # One wrong settlement must not stop the pool for long, so only its own agent waits for all of it.
            most = max(self.bucket.fill(now) + self.limit.capacity + self.burst, 0.0)
            if amount > most and self.limit.rate:
                share.repays_until = max(share.repays_until, now) + amount / self.limit.rate
            amount = min(amount, most)
            self.granted += amount
            self.bucket.add(-amount, now)
            if self._window:
                self._window.add(amount, now)
            return amount
        refund = -amount if self.takes_refund(age, now) else 0.0
        if age > max(self.limit.per, self.burst / (self.limit.rate or math.inf)):
            refund = min(refund, self._late_refunds.fill(now))
            self._late_refunds.add(-refund, now)
        self.returned += refund
        self.bucket.add(refund, now)
        self._for_floors.add(refund, now)
        if self._window:  # a refund must be forgotten no later than its grant is
            self._window.add(-refund, now - age - TRANSIT_SECONDS)
        return -refund

    def takes_refund(self, age: float, now: float) -> bool:
        """The refund of a call from before the start may have been granted again by the last root."""
        return now - age >= self.started_at

    def put_aside(self, amount: float, now: float) -> None:
        super().put_aside(amount, now)
        if self._window:  # it counts from when it is used
            self._window.add(-amount, now)
        if self.set_aside < ROUNDING * self.burst:
            self.set_aside = 0.0
        for bucket in self.bucket, self._for_floors:
            bucket.resize(bucket.rate, max(self.burst - self.set_aside, 0.0), now)
