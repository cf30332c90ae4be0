"""A limit for each day, week or month or for all time, with teams' floors and caps on it, and its bill.

The limit does not refill. It is a counter that starts again from 0 when the wall clock passes the end of
the period. That end only ever moves forward, so a clock that is set back cannot cause a second reset.

The pool's counter, and the counter of each team that has a cap, are written ahead (write_ahead.py). The
other teams' counters limit nothing, so they are stored as they stand whenever something else is.

A call belongs to the period in which it was granted. Only what it takes beyond its reservation counts in the
period in which it is settled.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.stored import Kind, Line, StoredBill, StoredCalendar
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.model.wall_clock import WallClock
from ldp_aimd_core.quota.bill import Bill
from ldp_aimd_core.quota.messages import Ask, Settle
from ldp_aimd_core.quota.resources import ROUNDING, Resource
from ldp_aimd_core.quota.shares import Share
from ldp_aimd_core.quota.write_ahead import WriteAhead

# After so long without a grant, nothing is left written ahead. Then not even a crash forfeits anything.
_IDLE_SECONDS = 5.0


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
        self._taken_at = -math.inf
        self._last = stored.last if stored else None
        self._last_bill: Bill | None = None  # its lines, while late settlements change them
        self._start_from(*((stored.spent, stored.teams, stored.lines) if stored else (0.0, {}, ())))
        # What the last root had granted and not seen settled. Members may yet return, and give it back.
        lines = bill_of(stored).lines if stored else ()
        self.unknown = math.fsum(amount for _, _, kind, amount in lines if kind == "unsettled")

    @property
    def last(self) -> StoredBill | None:
        """The bill of the last period in which anything was spent."""
        if self._last and self._last_bill:
            self._last, self._last_bill = replace(self._last, lines=self._last_bill.lines()), None
        return self._last

    @property
    def is_ahead(self) -> bool:
        """Whether the store has more than has been spent."""
        return self._pool.room > 0 or any(self._teams[team].room > 0 for team in self._caps)

    def configure(self, limit: Limit, timezone: str, teams: Mapping[str, TeamSpec], now: float) -> None:
        """Take new settings. What has been spent stays, and counts toward the period under the new rule."""
        time, capacity = self._clock.time(now), limit.capacity
        if time >= self.ends_at:
            self._close_period()
        if (limit.resets, timezone) != self._rule or time >= self.ends_at:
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

    def resets_in(self, now: float) -> float:
        """Return the seconds until the period ends, and start the next one if it has."""
        if (time := self._clock.time(now)) >= self.ends_at:
            self._close_period()
            self.ends_at = self._clock.period_end(*self._rule, time)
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

    def is_exhausted(self, share: Share, amount: float, ask: Ask, now: float) -> bool:
        """Return whether a call can't pass in this period, however little the running calls use."""
        left = self.left(share, now, refunded=True) + self.unknown
        return not left or left < self.least(amount, ask)

    def least(self, amount: float, ask: Ask) -> float:
        """Return what must be left for a call to pass. An unbounded one may run on less than its amount."""
        return min(ask.least.get(self.limit.name, 0.0), amount) if ask.unbounded else amount

    def wait(self, share: Share, amount: float, ahead: float, now: float) -> float:
        return 0.0  # what is left differs by team, so it holds calls back as a cap does

    def cap_wait(self, share: Share, amount: float, ask: Ask, now: float) -> float:
        if share is not share.path[0]:
            return 0.0
        left = self.left(share, now)
        fits = amount <= left or (
            0 < left == self.left(share, now, refunded=True) and self.least(amount, ask) <= left
        )
        return 0.0 if fits and (not self.writing or self.is_written(share, now)) else math.inf

    def take(self, share: Share, amount: float, now: float) -> None:
        self.granted, self._taken_at = self.granted + amount, now
        self._add(amount, share.team)

    def correct(self, share: Share, amount: float, age: float, now: float) -> float:
        """The refund of a call from an earlier period is of no use to this one."""
        self.resets_in(now)
        if amount > 0:
            self.take(share, amount, now)
        elif self._end_of_period(age, now) >= self.ends_at:
            self.returned -= amount
            self._add(amount, share.team)
        else:
            return 0.0
        return amount

    def expect_repeat(self, share: Share, refund: float) -> None:
        for counter in self._pool, self._teams[share.team]:
            counter.expect_repeat(refund)

    def enter(self, team: str, reserved: float, used: float, settle: Settle, now: float) -> None:
        """Put a settlement on the bill, after any difference has been corrected."""
        self.resets_in(now)
        kind: Kind = "estimated" if settle.estimated else "metered"
        bill, model = self._bill, settle.label
        if (end := self._end_of_period(settle.age, now)) < self.ends_at:
            bill.enter(team, model, kind, max(used - reserved, 0.0))
            if self._last is None or end != self._last.ends_at:
                return
            bill = self._last_bill = self._last_bill or Bill(self._last.lines)
            used = min(used, reserved)
            if settle.id:
                bill.withdraw(team, "", "unsettled", reserved)
        if not settle.id:  # it corrects a call that is on the bill at what it reserved
            used -= reserved - bill.withdraw(team, model, "estimated", reserved)
        bill.enter(team, model, kind, used)
        # After a crash, the counter of a team without a cap may lack a grant that the pool's counter has.
        if team and (lack := self._bill.entered[team] - self.spent(team)) > ROUNDING * abs(self.spent(team)):
            self._add_to_team(lack, team)

    def adjust(self, team: str, amount: float, reason: str, now: float) -> None:
        """Add to what has been spent. That may fall below 0, which leaves more than the limit to spend."""
        self.resets_in(now)
        self._bill.enter(team, reason, "adjusted", amount)
        self._pool.add(amount)
        self._add_to_team(amount, team)
        for counter in self._pool, self._teams[team]:
            counter.expect_repeat(max(-amount, 0.0))

    def bill(self, running: Mapping[str, float]) -> StoredBill:
        """Return this period's bill so far. `running` has what each team's running calls have reserved."""
        teams = {name: counter.used for name, counter in self._teams.items() if name}
        rest = _remainders(self._bill, self._pool.used, teams, running)
        return StoredBill(*self._rule, self.ends_at, (*self._bill.lines(), *rest))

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

        self.writing, exact = True, exact or now >= self._taken_at + _IDLE_SECONDS
        teams = {name: value(counter, self._caps.get(name)) for name, counter in self._teams.items()}
        spent = value(self._pool, self.limit.capacity)
        teams = {name: amount for name, amount in teams.items() if name and amount}
        return StoredCalendar(*self._rule, self.ends_at, spent, teams, self._bill.lines(), self.last)

    def confirm(self) -> None:
        self.writing = False
        for counter in self._pool, *self._teams.values():
            counter.confirm()

    def _add(self, amount: float, team: str) -> None:
        # A refund must not give the team what others have spent.
        amount = max(amount, min(self._bill.adjusted[team] - self._teams[team].used, 0.0))
        self._pool.add(amount)
        self._add_to_team(amount, team)

    def _add_to_team(self, amount: float, team: str) -> None:
        unspent = self._unspent_floor(team)
        self._teams[team].add(amount)
        self._unspent_floors += self._unspent_floor(team) - unspent
        self._touched.add(team)

    def _end_of_period(self, age: float, now: float) -> float:
        """Return when the period ends in which a call of this age was granted."""
        return self._clock.period_end(*self._rule, self._clock.time(now) - age)

    def _close_period(self) -> None:
        if (bill := self.bill({})).lines:
            self._last, self._last_bill = bill, None
        self._start_from(0.0, {}, ())

    def _unspent_floor(self, team: str) -> float:
        return max(self._floors[team] - self.spent(team), 0.0) if team in self._floors else 0.0

    def _start_from(self, spent: float, teams: Mapping[str, float], lines: Iterable[Line]) -> None:
        self._pool, self._bill = WriteAhead(spent), Bill(lines)
        teams = {**teams, "": spent - math.fsum(teams.values())}
        self._teams = defaultdict(WriteAhead, {name: WriteAhead(amount) for name, amount in teams.items()})
        self._unspent_floors = math.fsum(map(self._unspent_floor, self._floors))
        self._touched = set()


def bill_of(stored: StoredCalendar) -> StoredBill:
    """Return the bill of a budget that is in the store, and is not being served."""
    rest = _remainders(Bill(stored.lines), stored.spent, stored.teams, {})
    return StoredBill(stored.period, stored.timezone, stored.ends_at, (*stored.lines, *rest))


def _remainders(
    bill: Bill, spent: float, teams: Mapping[str, float], running: Mapping[str, float]
) -> Iterator[Line]:
    """Yield a line for whatever the counters have beyond the bill."""
    least = ROUNDING * max(abs(spent), 1.0)
    for team, amount in {**teams, "": spent - math.fsum(teams.values())}.items():
        rest = amount - bill.entered[team]
        if (reserved := min(running.get(team, 0.0), rest)) > least:
            yield team, "", "running", reserved
        if rest - reserved > least:
            yield team, "", "unsettled", rest - reserved


def _allow_for_rounding(left: float, limit: float) -> float:
    """Each limit's allowance follows its own size, since a team's cap may be tiny beside the capacity."""
    return left + ROUNDING * limit if left > ROUNDING * limit else 0.0
