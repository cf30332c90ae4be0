"""What a member lets through while it has no root, if its `on_expiry` is "hold" or "reserved".

Both are one local bucket for each rate. A member that holds goes on at the rate that the root last measured,
reuses the slots that the root counts as its own, and spends an *advance* on each budget. That is one more
call, of a minute of its recent spending, which it renews for as long as it has a root.
"""

import math
from collections.abc import Mapping

from ldp_aimd_core.model.token_bucket import TokenBucket
from ldp_aimd_core.quota.member.calls import Calls
from ldp_aimd_core.quota.member.seat import Agent, Call, Seat
from ldp_aimd_core.quota.messages import Amounts, Ask, Refusal
from ldp_aimd_core.quota.recent import MEMORY, RecentRate

ADVANCE_SECONDS = 60.0


class Alone:
    """One seat's means of going on without a root."""

    def __init__(self, seat: Seat, calls: Calls) -> None:
        self._seat, self._calls = seat, calls
        self._buckets: dict[str, TokenBucket] = {}
        self._depths: dict[str, float] = {}
        self._advance: Call | None = None
        self._spending: dict[str, RecentRate] = {}
        self._largest: dict[str, tuple[float, float]] = {}  # by budget, the largest call lately, and its time
        self._renews_at, self._starts_at = -math.inf, math.inf

    @property
    def can_serve(self) -> bool:
        standing = self._seat.standing
        if standing is None or self._seat.on_expiry == "release":
            return False
        if self._seat.on_expiry == "reserved":
            return any(each.reserve for each in standing.resources)
        return any(each.alone for each in standing.resources) or any(self._seat.counted_slots.values())

    def start(self, now: float) -> None:
        """The root has been lost.

        A reserve is lent to others until the lease ends, so it starts only then.
        """
        seat = self._seat
        assert seat.standing is not None
        holds = seat.on_expiry == "hold"
        self._starts_at = now if holds else seat.heard_at + seat.standing.lease
        for figures in seat.standing.resources:
            if (limit := figures.limit).rate:
                rate = figures.alone if holds else figures.reserve
                # Half of its part of the burst, so that a new root's bucket can fill beside it.
                self._depths[limit.name] = depth = limit.burst * rate / limit.rate / 2
                self._buckets[limit.name] = TokenBucket(rate, depth, 0.0, self._starts_at)

    def stop(self) -> None:
        self._buckets.clear()
        self._starts_at = math.inf

    def wait(self, amounts: Amounts, now: float) -> float:
        """Return the seconds until a call can be let through."""
        seat, wait = self._seat, max(self._starts_at - now, 0.0)
        for name, amount in amounts.items():
            if not amount:
                continue
            if bucket := self._buckets.get(name):  # it saves up for the first call, however large
                bucket.resize(bucket.rate, max(self._depths[name] + amount, bucket.fill(now)), now)
                wait = max(wait, bucket.wait(amount, now))
            elif amount > self._advanced().get(name, seat.counted_slots[name] - seat.slots[name]):
                return math.inf
        return wait if seat.on_expiry == "hold" or amounts.keys() <= self._buckets.keys() else math.inf

    def add(self, differences: Amounts, now: float) -> None:
        """Add what a call gives back, or with negative amounts take what it needs."""
        for name, amount in differences.items():
            if bucket := self._buckets.get(name):
                bucket.add(amount, now)

    def draw(self, amounts: Amounts) -> Amounts:
        """Move a call's budgets out of the advance, or with negative amounts back into it.

        Returns what moved.
        """
        moved = {name: amounts.get(name, 0.0) for name in self._advanced()}
        if self._advance is not None:
            self._advance.amounts = [{name: each - moved[name] for name, each in self._advanced().items()}]
        return moved

    def note_call(self, amounts: Amounts, now: float) -> None:
        for name in self._spending.keys() & amounts.keys():
            largest, since = self._largest.get(name, (0.0, now))
            if amounts[name] >= largest or now > since + ADVANCE_SECONDS:
                self._largest[name] = amounts[name], now

    def renew(self, now: float) -> None:
        """Ask for a new advance from time to time.

        It also covers one call, whose worst case may be far more.
        """
        seat, amounts = self._seat, {}
        for name, limit in seat.limits.items():
            if limit.resets:
                spending = self._spending.setdefault(name, RecentRate(now))
                spent = seat.stats.taken[name] - seat.stats.refunded[name] - self._in_worst_cases(name)
                rate = spending.read(spent, now)
                largest, since = self._largest.get(name, (0.0, -math.inf))
                if now < since + ADVANCE_SECONDS:
                    amounts[name] = ADVANCE_SECONDS * rate + largest
        if not any(amounts.values()):
            self.close(now)
        elif now >= self._renews_at:
            self._renews_at, ask = now + MEMORY, Ask(0, (), 0.0, worst_case=True, block=True)
            self._calls.ask(Call([Agent(seat, "", 0)], [amounts], self._answered, ask), now)

    def close(self, now: float) -> None:
        advance, self._advance = self._advance, None
        if advance is not None:
            self._calls.cancel(advance, now)

    def _in_worst_cases(self, budget: str) -> float:
        """Return what running calls have reserved as their worst cases, most of which will come back."""
        calls = (call for call in self._calls.running.values() if call.ask.worst_case and not call.ask.block)
        parts = (part for call in calls for part in zip(call.agents, call.amounts))
        return sum(amounts.get(budget, 0.0) for agent, amounts in parts if agent.seat is self._seat)

    def _advanced(self) -> Mapping[str, float]:
        return self._advance.amounts[0] if self._advance else {}

    def _answered(self, advance: Call, refusal: Refusal | None) -> None:
        """The last advance is kept while the root fails, and given up if others wait for the budget."""
        if refusal is not None:
            self._renews_at = -math.inf
        if refusal is None or refusal.reason != "no_aggregator":
            self.close(max(advance.arrived_at, advance.granted_at))
            self._advance = None if refusal else advance
