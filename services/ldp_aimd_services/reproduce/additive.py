"""Measures the paper's remark that noise in the additive phase would give similar results, more slowly.

The paper does not say how large that noise would be. Here each increase is alpha plus Gaussian noise of some
multiple of alpha. Such noise hides no derivative, so it has no epsilon.
"""

from functools import partial
from itertools import product

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Marginal
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.protocol.price_state import PriceState
from ldp_aimd_core.rate.agent_batch import AgentBatch
from ldp_aimd_core.rate.rules.aimd import AimdDemands
from ldp_aimd_core.simulation.custom import custom_simulation
from ldp_aimd_core.simulation.simulator import Simulation
from ldp_aimd_services.reproduce.experiment import gaussian, scenario
from ldp_aimd_services.reproduce.table import Table

# The noise on the derivatives in the decrease, and the sigma of an increase in multiples of alpha.
SETTINGS = list(product((None, gaussian()), (0.0, 1.0, 3.0, 10.0)))
_SEEDS = 3
_FIRST_STEP = 200  # by when both resources have had a capacity event


class _NoisyIncrease(AimdDemands):
    """The paper's AIMD, with noise on each increase."""

    def __init__(self, batch: AgentBatch, size: float, rng: np.random.Generator) -> None:
        self.demand, self.average = batch.demands.demand, batch.average
        self._size, self._rng = size, rng

    def move(
        self,
        bits: Bools,
        price_state: PriceState,
        params: PoolParams,
        low: Floats,
        high: Floats,
        marginal: Marginal,
    ) -> None:
        super().move(bits, price_state, params, low, high, marginal)
        sigmas = np.multiply(params.constants[: len(bits)], ~bits) * self._size
        self.demand += sigmas * self._rng.standard_normal(self.demand.shape)
        np.clip(self.demand, low, high, out=self.demand)


def simulation(size: float, privacy: Budget | None, seed: int) -> Simulation:
    demands = partial(_NoisyIncrease, size=size, rng=np.random.default_rng([seed, 1]))
    return custom_simulation(scenario(privacy), seed, demands)


def errors(privacy: Budget | None, size: float, steps: int, first_seed: int) -> Table:
    """Returns how far the averages are from the optimum over time, in several runs."""
    rows = []
    for seed in range(first_seed, first_seed + _SEEDS):
        run = simulation(size, privacy, seed)
        for step in np.unique(np.geomspace(_FIRST_STEP, steps, 40).round().astype(int)).tolist():
            run.run(step - run.ticks)
            score = run.scorer.score(run.average)
            rows.append(
                Table(
                    noise_in_decrease="the paper's Gaussian" if privacy else "none",
                    sigma_over_alpha=size,
                    seed=seed,
                    step=step,
                    allocation_error=score.misplaced,
                    cost_ratio=score.cost / run.scorer.optimum.cost,
                )
            )
    return Table.of(rows)
