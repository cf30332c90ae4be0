"""One quota pool at the root: its resources, its teams and its seats, kept in line with the pools file."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace

from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.model.stored import Storage, StoredPool, StoredSettlement
from ldp_aimd_core.model.teams import NO_TEAMS, TeamSpec
from ldp_aimd_core.protocol.call_stats import CallStats
from ldp_aimd_core.protocol.leases import Fault, Limits, MemberError
from ldp_aimd_core.quota.backoff import Backoff
from ldp_aimd_core.quota.budget import Budget
from ldp_aimd_core.quota.census import Census
from ldp_aimd_core.quota.messages import REDIAL_SECONDS, Join, Step
from ldp_aimd_core.quota.queue import Queue
from ldp_aimd_core.quota.resources import ROUNDING, Rate, Resource, Slots
from ldp_aimd_core.quota.seats import Flow, Seat, cap_bucket, set_bounds
from ldp_aimd_core.quota.shares import Share
from ldp_aimd_core.quota.slow_rate import SlowRate, is_slow
from ldp_aimd_core.quota.stated import StatedLimits
from ldp_aimd_core.quota.supply import Supply

_LEAST_WEIGHT = 1e-6  # of an agent that demands nothing, so that it is served when nobody else waits
_ABSENT_SESSIONS = 1000  # how many members' last settlements are remembered after they have gone


@dataclass(slots=True)
class Team:
    """A team's shares, and what its calls have waited and used.

    It keeps those if it is removed and returns.
    """

    shares: dict[str, Share] = field(default_factory=dict)
    stats: CallStats = field(default_factory=CallStats)
    # A late refund can lower the true total. `used` never falls, and waits for the total to catch up.
    used: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    _total: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def note_use(self, resource: str, amount: float) -> None:
        self._total[resource] += amount
        self.used[resource] = max(self.used[resource], self._total[resource])


def team_in(teams: Collection[str], own: str, named: str) -> str:
    """Return a member's team, from its identity's `own` and the one `named`, or raise MemberError."""
    if not teams:
        if named:
            raise MemberError(Fault.TEAM, NO_TEAMS)
        return ""
    team = own or named
    if named and team != named:
        raise MemberError(Fault.TEAM, f"this identity is in the team {quoted(team)}, not {quoted(named)}")
    if not team:
        raise MemberError(Fault.TEAM, f"the pool has teams, so name one with `team`{choices('', teams)}")
    if team not in teams:
        raise MemberError(Fault.TEAM, f"the pool has no team {quoted(team)}{choices(team, teams)}")
    return team


class QuotaPool:
    """The state of one pool. The root passes it the members' requests, and the queue serves its lines."""

    def __init__(
        self,
        spec: PoolSpec,
        queue: Queue,
        storage: Storage,
        send: Callable[[Seat, Step], None],
        held_until: float,
        now: float,
    ) -> None:
        """Calls that an earlier root granted may be unknown until `held_until`.

        If that has passed, none ran.
        """
        self.spec, self._queue, self._storage, self._send = spec, queue, storage, send
        self.found = (storage.found or {}).get(spec.name, StoredPool())  # what is stored of other resources
        # By session, the last of its settlements that is counted here.
        self.settled = dict(self.found.settled)
        self.resources: dict[str, Resource] = {}
        self.teams: defaultdict[str, Team] = defaultdict(Team)
        self.seats: dict[str, Seat] = {}  # by name
        self.supply, self.backoff, self.census = Supply(spec, send, now), Backoff(), Census(held_until)
        self.stated = StatedLimits()
        self.expired = 0  # the members whose lease has ended
        self.floors: defaultdict[str, float] = defaultdict(float)  # the sums of the members' own
        self.recent: defaultdict[str, float] = defaultdict(float)  # the sums of `Seat.recent`
        self.starts_at = now + REDIAL_SECONDS if now < held_until else -math.inf
        self._members: Counter[str] = Counter()  # by identity
        self._paid_at_throttle: Mapping[str, float] = {}
        self.configure(spec, now)

    @property
    def params(self) -> PoolParams:
        """Those of the pools file, with the capacities in force."""
        return replace(
            self.spec.params, capacity=tuple(each.limit.capacity for each in self.resources.values())
        )

    @property
    def stored(self) -> dict[str, Budget | SlowRate]:
        return {name: each for name, each in self.resources.items() if isinstance(each, Budget | SlowRate)}

    @property
    def paused_until(self) -> float:
        return max(resource.paused_until for resource in self.resources.values())

    def is_starting(self, now: float) -> bool:
        """Return whether calls that wait may do so because the root has only just started."""
        return self.census.is_open(now) and not self.backoff.events

    def configure(self, spec: PoolSpec, now: float) -> None:
        """Take new settings. A resource that keeps its name and its sort keeps its level and its line."""
        if not spec.params.same_pool(self.spec.params):
            self.supply.dismiss_all(now)
            self.supply = Supply(spec, self._send, now)
        self.found = self.record(now, exact=True) if self._loses_a_record(spec) else self.found
        self.spec, old = spec, self.resources
        self.supply.reconfigure(spec, now)
        self.resources = {}
        for limit in spec.limits:
            keeps = limit.name in old and type(old[limit.name]) is self._sort_of(limit)
            self.resources[limit.name] = old[limit.name] if keeps else self._new_resource(limit, now)
        self.has_store = bool(self.stored)
        self.resize(now)

    def resize(self, now: float) -> None:
        """Put the capacities in force, and with them every floor and cap."""
        for limit, capacity in zip(self.spec.limits, self.supply.params.capacity, strict=True):
            resource = self.resources[limit.name]
            resource.limit = self.stated.applied(limit.with_capacity(capacity))
            if isinstance(resource, Budget):
                resource.configure(resource.limit, self.spec.timezone, self.spec.teams, now)
        self.review(now)
        for name, spec in self.spec.teams.items():
            shares = self._team(name, now).shares
            set_bounds(shares, spec, True, now)
            for share in shares.values():
                share.set_weight(spec.weight, now)
                self._queue.review(share, now)
        self.floors.clear()
        for seat in self.seats.values():
            if self.suits(seat):
                self._count_floors(seat.join, 1)
                for flow in seat.agents.values():
                    self.set_bounds(flow, flow.bounds, now)

    def review(self, now: float) -> None:
        """Bring up to date what follows from the back-off, from absent reserves and from the census."""
        absent = [each for name, each in self.spec.reserved.items() if not self._is_present(name)]
        for column, resource in enumerate(self.resources.values()):
            limit = resource.limit
            if isinstance(resource, Rate):
                withheld = sum(reserve[column] for reserve in absent) / (limit.capacity or math.inf)
                resource.configure(limit, self.backoff.part(now), withheld, now)
            elif isinstance(resource, Slots):
                unlisted = max(limit.capacity - self.census.listed[limit.name], 0.0)
                resource.unknown = unlisted if self.census.is_open(now) else 0.0
            elif not self.census.is_open(now):
                resource.unknown = 0.0
            self._queue.review_resource(resource, now)

    def throttle(self, seconds: float, now: float) -> None:
        """A first 429 may be a passing fault.

        One that comes while the pool is backed off also costs the burst.
        """
        spec, backed_off = self.spec, self.backoff.part(now) < 1
        pause = min(seconds, spec.throttle_pause)
        rates = {name: each for name, each in self.resources.items() if each.limit.rate}
        paid = {name: each.line.paid / each.limit.rate for name, each in rates.items()}
        since = [paid[name] - self._paid_at_throttle.get(name, 0.0) for name in rates]
        if is_new := self.backoff.throttled(now, pause, spec.throttle_floor, since):
            self._paid_at_throttle = paid
        for resource in self.resources.values():
            self._pause(resource, now + pause, spec.throttle_pause * (backed_off and is_new), now)
        self.review(now)

    def admit(self, join: Join, limits: Limits, old: Seat | None) -> str:
        """Return the team of a member that may join, in place of its `old` seat, or raise MemberError."""
        team = team_in(self.spec.teams, limits.team, join.team)
        if join.agents > limits.max_agents:
            message = f"{join.agents} agents are more than the identity's max_agents, {limits.max_agents:.0f}"
            raise MemberError(Fault.OVER_SHARE, message)
        if old is None and len(self.seats) >= self.spec.max_members:
            raise MemberError(Fault.POOL_FULL, f"the pool is at its max_members, {self.spec.max_members}")
        replaces = old is not None and old.limits.identity == limits.identity
        if self._members[limits.identity] - replaces >= limits.max_members:
            message = f"the identity {limits.identity} is at its max_members, {limits.max_members:g}"
            raise MemberError(Fault.POOL_FULL, message)
        if not (team or join.returning):
            self._check_floors(join, limits, old)
        return team

    def suits(self, seat: Seat) -> bool:
        return seat.team in self.spec.teams if self.spec.teams else not seat.team

    def has_had(self, team: str) -> bool:
        """Return whether the pool has a team, or had it, so that its last calls still count as its own."""
        budgets = (each for each in self.resources.values() if isinstance(each, Budget))
        return team in self.teams or any(budget.spent(team) for budget in budgets)

    def add(self, seat: Seat) -> None:
        self.seats[seat.join.name] = seat
        self._members[seat.limits.identity] += 1
        self._count_floors(seat.join, 1)

    def rejoin(self, seat: Seat, join: Join) -> None:
        self._count_floors(seat.join, -1)
        self._count_floors(join, 1)
        seat.join, seat.joined = join, True

    def remove(self, seat: Seat, now: float) -> None:
        del self.seats[seat.join.name]
        self._members[seat.limits.identity] -= 1
        self._count_floors(seat.join, -1)
        self.supply.dismiss(seat, now)
        for name, rate in seat.recent.items():
            self.recent[name] -= rate
        for flow in seat.agents.values():
            for share in flow.shares.values():
                self._queue.drop_kept(share, now)
        if len(self.settled) > len(self.seats) + 2 * _ABSENT_SESSIONS:
            newest = sorted(self.settled.items(), key=lambda pair: -pair[1].at)
            self.settled = dict(newest[: len(self.seats) + _ABSENT_SESSIONS])

    def flow(self, seat: Seat, agent: int, now: float) -> Flow:
        if (flow := seat.agents.get(agent)) is None:
            flow = seat.agents[agent] = Flow(seat, now)
            self.set_bounds(flow, flow.bounds, now)
        flow.active_at = now
        return flow

    def set_bounds(self, flow: Flow, bounds: TeamSpec, now: float) -> None:
        """With teams, the operator sets all floors."""
        seat = flow.seat
        flow.bounds = bounds
        flow.shares = self._shares(flow.shares, self._team(seat.team, now) if seat.team else None, "", now)
        set_bounds(flow.shares, bounds, not seat.team, now)
        for name, share in flow.shares.items():
            if seat.limits.max_share < 1 and share.resource.limit.per:
                seat.caps[name] = cap_bucket(seat.caps.get(name), share, seat.limits.max_share, now)
                share.cap_buckets.append(seat.caps[name])
            self._queue.review(share, now)

    def set_weight(self, share: Share, part: float, now: float) -> None:
        """Weigh an agent by a part of the capacity."""
        if (weight := max(part, _LEAST_WEIGHT)) != share.weight:
            share.set_weight(weight, now)
            if share.calls:
                self._queue.review_resource(share.resource, now)

    def is_new_settlement(self, session: str, sequence: int, now: float) -> bool:
        """Note a settlement as counted, unless it has been."""
        if session in self.settled and sequence <= self.settled[session].sequence:
            return False
        self.settled[session] = StoredSettlement(sequence, self._storage.clock.time(now))
        return True

    def record(self, now: float, exact: bool = False) -> StoredPool:
        """Return what to store. What was found of resources that the pool no longer has is kept."""
        calendars = dict(self.found.calendars)
        # But a bucket that is now used without being stored would come back with a level that is too high.
        buckets = {name: each for name, each in self.found.buckets.items() if name not in self.resources}
        for name, resource in self.stored.items():
            if isinstance(resource, Budget):
                calendars[name] = resource.propose(now, exact)
            else:
                buckets[name] = resource.propose(now, exact)
        return StoredPool(calendars, buckets, settled=dict(self.settled) if self.stored else {})

    def _loses_a_record(self, spec: PoolSpec) -> bool:
        sorts = {limit.name: self._sort_of(limit) for limit in spec.limits}
        return any(sorts.get(name) is not type(resource) for name, resource in self.stored.items())

    def _sort_of(self, limit: Limit) -> type[Resource]:
        if limit.per:
            return SlowRate if is_slow(limit) and self._storage.found is not None else Rate
        return Slots if limit.in_flight else Budget

    def _new_resource(self, limit: Limit, now: float) -> Resource:
        name, sort, clock = self.spec.name, self._sort_of(limit), self._storage.clock
        resource: Resource
        if sort is Budget:
            resource = Budget(name, limit, clock, self.found.calendars.get(limit.name), now)
        elif sort is SlowRate:
            resource = SlowRate(name, limit, clock, self.found.buckets.get(limit.name), now)
        elif sort is Slots:
            resource = Slots(name, limit, now)
        else:
            resource = Rate(name, limit, now)
            resource.restore(0.0 if self.census.is_open(now) else None, now)
        self._pause(resource, self.starts_at, 0.0, now)
        return resource

    def _pause(self, resource: Resource, until: float, lost: float, now: float) -> None:
        resource.paused_until = max(resource.paused_until, until)
        if isinstance(resource, Rate):
            resource.pause(until, lost, now)

    def _team(self, name: str, now: float) -> Team:
        """Return a team, with a share of each resource that the pool has now."""
        team = self.teams[name]
        team.shares = self._shares(team.shares, None, name, now)
        return team

    def _shares(self, old: Mapping[str, Share], team: Team | None, name: str, now: float) -> dict[str, Share]:
        """Return a share of each resource, under a team's or at the top.

        Those in `old` stay where they can.
        """
        shares = {}
        for key, resource in self.resources.items():
            keeps = key in old and old[key].resource is resource
            shares[key] = (
                old[key] if keeps else Share(resource, team.shares[key] if team else resource.line, now, name)
            )
        return shares

    def _is_present(self, name: str) -> bool:
        return name in self.seats and self.seats[name].present

    def _floors_of(self, join: Join) -> dict[str, float]:
        return {
            name: math.fsum(each.floor(name, resource.limit.capacity) for each in join.floors)
            for name, resource in self.resources.items()
        }

    def _count_floors(self, join: Join, sign: int) -> None:
        if join.floors:
            for name, floor in self._floors_of(join).items():
                self.floors[name] += sign * floor

    def _check_floors(self, join: Join, limits: Limits, old: Seat | None) -> None:
        before = self._floors_of(old.join) if old else {}
        for name, wanted in self._floors_of(join).items():
            capacity = self.resources[name].limit.capacity
            if wanted and self.floors[name] - before.get(name, 0.0) + wanted > capacity * (1 + ROUNDING):
                cause = f"takes the pool's minimums past its capacity of {capacity:g}"
            elif wanted > capacity * limits.max_share * (1 + ROUNDING):
                cause = f"is above this identity's largest share, {capacity * limits.max_share:g}"
            else:
                continue
            raise MemberError(Fault.MINIMUMS, f"a min of {wanted:g} for {name} {cause}; lower it")
