"""The runs behind the figures, and each figure's table."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import product
from typing import TypeVar

import numpy as np

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_services.reproduce import additive, lifetime
from ldp_aimd_services.reproduce.experiment import (
    L1_SENSITIVITY,
    L2_SENSITIVITY,
    LAPLACE,
    RESOURCES,
    exact,
    gaussian,
    with_sigmas,
)
from ldp_aimd_services.reproduce.lockstep import Lockstep, Setting, scale_of
from ldp_aimd_services.reproduce.table import Table
from ldp_aimd_services.reproduce.trace import traces

T = TypeVar("T")

_PAPERS_SIGMAS = ((20.5, 39.31), (50.0, 70.0), (70.0, 110.0))
_SIGMAS = ((0.0, 0.0), *_PAPERS_SIGMAS, (100.0, 150.0))
_EPSILONS = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
_DELTAS = (1e-5, 0.01, 0.3)
# A figure that needs many runs uses shorter ones.
_SWEEP_STEPS = 20_000
_LIFETIME_STEPS = 3000


# Shows that a stage of this name is running.
Stage = Callable[[str], AbstractContextManager[object]]


def measure(steps: int, seed: int, stage: Stage) -> dict[str, Table]:
    """Makes all the runs, and returns each figure's table by the figure's name."""
    noises = {_label(sigmas): with_sigmas(sigmas) if any(sigmas) else None for sigmas in _SIGMAS}
    noises["Laplace 59, 63.4"] = LAPLACE
    short, budgets = min(steps, _SWEEP_STEPS), list(product(_DELTAS, _EPSILONS))
    sweep = Lockstep([Setting(gaussian(epsilon, delta), seed) for delta, epsilon in budgets])
    with stage("Long runs"):
        *gaussians, laplace = traces(noises, steps, seed)
    with stage("Epsilon and delta"):
        sweep.run(short)
    with stage("Additive noise"):
        increases = additive.errors(short, seed)
    with stage("Lifetime epsilon"):
        gaps = lifetime.cost_gaps(min(steps, _LIFETIME_STEPS), seed)
    by_sigmas = dict(zip(_SIGMAS, gaussians, strict=True))
    shares = [by_sigmas[sigmas].shares() for sigmas in _PAPERS_SIGMAS]
    ends = zip(budgets, sweep.averages, sweep.epsilon_spent, strict=True)
    return {
        "averages": shares[0],
        "derivatives": shares[0],
        "sensitivity-l2": by_sigmas[_PAPERS_SIGMAS[0]].sensitivity(L2_SENSITIVITY),
        "rising-noise": Table.of(shares),
        "cost-ratio-sigma": _ratios_by_sigma(
            {sigmas: run.average for sigmas, run in by_sigmas.items()}, steps
        ),
        "cost-ratio-epsilon-delta": Table.of(
            [_ratio_at(*key, short, last, spent) for key, last, spent in ends]
        ),
        "cost-ratio-by-resource": _ratios_by_budget(dict(zip(budgets, sweep.averages, strict=True)), short),
        "sensitivity-l1": laplace.sensitivity(L1_SENSITIVITY),
        "laplace": laplace.shares(),
        "communication-cost": laplace.communication(),
        "additive-noise": increases,
        "lifetime-epsilon": gaps,
    }


def _label(sigmas: tuple[float, float]) -> str:
    return f"Gaussian {sigmas[0]:g}, {sigmas[1]:g}"


def _paired_ratios(averages: dict[T, Floats]) -> Iterator[tuple[T, T, float]]:
    """Yields the cost ratio of each run's r1 together with each run's r2.

    No cost couples the resources, so each resource runs on its own and any two can be paired.
    """
    scorer = exact()
    for first, second in product(averages, repeat=2):
        paired = np.column_stack([averages[first][:, 0], averages[second][:, 1]])
        yield first, second, scorer.costs.value(paired).sum() / scorer.optimum.cost


def _ratios_by_sigma(averages: dict[tuple[float, float], Floats], steps: int) -> Table:
    pairs = _paired_ratios(averages)
    return Table.of([Table(sigma_r1=a[0], sigma_r2=b[1], steps=steps, cost_ratio=r) for a, b, r in pairs])


def _ratios_by_budget(averages: dict[tuple[float, float], Floats], steps: int) -> Table:
    """The paper's Figure 4b, where each resource has an epsilon and a delta of its own."""
    return Table.of(
        [
            Table(delta_r1=a[0], epsilon_r1=a[1], delta_r2=b[0], epsilon_r2=b[1], steps=steps, cost_ratio=r)
            for a, b, r in _paired_ratios(averages)
        ]
    )


def _ratio_at(delta: float, epsilon: float, steps: int, average: Floats, spent: float) -> Table:
    scorer, budget = exact(), gaussian(epsilon, delta)
    return Table(
        delta=delta,
        epsilon=epsilon,
        **{f"sigma_{name}": scale_of(budget, name) for name in RESOURCES},
        steps=steps,
        total_epsilon=spent,
        cost_ratio=scorer.costs.value(average).sum() / scorer.optimum.cost,
    )
