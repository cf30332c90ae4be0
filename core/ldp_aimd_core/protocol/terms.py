"""A root's terms: the parameters that it tells its members, and where each of them comes from."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest

from ldp_aimd_core.model.params import LEASE_MARGIN, PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol import minimums
from ldp_aimd_core.protocol.broadcast import Broadcast
from ldp_aimd_core.protocol.events import Output
from ldp_aimd_core.protocol.leases import Fault, MemberRecord
from ldp_aimd_core.protocol.messages import PoolState
from ldp_aimd_core.protocol.price_state import PriceState
from ldp_aimd_core.protocol.recovery import Recovery
from ldp_aimd_core.protocol.reserves import Reserves
from ldp_aimd_core.protocol.roster import Roster

# A returning member is believed that the lease used to be longer, up to so many leases or seconds.
_BELIEVED_LEASES, _BELIEVED_SECONDS = 10, 600.0
# The parameters that come from the members or from a program, and so outlast a reload of the pools file.
_NOT_FROM_THE_FILE = (
    "capacity",
    "agents",
    "minimum_scale",
    "minimum",
    "pinned",
    "floors",
    "longer_lease",
    "on",
)


class Terms:
    """Keeps a root's parameters in line with the pools file, capacity overrides and members' profiles."""

    def __init__(
        self, spec: PoolSpec, new_price_state: Callable[[PoolParams], PriceState], now: float, fresh: bool
    ) -> None:
        """A `fresh` root is the pool's first, so no member holds anything from an earlier one."""
        self.reserves = Reserves(spec.reserved)
        self._overrides: dict[str, tuple[float, float]] = {}  # by resource: the capacity, and when it ends
        params = replace(spec.params, capacity=self._capacity(spec), reserved=self.reserves.total())
        self.roster = Roster(spec, Broadcast(params, new_price_state(params)), now)
        self._started = -math.inf if fresh else now
        # Invariant: every lease that was given before the start has ended by then.
        self.earlier_leases_end = self._started + params.lease * LEASE_MARGIN
        self._longer_until = -math.inf
        # The largest `floors` and `pinned` that returning members remember, if any of them does.
        self._recalled_floors: Sequence[float] = ()
        self._recalled_pinned: Sequence[float] = ()
        self._noticed = params  # the parameters that the price state last heard of
        self._recovery: Recovery | None = Recovery(new_price_state)

    @property
    def params(self) -> PoolParams:
        return self.roster.broadcast.params

    @property
    def overrides_end(self) -> float:
        """When the first capacity override runs out, so that `drop_overrides` is to be called."""
        return min(until for _, until in self._overrides.values()) if self._overrides else math.inf

    def override(self, capacity: Mapping[str, float], until: float) -> bool:
        """Override some capacities until `until`. A value above the pools file's is clamped.

        Returns whether the capacity in force is to change, by `resize`.
        """
        self._overrides.update((resource, (float(amount), until)) for resource, amount in capacity.items())
        return self._capacity(self.roster.spec) != self.params.capacity

    def drop_overrides(self, now: float) -> None:
        self._overrides = {resource: each for resource, each in self._overrides.items() if now < each[1]}

    def resize(self) -> bool:
        """Put the capacity of the file and the overrides in force. Returns whether some of it has fallen."""
        self.roster.profiles_changed = True
        return self.roster.adopt(replace(self.params, capacity=self._capacity(self.roster.spec)))

    def reconfigure(self, spec: PoolSpec, held_until: float, output: Output) -> None:
        """Take new settings, apart from the capacity. Leases under the old ones last until `held_until`."""
        roster, old = self.roster, self.params
        roster.spec = spec
        self.reserves.restate(spec.reserved)
        if spec.params.lease < old.lease:
            self._note_longer_lease(old.lease, held_until)
        roster.adopt(replace(spec.params, **{key: getattr(self.params, key) for key in _NOT_FROM_THE_FILE}))
        for record in roster.leases.records.values():
            if record.connected and record.reserve != self.reserves.of(record.name):
                roster.disconnect(record, Fault.RESTATED, "the member's reserve has changed", output)

    def recall_lease(self, memory: PoolState, now: float) -> None:
        """A returning member may know that leases were longer before the start than they are now."""
        believed = max(_BELIEVED_LEASES * self.params.lease, _BELIEVED_SECONDS)
        lease = min(max(memory.params.lease, memory.params.longer_lease), believed)
        if lease > self.params.lease and now < (end := self._started + lease * LEASE_MARGIN):
            self.earlier_leases_end = max(self.earlier_leases_end, end)
            self._note_longer_lease(lease, end)

    def recall_minimums(self, memory: PoolState) -> None:
        """A returning member knows of the minimums of members that have not come back yet."""
        if memory.params.same_pool(self.params):
            self._recalled_floors = _larger(self._recalled_floors, memory.params.floors)
            self._recalled_pinned = _larger(self._recalled_pinned, memory.params.pinned)

    @property
    def recalls_minimums(self) -> bool:
        return bool(self._recalled_floors or self._recalled_pinned)

    @property
    def recovering(self) -> bool:
        """Whether no step has been made yet, so that returning members may still bring the price back."""
        return self._recovery is not None

    def recall_price(self, record: MemberRecord, memory: PoolState) -> None:
        if self._recovery is None:
            return
        limits = record.limits
        votes = min(limits.max_members, self.roster.spec.max_members)
        if price_state := self._recovery.vote(limits.identity, record.name, votes, memory, self.params):
            self.roster.broadcast.price_state = price_state
            self._noticed = replace(self.params, agents=memory.params.agents, capacity=memory.params.capacity)

    def welcome(self, record: MemberRecord, output: Output) -> None:
        self.reserves.sent(record.name)
        self.roster.adopt(replace(self.params, agents=self.roster.leases.agents))
        self.roster.welcome(record, output, self.reserves.of(record.name))

    def fit_minimums(self, on: frozenset[int], known: bool) -> list[float]:
        """Scale the minimums in force where they do not fit. Returns the sums that a cut must spare.

        `on` has the ids of the switched agents whose turn it is, and members hear of it once it is `known`.
        Until then, the sums are at least those that returning members remember.
        """
        params, records, reserves = self.params, self.roster.leases.records, self.reserves.counted
        size = len(params.resources)
        stated = minimums.by_member(records.values(), params.resources, on)
        pinned = minimums.pinned(records.values(), params)
        scales = tuple(self._minimum_scale(stated, pinned, column) for column in range(size))
        floors = minimums.floors(stated, reserves, size)
        drawn, reserved = minimums.floors(pinned, {}, size), minimums.floors(pinned, reserves, size)
        told = floors if known else list(map(max, floors, self._recalled_floors))
        for column, recalled in enumerate(() if known else self._recalled_pinned):
            if recalled > drawn[column]:
                drawn[column], reserved[column] = recalled, reserved[column] - drawn[column] + recalled
        followed = all(record.profile.floors for record in records.values())
        params = replace(
            params,
            agents=self.roster.leases.agents,
            minimum_scale=scales if min(scales) < 1 else (),
            minimum=_unless_zero(minimums.floors(stated, {}, size)),
            pinned=_unless_zero(drawn),
            reserved=tuple(reserved) if any(drawn) else self.reserves.total(),
            floors=_unless_zero(told) if followed else (),
            on=on if known else None,
        )
        if params != self.params:
            self.roster.adopt(params)
        return floors

    def _minimum_scale(
        self, stated: Mapping[str, Sequence[float]], pinned: Mapping[str, Sequence[float]], column: int
    ) -> float:
        """Return the factor at which the minimums fit in what the pinned agents leave of one resource."""
        records, reserves = self.roster.leases.records, self.reserves.counted
        capacity, rows = self.params.capacity[column], []
        for name in {**stated, **reserves}:
            minimum, reserve, drawn = (
                each[name][column] if name in each else 0.0 for each in (stated, reserves, pinned)
            )
            share = records[name].limits.max_share if name in stated else 1.0
            most = share * capacity if share < 1 else math.inf
            rows.append((minimum - drawn, max(reserve - drawn, 0.0), most - drawn))
        return minimums.scale(rows, max(capacity - math.fsum(each[column] for each in pinned.values()), 0.0))

    def review(self, fit_minimums: Callable[[], object], now: float, due: bool = False) -> None:
        """After a step: if profiles have changed or a review is `due`, tell the price state and members."""
        roster = self.roster
        if self.params.longer_lease and now >= self._longer_until:
            roster.adopt(replace(self.params, longer_lease=0.0))
        if not (roster.profiles_changed or due or self._recovery):
            return
        was_on = self.params.on or frozenset()
        fit_minimums()
        changed = max(roster.take_changes(), abs(self.params.agents - self._noticed.agents))
        changed += len(was_on ^ (self.params.on or frozenset()))
        if changed or self.params != self._noticed:
            roster.broadcast.price_state.notice(self._noticed, self.params, changed)
            roster.broadcast.restate()
        self._noticed, self._recovery = self.params, None

    def _capacity(self, spec: PoolSpec) -> tuple[float, ...]:
        overrides = self._overrides
        return tuple(
            min(overrides[name][0] if name in overrides else spec.fallback.get(name, most), most)
            for name, most in zip(spec.params.resources, spec.params.capacity, strict=True)
        )

    def _note_longer_lease(self, lease: float, until: float) -> None:
        """Tell members of it, so that they bring it back should this root be restarted before `until`."""
        self._longer_until = max(self._longer_until, until)
        self.roster.adopt(replace(self.params, longer_lease=max(lease, self.params.longer_lease)))


def _larger(one: Sequence[float], other: Sequence[float]) -> list[float]:
    return [max(pair) for pair in zip_longest(one, other, fillvalue=0.0)]


def _unless_zero(sums: Sequence[float]) -> tuple[float, ...]:
    return tuple(sums) if any(sums) else ()
