"""A limit for each day, week or month, such as one in dollars, with teams' floors and caps on it.

The limit does not refill. It is a counter that starts again from 0 when the wall clock passes the end of
the period. That end only ever moves forward, so a clock that is set back cannot cause a second reset.

The pool's counter, and the counter of each team that has a cap, are written ahead (write_ahead.py). The
other teams' counters limit nothing, so they are stored as they stand whenever something else is.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.stored import StoredCalendar
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.model.wall_clock import WallClock
from ldp_aimd_core.quota.resources import ROUNDING, Resource
from ldp_aimd_core.quota.shares import Share
from ldp_aimd_core.quota.write_ahead import WriteAhead


class Budget(Resource):
    """One resource that resets. In a pool without teams, the team of every share is the empty string.

    A call is charged when it is granted. Its grant stays open only if it is the call's worst case, because
    only then is it worth waiting for its refund.
    """

    def __init__(
        self, pool: str, limit: Limit, clock: WallClock, stored: StoredCalendar | None, now: float
    ) -> None:
        """Call `configure` before anything else."""
        super().__init__(pool, limit, now)
        self._clock = clock
        self._rule = (stored.period, stored.timezone) if stored else ("", "")
        self.ends_at = stored.ends_at if stored else -math.inf
        self._floors: dict[str, float] = {}
        self._caps: dict[str, float] = {}
        self._touched: set[str] = set()  # the teams whose counters have changed since `runs_low`
        self.writing = False  # a write to the store is under way
        self._start_from(stored.spent if stored else 0.0, stored.teams if stored else {})

    def configure(self, limit: Limit, timezone: str, teams: Mapping[str, TeamSpec], now: float) -> None:
        """Take new settings. What has been spent stays, and counts toward the period under the new rule."""
        time, capacity = self._clock.time(now), limit.capacity
        if (limit.resets, timezone) != self._rule and time < self.ends_at:
            self.ends_at = self._clock.period_end(limit.resets, timezone, time)
        self._rule, self.limit = (limit.resets, timezone), limit
        floors = {name: team.floor(limit.name, capacity) for name, team in teams.items()}
        caps = {name: team.cap(limit.name, capacity) for name, team in teams.items()}
        # A set capacity may be below the sum of the floors. They then shrink together.
        scale = min(capacity / total, 1.0) if (total := sum(floors.values())) else 1.0
        self._floors = {name: floor * scale for name, floor in floors.items() if floor}
        self._caps = {name: cap for name, cap in caps.items() if cap < math.inf}
        self._unspent_floors = math.fsum(map(self._unspent_floor, self._floors))
        self._touched.update(self._teams)
        self.resets_in(now)

    def resets_in(self, now: float) -> float:
        """Return the seconds until the period ends, and start the next one if it has."""
        if (time := self._clock.time(now)) >= self.ends_at:
            self.ends_at = self._clock.period_end(*self._rule, time)
            self._start_from(0.0, {})
        return self.ends_at - time

    def spent(self, team: str | None = None) -> float:
        """Return what the pool, or one team, has spent in this period."""
        if team is None:
            return self._pool.used
        return self._teams[team].used if team in self._teams else 0.0

    def available(self, now: float) -> float:
        self.resets_in(now)
        return _allow_for_rounding(self.limit.capacity - self._pool.used, self.limit.capacity)

    def left(self, share: Share, now: float, refunded: bool = False) -> float:
        """Return what the share's team may still spend, now or if all open grants were `refunded` whole."""
        self.resets_in(now)
        team, capacity = share.team, self.limit.capacity
        left = capacity - self._pool.used - self._unspent_floors + self._unspent_floor(team)
        left = _allow_for_rounding(left + self.line.open * refunded, capacity)
        if (cap := self._caps.get(team)) is not None:
            return min(left, _allow_for_rounding(cap - self.spent(team) + share.path[0].open * refunded, cap))
        return left

    def is_exhausted(self, share: Share, amount: float, unbounded: bool, now: float) -> bool:
        """Return whether a call can't pass in this period, however little the running calls use."""
        left = self.left(share, now, refunded=True)
        return not left if unbounded else left < amount

    def wait(self, share: Share, amount: float, ahead: float, now: float) -> float:
        return 0.0  # what is left differs by team, so it holds calls back as a cap does

    def cap_wait(self, share: Share, amount: float, unbounded: bool, now: float) -> float:
        if share is not share.path[0]:
            return 0.0
        left = self.left(share, now)
        fits = amount <= left or (unbounded and 0 < left == self.left(share, now, refunded=True))
        return 0.0 if fits and (not self.writing or self.is_written(share, now)) else math.inf

    def take(self, share: Share, amount: float, now: float) -> None:
        self.granted += amount
        self._add(amount, share.team)

    def correct(self, share: Share, amount: float, age: float, now: float) -> float:
        """The refund of a call from an earlier period is of no use to this one."""
        self.resets_in(now)
        if amount > 0:
            self.take(share, amount, now)
        elif self._clock.period_end(*self._rule, self._clock.time(now) - age) >= self.ends_at:
            self.returned -= amount
            self._add(amount, share.team)
        else:
            return 0.0
        return amount

    def expect_repeat(self, share: Share, refund: float) -> None:
        for counter in self._pool, self._teams[share.team]:
            counter.expect_repeat(refund)

    def is_written(self, share: Share, now: float) -> bool:
        team = share.team
        return self._pool.room >= 0 and (team not in self._caps or self._teams[team].room >= 0)

    def runs_low(self, now: float) -> bool:
        """Return whether a write is needed. Only the counters that have changed are looked at."""
        capacity, touched, self._touched = self.limit.capacity, self._touched, set()
        return self._pool.runs_low(capacity) or any(
            self._teams[team].runs_low(min(self._caps[team], capacity))
            for team in touched
            if team in self._caps
        )

    def propose(self, now: float, exact: bool = False) -> StoredCalendar:
        """Return the record to store. With `exact` nothing is written ahead, as when the root closes."""

        def value(counter: WriteAhead, limit: float | None) -> float:
            if exact or limit is None:
                return counter.propose_exact()
            return counter.propose(min(limit, self.limit.capacity))

        self.writing = True
        teams = {name: value(counter, self._caps.get(name)) for name, counter in self._teams.items()}
        spent = value(self._pool, self.limit.capacity)
        return StoredCalendar(*self._rule, self.ends_at, spent, {k: v for k, v in teams.items() if k and v})

    def confirm(self) -> None:
        self.writing = False
        for counter in self._pool, *self._teams.values():
            counter.confirm()

    def _add(self, amount: float, team: str) -> None:
        counter, unspent = self._teams[team], self._unspent_floor(team)
        # A refund must not give the team what others have spent.
        amount = max(amount, -counter.used) if team else amount
        counter.add(amount)
        self._pool.add(amount)
        self._unspent_floors += self._unspent_floor(team) - unspent
        self._touched.add(team)

    def _unspent_floor(self, team: str) -> float:
        return max(self._floors[team] - self.spent(team), 0.0) if team in self._floors else 0.0

    def _start_from(self, spent: float, teams: Mapping[str, float]) -> None:
        self._pool = WriteAhead(spent)
        self._teams = defaultdict(WriteAhead, {name: WriteAhead(amount) for name, amount in teams.items()})
        self._unspent_floors = math.fsum(map(self._unspent_floor, self._floors))
        self._touched = set()


def _allow_for_rounding(left: float, limit: float) -> float:
    """Each limit's allowance follows its own size, since a team's cap may be tiny beside the capacity."""
    return left + ROUNDING * limit if left > ROUNDING * limit else 0.0
