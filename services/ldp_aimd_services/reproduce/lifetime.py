"""What the paper does not show: the cost of a total epsilon, over all the releases of an agent's life."""

import math
from collections.abc import Callable

import numpy as np

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.privacy.accounting import REPORT_DELTA, ratio_of
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.simulation.simulator import Simulation
from ldp_aimd_services.reproduce.experiment import CAPACITY, L2_SENSITIVITY, exact, gaussian, simulation
from ldp_aimd_services.reproduce.lockstep import Lockstep, Setting, epsilon_after
from ldp_aimd_services.reproduce.table import Table

EPSILONS = (1.0, 3.0, 10.0, 30.0, 100.0)
_SEEDS = 5
_TRIALS = 4
# Grants rise and fall with the bits, so their gap is a mean over so many of the last steps.
_SCORED_STEPS = 100


def cost_gaps(epsilon: float, steps: int, first_seed: int) -> Table:
    lifetime = Budget(epsilon=epsilon, delta=REPORT_DELTA, sensitivity=L2_SENSITIVITY)
    per_event, seeds = _per_event(lifetime, steps, first_seed), range(first_seed, first_seed + _SEEDS)
    printed, rows = Lockstep([Setting(per_event, seed) for seed in seeds]), []
    grants = _last_grants(printed, steps, lambda: printed.grants)
    for place, seed in enumerate(seeds):
        for rule in "adaptive", "paper":
            run = simulation(lifetime, seed, rule)
            own = _last_grants(run, steps, lambda: run.grant)  # noqa: B023
            gaps = _gaps(steps, float(run.epsilon_spent.max()), own, run.average)
            rows.append(Table(method=f"{rule} rule, fitted curve", epsilon=epsilon, seed=seed, **gaps))
        spent = epsilon_after(per_event, int(printed.events[place].sum()))
        gaps = _gaps(steps, spent, grants[:, place], printed.averages[place])
        rows.append(Table(method="paper rule, as printed", epsilon=epsilon, seed=seed, **gaps))
    return Table.of(rows)


def _last_grants(run: Simulation | Lockstep, steps: int, read: Callable[[], Floats]) -> Floats:
    run.run(steps - _SCORED_STEPS)
    grants = []
    for _ in range(_SCORED_STEPS):
        run.run(1)
        grants.append(read())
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


def _per_event(total: Budget, steps: int, seed: int) -> Budget:
    """The paper's mechanism, at the epsilon per event that adds up to `total` over a run.

    More noise makes events rarer. Assuming one at every step would add more noise than is needed, and
    so flatter the other methods: the number of events is found by trial instead.
    """
    # Gaussian releases compose as one whose squared ratio is the sum of theirs.
    once = Budget(epsilon=total.epsilon, delta=total.delta, sensitivity=1, releases=1, mechanism="gaussian")
    whole = ratio_of(once, 1)

    def budget(events: float) -> Budget:
        return gaussian(min(1.0, whole / math.sqrt(events) / ratio_of(gaussian(1.0), 1)))

    events = float(steps)
    for _ in range(_TRIALS):
        run = Lockstep([Setting(budget(events), seed)])
        run.run(steps)
        # Too many events assumed means too few seen, so going only part of the way settles sooner.
        events *= (int(run.events.sum()) / events) ** 0.8
    return budget(events)
