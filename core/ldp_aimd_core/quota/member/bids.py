"""A member's side of the supply in which agents without teams find their weights (quota/supply.py)."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ldp_aimd_core.agents.checks import check_in_pool
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.messages import Answer, PoolState, Welcome
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.rate.rules.price import PriceSearch

if TYPE_CHECKING:
    from ldp_aimd_core.privacy.account import Record


def quota_params(limits: Collection[Limit], lease: float) -> PoolParams:
    """Return the parameters that agents are checked against."""
    names, capacity, per = zip(*((each.name, each.capacity, each.per) for each in limits), strict=True)
    budgets = tuple(each.name for each in limits if each.resets)
    return PoolParams("quota", "adaptive", names, capacity, lease=lease, per=per, budgets=budgets)


class Bidder(RateMember):
    """An ordinary member of a supply, whose demands are used and whose grants are not."""

    def __init__(self, params: PoolParams, noise: Noise, name: str = "") -> None:
        supply = replace(params, kind="supply")
        super().__init__(Welcome(PoolState(supply, PriceSearch(supply).state())), noise, name=name)

    def add(self, specs: Sequence[AgentSpec], records: Mapping[str, Record] | None = None) -> None:
        super().add([self._in_supply(spec) for spec in specs], records)

    def update(self, specs: Sequence[AgentSpec]) -> None:
        super().update([self._in_supply(spec) for spec in specs])

    def follow(self, message: Welcome | Answer, now: float, wall_time: float) -> None:
        if isinstance(message, Welcome):
            self.welcome(message)
        else:
            self.answer(message, now, wall_time)

    def demands(self, names: Collection[str]) -> dict[str, list[float]]:
        """Return the demands of these agents. A private one's must be in its ledger before they are sent."""
        demands = {}
        for batch in self.batches.values():
            batch.reported = batch.wanted().copy()
            for name in names:
                if (row := batch.first_row.get(name)) is not None:
                    demands[name] = batch.reported[row].tolist()
        return demands

    def _in_supply(self, spec: AgentSpec) -> AgentSpec:
        """Floors and caps belong to the queue, or they would distort a weight.

        They stay where they are also the range in which a cost, or a budget's sensitivity, is meant to hold.
        """
        placed = check_in_pool(spec, replace(self.params, kind="quota"))
        spec = replace(spec, cost=placed.cost, uses={}, pinned=False)
        is_plain = isinstance(spec.cost, Weight) and (spec.privacy is None or spec.privacy.factor)
        return replace(spec, min={}, max={}) if is_plain else spec
