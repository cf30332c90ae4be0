"""How far shares are from the optimum."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldp_aimd_core.arrays import Floats
from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.params import PoolParams
from ldp_aimd_core.protocol.agent_batch import bounds, spread
from ldp_aimd_core.simulation.optimum import solve
from ldp_aimd_core.spec import AgentSpec


@dataclass(frozen=True, slots=True)
class Score:
    """The measures of one allocation."""

    cost_gap: float  # infinite when the optimal cost is 0 and the shares cost more
    misplaced: float
    in_use: float  # of the least used resource
    optimum: Floats


class Scorer:
    """Sees every cost, as nobody in a real pool does, and scores shares against their optimum."""

    def __init__(self, specs: Sequence[AgentSpec], params: PoolParams) -> None:
        specs = [spec.in_pool(params) for spec in specs]
        self.costs = Costs([spec.cost for spec in specs], params.resources, spread(specs))
        low, high = bounds(specs, params.resources)
        self.optimum = solve(self.costs, low, high, params.capacity, params.kind)
        self._capacity = np.array(params.capacity)
        self._kind = params.kind

    def score(self, shares: Floats) -> Score:
        best, used = self.optimum, shares.sum(axis=0)
        excess = float(self.costs.value(shares).sum()) - best.cost
        if self._kind == "load":
            # Load that is left unserved is no saving: it is charged at the optimal price.
            excess += float((best.shares.sum(axis=0) - used) @ best.price)
        return Score(
            cost_gap=excess / abs(best.cost) if best.cost else np.inf if excess > 0 else 0.0,
            misplaced=float((np.abs(shares - best.shares).sum(axis=0) / self._capacity).max()),
            in_use=float((used / self._capacity).min()),
            optimum=best.shares,
        )
