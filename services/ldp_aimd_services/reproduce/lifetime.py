"""What the paper does not show: the cost of a total epsilon, over all the releases of an agent's life."""

import math
from itertools import cycle, product

import numpy as np

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.privacy.accounting import REPORT_DELTA, ratio_of
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_services.reproduce.experiment import CAPACITY, L2_SENSITIVITY, exact, gaussian
from ldp_aimd_services.reproduce.fitted import FittedLockstep
from ldp_aimd_services.reproduce.lockstep import Lockstep, Setting
from ldp_aimd_services.reproduce.table import Table

_EPSILONS = (1.0, 3.0, 10.0, 30.0, 100.0)
_SEEDS = 5
_TRIALS = 4
# Grants rise and fall with the bits, so their gap is a mean over so many of the last steps.
_SCORED_STEPS = 100


def cost_gaps(steps: int, first_seed: int) -> Table:
    totals = [Budget(epsilon=each, delta=REPORT_DELTA, sensitivity=L2_SENSITIVITY) for each in _EPSILONS]
    seeds = range(first_seed, first_seed + _SEEDS)
    settings = [Setting(total, seed) for total in totals for seed in seeds]
    per_event = [budget for budget in _per_event(totals, steps, first_seed) for _ in seeds]
    methods = {
        "adaptive rule, fitted curve": FittedLockstep(settings, "adaptive"),
        "paper rule, fitted curve": FittedLockstep(settings, "paper"),
        "paper rule, as printed": Lockstep(list(map(Setting, per_event, cycle(seeds)))),
    }
    ends = {method: (_last_grants(runs, steps), runs.epsilon_spent) for method, runs in methods.items()}
    return Table.of(
        [
            Table(
                method=method,
                epsilon=epsilon,
                seed=seed,
                **_gaps(steps, spent[run], grants[:, run], methods[method].averages[run]),
            )
            for run, (epsilon, seed) in enumerate(product(_EPSILONS, seeds))
            for method, (grants, spent) in ends.items()
        ]
    )


def _last_grants(runs: Lockstep, steps: int) -> Floats:
    runs.run(steps - _SCORED_STEPS)
    grants = []
    for _ in range(_SCORED_STEPS):
        runs.run(1)
        grants.append(runs.grants)
    return np.array(grants)


def _gaps(steps: int, spent: float, grants: Floats, average: Floats) -> dict[str, float]:
    scorer = exact()
    return {
        "steps": steps,
        "epsilon_spent": spent,
        "gap_of_grants": float(np.mean([scorer.score(each).cost_gap for each in grants])),
        "gap_of_averages": scorer.score(average).cost_gap,
        "gap_of_equal_split": scorer.score(np.full(average.shape, CAPACITY) / len(average)).cost_gap,
    }


def _per_event(totals: list[Budget], steps: int, seed: int) -> list[Budget]:
    """The paper's mechanism, at the epsilon per event that adds up to each total over a run.

    More noise makes events rarer. Assuming one at every step would add more noise than is needed, and
    so flatter the other methods: the number of events is found by trial instead.
    """
    events = [float(steps)] * len(totals)
    for _ in range(_TRIALS):
        runs = Lockstep([Setting(budget, seed) for budget in map(_for_events, totals, events)])
        runs.run(steps)
        # Too many events assumed means too few seen, so going only part of the way settles sooner.
        seen = runs.events.sum(axis=1).tolist()
        events = [each * (count / each) ** 0.8 for each, count in zip(events, seen, strict=True)]
    return list(map(_for_events, totals, events))


def _for_events(total: Budget, events: float) -> Budget:
    # Gaussian releases compose as one whose squared ratio is the sum of theirs.
    once = Budget(epsilon=total.epsilon, delta=total.delta, sensitivity=1, releases=1, mechanism="gaussian")
    return gaussian(min(1.0, ratio_of(once, 1) / math.sqrt(events) / ratio_of(gaussian(1.0), 1)))
