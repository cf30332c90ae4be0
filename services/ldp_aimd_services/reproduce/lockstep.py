"""Many runs of the paper's AIMD at once, each with the result that the simulator gives for it alone.

A step of six agents takes hardly longer than its calls into NumPy. No cost couples the resources, so the runs
go side by side, as the resources of one pool, and share those calls.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.model.arrays import Bools, Floats, Ints, clip, total
from ldp_aimd_core.privacy.accounting import REPORT_DELTA, epsilon_of, loss_of, ratio_of
from ldp_aimd_core.privacy.budget import Budget, sensitivity_of
from ldp_aimd_core.rate.rules import RULES
from ldp_aimd_core.rate.rules.aimd import AimdDemands
from ldp_aimd_core.simulation.noise import SeededNoise
from ldp_aimd_services.reproduce.experiment import COSTS, RESOURCES, scenario


class Setting(NamedTuple):
    """One run's noise."""

    privacy: Budget | None
    seed: int
    increase: float = 0.0  # the sigma of noise on each increase, in multiples of alpha


class Lockstep:
    """The runs. The pool's columns are the first resource of every run, and then the second."""

    def __init__(self, settings: Sequence[Setting]) -> None:
        one, runs = scenario(None).pool.params, len(settings)
        names, capacity, constants = (
            tuple(np.repeat(each, runs).tolist()) for each in (one.resources, one.capacity, one.constants)
        )
        self._params = replace(one, resources=names, capacity=capacity, constants=constants)
        self._price_state = RULES["paper"].price_state(one)
        self._capacity = np.array(capacity)
        self._costs = Costs(list(COSTS.values()) * runs, RESOURCES)
        self._low = np.zeros((len(COSTS), len(self._capacity)), order="F")
        self._high = self._low + self._capacity
        self._demands = AimdDemands(self._params, self._low)
        self._grants = self._low
        self._events = np.zeros(len(self._capacity), np.intp)
        noises = [SeededNoise(each.seed) for each in settings]
        self._noises = {
            column * runs + run: (noises[run], scale_of(budget, name), budget.mechanism)
            for column, name in enumerate(RESOURCES)
            for run, (budget, _, _) in enumerate(settings)
            if budget
        }
        alphas = one.constants[: len(RESOURCES)]
        self._increases = [
            (slice(run, None, runs), np.multiply(alphas, size), np.random.default_rng([seed, 1]))
            for run, (_, seed, size) in enumerate(settings)
            if size
        ]
        self._budgets, self.steps = [each.privacy for each in settings], 0

    @property
    def demands(self) -> Floats:
        """By run, agent and resource."""
        return _by_run(self._demands.demand)

    @property
    def grants(self) -> Floats:
        return _by_run(self._grants)

    @property
    def averages(self) -> Floats:
        return _by_run(self._demands.average.value)

    @property
    def events(self) -> Ints:
        """The capacity events so far, by run and resource."""
        return self._events.reshape(len(RESOURCES), -1).T

    @property
    def epsilon_spent(self) -> Floats:
        """By run, the total of a release at each event."""
        return np.array(list(map(_epsilon_after, self._budgets, self.events.sum(axis=1).tolist())))

    def run(self, steps: int) -> None:
        demands = self._demands
        for _ in range(steps):
            bits = self._capacity <= total(demands.demand)
            self._events += bits
            granted = np.where(bits, self._grants, demands.demand)
            self._move(bits)
            self._grants = np.minimum(granted, demands.demand)
        self.steps += steps

    def _move(self, bits: Bools) -> None:
        demands = self._demands
        demands.move(bits, self._price_state, self._params, self._low, self._high, self._marginal)
        if self._increases:
            noise = np.zeros_like(demands.demand)
            for columns, sigmas, rng in self._increases:
                noise[:, columns] = sigmas * rng.standard_normal((len(COSTS), len(RESOURCES)))
            demands.demand = clip(demands.demand + noise * ~bits, self._low, self._high)

    def _marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        assert columns is not None
        values = self._costs.marginal(as_rows(shares)).reshape(shares.shape, order="F")
        for column in columns.nonzero()[0].tolist():
            if column in self._noises:
                noise, scale, mechanism = self._noises[column]
                noise.add(values[:, column], scale, mechanism)
        return values


def scale_of(budget: Budget, resource: str) -> float:
    """Return the scale of the noise that a budget adds to a resource's derivative."""
    return sensitivity_of(budget, resource) / ratio_of(budget, len(RESOURCES))


def _epsilon_after(budget: Budget | None, events: int) -> float:
    if budget is None:
        return np.nan
    return epsilon_of(loss_of(budget.mechanism, ratio_of(budget, len(RESOURCES)), events), REPORT_DELTA)


def as_rows(values: Floats) -> Floats:
    """Return the same numbers with a column for each resource, and each run's agents below the last one's."""
    return values.reshape(-1, len(RESOURCES), order="F")


def _by_run(values: Floats) -> Floats:
    return values.reshape(len(COSTS), len(RESOURCES), -1).transpose(2, 0, 1)
