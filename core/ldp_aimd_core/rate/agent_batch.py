"""The bounds, demands and grants of a member's agents, as arrays with a row for each agent."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, compress
from typing import TYPE_CHECKING, Self

import numpy as np

from ldp_aimd_core.agents.rows import bounds, increments, proportions, spread
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.agents.warnings import unread
from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.model.arrays import Bools, Floats, Ints, Marginal, Rows, clip, least
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.messages import Cut
from ldp_aimd_core.protocol.price_state import PriceState
from ldp_aimd_core.rate.handover import Handover
from ldp_aimd_core.rate.increments import Increments, snap_to_whole
from ldp_aimd_core.rate.rules import RULES
from ldp_aimd_core.rate.rules.aimd import AimdDemands, Average
from ldp_aimd_core.rate.rules.tied import TiedDemands
from ldp_aimd_core.rate.slew import SlewLimit
from ldp_aimd_core.rate.totals import switch_id
from ldp_aimd_core.surrogate.base import Reading, Step, Surrogate

if TYPE_CHECKING:
    from ldp_aimd_core.privacy.account import Record
    from ldp_aimd_core.privacy.mechanism import NoisyGradient

_NEARLY = 1 - 1e-12
_MOST_WARNINGS = 3


class AgentBatch(Rows):
    """Agents that agree in their kind of privacy, and in having `uses`, `increment` and `below_min`."""

    per_agent = ("min", "max", "grant", "reported", "pinned", "_confirmed_min", "_confirmed_pin", "_on")
    first_row: dict[str, int]  # by the name of each spec

    def __init__(
        self,
        specs: Sequence[AgentSpec],
        params: PoolParams,
        noise: Noise,
        records: Mapping[str, Record],
        member: str = "",
    ) -> None:
        self.specs = {spec.name: spec for spec in specs}
        self.resources = params.resources
        self._index()
        index = spread(specs)
        self.costs = Costs([spec.cost for spec in specs], params.resources, index)
        self.min, self.max = bounds(specs, params.resources)
        # Invariant: at most `reported`, which is the agents' part of the member's last report.
        self.grant = np.zeros_like(self.min)
        self.reported = np.zeros_like(self.min)
        # Invariant: at most a minimum that the root has heard of. A cut spares this much of the grant.
        self._confirmed_min = np.zeros_like(self.min)
        self.pinned: Bools = np.array([spec.pinned for spec in specs], np.bool_)[index]
        self._confirmed_pin = np.zeros(len(index), np.bool_)  # the root counts its minimum as pinned
        self._member, self._switched = member, specs[0].switched
        self._on = np.full(len(index), not self._switched)
        self._uses = proportions(specs, params.resources) if specs[0].uses else None
        self._increments = None
        if specs[0].increment:
            self._increments = Increments(increments(specs, params.resources), self._ids())
        self.handover = Handover(self.grant)
        self.mechanism: NoisyGradient | None = None
        self.surrogate: Surrogate | None = None
        if budgets := [spec.privacy for spec in specs if spec.privacy]:
            from ldp_aimd_core.surrogate.kinds import new_privacy  # which other agents need not wait for

            self.mechanism, self.surrogate = new_privacy(
                specs[0].cost, self.costs, budgets, index, params, noise, lambda: (self.min, self.max)
            )
        start = self.min.copy(order="F")
        for name in records.keys() & self.specs.keys():
            start[self.first_row[name]] = self._resume(self.first_row[name], records[name])
        self._limited_by: object = None  # what `low` and `high` follow from, while the agents stay the same
        self.limit(params, 1.0)
        start = np.clip(start, self.low, self.high)
        self.demands = (
            RULES[params.rule].demands(params, start)
            if self._uses is None
            else TiedDemands(params, start, self._uses)
        )
        self.demands.separable = self.surrogate is not None and self.surrogate.separable
        # The paper's rule acts on its average and keeps it. Under any other it is only shown.
        own = self.demands.average if isinstance(self.demands, AimdDemands) else None
        self.average = own or Average(self.demands.demand)
        self._keeps_average = own is None

    def limit(self, params: PoolParams, share: float) -> None:
        """Work out the bounds in force: the agents' own, within what the pool allows."""
        terms = params.kind, params.capacity, params.minimum_scale, share
        if terms == self._limited_by and not self._switched:
            return
        self._limited_by = terms
        self.high = np.minimum(self.max, np.multiply(params.capacity, share), order="F")
        self.low = np.minimum(
            self.min * params.minimum_scale if params.minimum_scale else self.min, self.high, order="F"
        )
        if self._switched:
            self._switch(params.on)
            self.low, self.high = (
                np.multiply(each, self._on[:, None], order="F") for each in (self.low, self.high)
            )
        if self._uses is not None:
            self.low, self.high = self._tied(self.low), self._tied(self.high)
        if self._increments is not None:
            self.low, self.high = map(self._increments.round_down, (self.low, self.high))
        if params.kind == "supply" and self.pinned.any():
            # Not in the proportions of `uses`: a cut of one phase does not lower its draw on another.
            drawn = np.minimum(self.min, np.multiply(params.capacity, share))
            self.low[self.pinned] = self.high[self.pinned] = drawn[self.pinned]
        self._confirmed_min = np.minimum(self._confirmed_min, self.low)

    def wanted(self) -> Floats:
        """Return the demands to report. The array must not be written to."""
        demand = self.demands.demand
        if self._increments is not None:
            demand = clip(self._increments.demand(demand, self.usable(self.grant)), self.low, self.high)
            demand = demand if self._uses is None else self._tied(demand)
        elif self._switched and self._uses is not None:
            demand = clip(self._uses * snap_to_whole(least(demand, self._uses)), self.low, self.high)
        elif self._switched:
            demand = clip(snap_to_whole(demand), self.low, self.high)
        return np.where(self.pinned[:, None], self.low, demand) if np.count_nonzero(self.pinned) else demand

    def drawn(self) -> Floats:
        """Return the most that the agents may be drawing. A pinned agent draws whatever its grant is."""
        return np.where(self.pinned[:, None], self.reported, self.grant)

    def usable(self, grant: Floats) -> Floats:
        """Return the part of a grant that the agents can use, in a new array."""
        usable = grant.copy(order="F") if self._uses is None else self._tied(grant)
        if self._increments is not None:
            usable = self._increments.round_down(usable)
        if self._switched:
            usable[(usable < self.min * _NEARLY).any(axis=1) & ~self.pinned] = 0.0
        return usable

    def note_average(self, bits: Bools) -> None:
        """Add the present demands to the paper's average. Call this before `move`."""
        if self._keeps_average:
            self.average.add(self.demands.demand, bits)

    def move(
        self,
        bits: Bools,
        price_state: PriceState,
        params: PoolParams,
        wall_time: float,
        slew: SlewLimit | None = None,
    ) -> None:
        """Set the next demands. A `slew` limits how far they move.

        A private cost is read only by its privacy mechanism.
        """
        if self.mechanism is not None:
            self.mechanism.tick(wall_time)
        if self.surrogate is not None:
            price: Sequence[float] | Floats | None = price_state.price
            if self._uses is not None and isinstance(self.demands, TiedDemands):
                price = self.demands.prices(price_state, self.costs.uses)
            self.surrogate.learn(Step(self.demands.demand, bits, price, params, self.low, self.high))
        low, high = self.low, self.high
        if slew and (limited := self._slew_limited(params)).any():
            equal = np.divide(params.capacity, max(params.agents, 1))
            down, up = slew.bounds(self.demands.demand, self.grant, equal)
            if self._increments is not None:  # or a demand could never reach the next multiple
                down, up = down - self._increments.size, up + self._increments.size
            low, high = low.copy(order="F"), high.copy(order="F")
            np.clip(down, self.low, self.high, out=low, where=limited[:, np.newaxis])
            np.clip(up, self.low, self.high, out=high, where=limited[:, np.newaxis])
        self.demands.move(bits, price_state, params, low, high, self.marginal)

    def _slew_limited(self, params: PoolParams) -> Bools:
        """Return the agents to which the slew limit applies.

        In a supply only linear costs need it. But a private agent's moves must not show whether its cost is
        linear, so there it applies to no private agent.
        """
        if params.kind == "supply" and self.mechanism is None:
            return self.costs.piecewise_linear
        return np.full(len(self.grant), params.kind == "load")

    @property
    def off(self) -> Bools:
        """Which agents wait for their turn."""
        return ~self._on

    @property
    def marginal(self) -> Marginal:
        """The marginal costs that the agents act on, which for private agents come from noisy releases."""
        if self.surrogate is None and self.mechanism is not None:
            return self.mechanism.marginal
        return (self.surrogate or self.costs).marginal

    def lower_to(self, reported: Floats) -> None:
        """Lower the grants to the demands that are about to be reported (grant rule 1)."""
        self.reported = reported
        np.minimum(self.grant, reported, out=self.grant)

    def raise_grants(self, columns: Sequence[int]) -> None:
        """Raise the grants to the reported demands, for resources whose bit was 0 (grant rule 2)."""
        for column in columns:
            self.grant[:, column] = self.reported[:, column]

    def confirm_minimums(self) -> None:
        """Note that the root has answered a report that carried the present minimums."""
        self._confirmed_min, self._confirmed_pin = self.low, self.pinned

    def cut(self, cut: Cut) -> None:
        if self._switched:
            self._switch(cut.on)
        floor = np.minimum(self.grant, self._confirmed_min)
        if cut.below == cut.above:
            scaled = self.grant * cut.above
        else:
            scaled = floor * cut.below + (self.grant - floor) * cut.above
        if cut.pinned:
            np.copyto(scaled, floor * cut.pinned, where=self._confirmed_pin[:, None])
        if self._increments is not None:
            usable, before = self.usable(scaled), self.usable(self.grant)
            scaled = self._increments.round_cut(scaled, usable, before, self._uses is not None)
        np.minimum(scaled, self.grant, out=self.grant)
        if cut.restarts_handover:
            self.handover.restart(self.grant)

    def lapse(self, reserve: Floats | float) -> None:
        """Replace the grants with what is left of them after the lease has ended."""
        self.grant[:] = reserve
        self.handover.reset(self.grant)

    def _switch(self, on: frozenset[int] | None) -> None:
        if on is not None:
            self._on = np.array([key in on for key in self._ids()], np.bool_)
        self._on = self._on | self.pinned
        if on is not None:
            self.grant *= self._on[:, None]

    def _ids(self) -> list[int]:
        return [switch_id(self._member, name) for spec in self.specs.values() for name in spec.names]

    def _tied(self, shares: Floats) -> Floats:
        """Return the largest shares that are in the agents' proportions and within `shares`."""
        assert self._uses is not None
        return np.minimum(self._uses * least(shares, self._uses), shares, order="F")

    def noisy(self) -> list[str]:
        """Return the names of the agents whose demands are dominated by noise."""
        return self._named(self.surrogate.dominated_by_noise()) if self.surrogate else []

    def unread_warnings(self, show_time: Callable[[float], str]) -> Iterator[str]:
        """Warn of the private agents that have no budget left to read their present cost."""
        if (
            self.mechanism is not None
            and self.surrogate is not None
            and (flags := self.surrogate.stale()).any()
        ):
            ends = self.mechanism.period_ends()
            for end in np.unique(ends[flags]).tolist()[:_MOST_WARNINGS]:
                yield unread(self._named(flags & (ends == end)), show_time(end) if end < np.inf else None)

    def _named(self, flags: Bools) -> list[str]:
        names = (name for spec in self.specs.values() for name in spec.names)
        return list(compress(names, flags.tolist())) if flags.any() else []

    def rows(self, specs: Sequence[AgentSpec]) -> Ints:
        first = [self.first_row[spec.name] for spec in specs]
        counts = [spec.count for spec in specs]
        before = np.cumsum(counts) - counts
        return np.repeat(first - before, counts) + np.arange(sum(counts))

    def update(self, specs: Sequence[AgentSpec]) -> None:
        rows, self._limited_by = self.rows(specs), None
        self.min[rows], self.max[rows] = bounds(specs, self.resources)
        self.pinned = self.pinned.copy()  # `_confirmed_pin` may be the same array
        self.pinned[rows] = np.array([spec.pinned for spec in specs], np.bool_)[spread(specs)]
        self._confirmed_pin = self._confirmed_pin & self.pinned
        if self._increments is not None:
            self._increments.size[rows] = increments(specs, self.resources)
        if self._uses is not None and isinstance(self.demands, TiedDemands):
            self._uses[rows] = proportions(specs, self.resources)
            self.demands.set_uses(rows, self._uses[rows])
        if recosted := [spec for spec in specs if spec.cost != self.specs[spec.name].cost]:
            costs = Costs([spec.cost for spec in recosted], self.resources, spread(recosted))
            self.costs.put(self.rows(recosted), costs)
            if self.surrogate is not None:
                self.surrogate.reconfigured(self.rows(recosted))
        self.specs.update((spec.name, spec) for spec in specs)
        self.demands.reconfigured(rows)

    def remove(self, specs: Sequence[AgentSpec]) -> None:
        self.keep(np.delete(np.arange(len(self.grant)), self.rows(specs)))
        for spec in specs:
            del self.specs[spec.name]
        self._index()

    def keep(self, rows: Ints) -> None:
        super().keep(rows)
        self._limited_by = None
        self._uses = None if self._uses is None else np.asfortranarray(self._uses[rows])
        for part in (
            self.costs,
            self.demands,
            self.average,
            self.handover,
            self._increments,
            self.mechanism,
            self.surrogate,
        ):
            if part is not None:
                part.keep(rows)

    def extend(self, other: Self) -> None:
        size, self._limited_by = len(self.grant), None
        # A new dict: readers on other threads hold the old one beside a copy of the old grants.
        self.first_row = self.first_row | {name: size + row for name, row in other.first_row.items()}
        self.specs.update(other.specs)
        super().extend(other)
        if self._uses is not None and other._uses is not None:
            self._uses = np.asfortranarray(np.concatenate([self._uses, other._uses]))
        if self._increments is not None and other._increments is not None:
            self._increments.extend(other._increments)
        self.handover.extend(other.handover)
        self.costs.extend(other.costs)
        self.demands.extend(other.demands)
        self.average.extend(other.average)
        if self.mechanism is not None and other.mechanism is not None:
            self.mechanism.extend(other.mechanism)
        if self.surrogate is not None and other.surrogate is not None:
            self.surrogate.extend(other.surrogate)

    def records(self, rows: Sequence[int]) -> dict[str, Record]:
        """Return what a ledger stores for these private agents. Each must be a spec with a count of 1."""
        from ldp_aimd_core.privacy.account import Record

        assert self.mechanism is not None
        names, records = list(self.specs), {}
        stale = set(self._named(self.surrogate.stale())) if self.surrogate else ()
        for row in rows:
            readings: dict[str, list[tuple[float, float, float]]] = {}
            for column, share, value, variance in self.surrogate.readings(row) if self.surrogate else ():
                readings.setdefault(self.mechanism.key.format(self.resources[column]), []).append(
                    (share, value, variance)
                )
            used = zip(self.resources, self.demands.demand[row].tolist(), self.costs.uses[row], strict=True)
            shares = {name: demand for name, demand, uses in used if uses}
            records[names[row]] = Record(
                self.mechanism.account(row), shares, readings, same_cost=names[row] not in stale
            )
        return records

    def _resume(self, row: int, record: Record) -> list[float]:
        if self.mechanism is not None:
            self.mechanism.resume(row, record.account)
            readings = [
                Reading(column, *each)
                for column in np.flatnonzero(self.mechanism.deviation[row]).tolist()
                for each in record.readings.get(self.mechanism.key.format(self.resources[column]), ())
            ]
            if self.surrogate is not None:
                self.surrogate.recall(row, readings)
                if record.same_cost is None:
                    self.surrogate.doubt(row)
                elif not record.same_cost:
                    self.surrogate.reconfigured(np.array([row]))
        return [record.share.get(name, 0.0) for name in self.resources]

    def _index(self) -> None:
        starts = accumulate([spec.count for spec in self.specs.values()], initial=0)
        self.first_row = dict(zip(self.specs, starts, strict=False))
