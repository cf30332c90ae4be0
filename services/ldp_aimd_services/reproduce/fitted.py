"""Runs in lockstep whose agents have lifetime budgets, and so act on curves fitted to their readings.

A curve couples its agent's resources, so here a run's agents are rows below those of the run before. An
agent's moves never depend on who else is in its arrays, so each run still ends as it does in the simulator.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.model.arrays import Bools, Floats, Marginal
from ldp_aimd_core.model.params import RuleName
from ldp_aimd_core.privacy.budget import Mechanism
from ldp_aimd_core.privacy.mechanism import NoisyGradient
from ldp_aimd_core.rate.rules.adaptive import AdaptiveDemands
from ldp_aimd_core.rate.rules.price import PriceSearch
from ldp_aimd_core.simulation.noise import SeededNoise
from ldp_aimd_core.surrogate.base import Step
from ldp_aimd_core.surrogate.spending import LifetimeCurve
from ldp_aimd_services.reproduce.experiment import COSTS, RESOURCES, scenario
from ldp_aimd_services.reproduce.lockstep import Lockstep, Setting, as_rows


class FittedLockstep(Lockstep):
    """The runs, under the paper's rule or the adaptive one."""

    def __init__(self, settings: Sequence[Setting], rule: RuleName) -> None:
        super().__init__(settings)
        self._one = replace(scenario(None, rule).pool.params, agents=len(COSTS))
        self._bounds = as_rows(self._low), as_rows(self._high)
        self._mechanism = _Mechanism(self._costs, settings, self._bounds)
        self._curve = LifetimeCurve(self._one, self._mechanism)
        self._all = replace(self._one, resources=self._params.resources, capacity=self._params.capacity)
        self._search, self._adaptive = PriceSearch(self._all), _Adaptive(self._one, self._bounds[0])

    @property
    def epsilon_spent(self) -> Floats:
        """By run, the most that an agent has spent."""
        return self._mechanism.spent().reshape(-1, len(COSTS)).max(axis=1)

    def _move(self, bits: Bools) -> None:
        demands, price = self._demands, None
        if self._one.rule == "adaptive":
            self._search.advance(bits.tolist())
            price = _for_each_agent(np.array([self._search.price]))
        self._curve.learn(Step(as_rows(demands.demand), bits, price, self._one, *self._bounds))
        if price is None:
            super()._move(bits)
        else:
            demands.average.add(demands.demand, bits)
            self._adaptive.move(bits, self._search, self._all, *self._bounds, self._curve.marginal)
            demands.demand = self._adaptive.demand.reshape(demands.demand.shape, order="F")

    def _marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        return self._curve.marginal(as_rows(shares)).reshape(shares.shape, order="F")


class _Adaptive(AdaptiveDemands):
    """Gives each agent its own run's prices."""

    def _respond(
        self,
        start: Floats,
        aims: Floats,
        sizes: Floats,
        equal: Floats,
        low: Floats,
        high: Floats,
        marginal: Marginal,
    ) -> Floats:
        aims, sizes, equal = map(_for_each_agent, (aims, sizes, equal))
        return super()._respond(start, aims, sizes, equal, low, high, marginal)


class _Mechanism(NoisyGradient):
    """Draws each run's noise from that run's seed."""

    def __init__(self, costs: Costs, settings: Sequence[Setting], bounds: tuple[Floats, Floats]) -> None:
        budgets = [each.privacy for each in settings if each.privacy]
        self._runs = np.repeat(np.arange(len(settings)), len(COSTS))
        self._seeded = [SeededNoise(each.seed) for each in settings]
        super().__init__(costs, budgets, self._runs, costs.uses, RESOURCES, self, lambda: bounds)

    def release(self, points: Sequence[Floats], counts: Floats) -> list[Floats]:
        rows, _ = np.minimum(counts, self.left()).nonzero()
        self._owners = np.tile(self._runs[rows], len(points))
        return super().release(points, counts)

    def add(self, values: Floats, scale: float | Floats, mechanism: Mechanism) -> None:
        for run in np.unique(self._owners).tolist():
            own = values[where := self._owners == run]
            self._seeded[run].add(own, np.broadcast_to(scale, values.shape)[where], mechanism)
            values[where] = own


def _for_each_agent(row: Floats) -> Floats:
    return as_rows(row.repeat(len(COSTS), axis=0))
