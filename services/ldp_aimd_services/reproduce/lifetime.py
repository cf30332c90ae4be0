"""What the paper does not show: the cost of a total epsilon, over all the releases of an agent's life."""

import math

import numpy as np

from ldp_aimd_core.privacy.accounting import REPORT_DELTA, ratio_of
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.simulation.simulator import Simulation
from ldp_aimd_services.reproduce.experiment import CAPACITY, L2_SENSITIVITY, gaussian, simulation
from ldp_aimd_services.reproduce.lockstep import Lockstep, Setting
from ldp_aimd_services.reproduce.table import Table

EPSILONS = (1.0, 3.0, 10.0, 30.0, 100.0)
_SEEDS = 5
_TRIALS = 4
# Grants rise and fall with the bits, so their gap is a mean over so many of the last steps.
_SCORED_STEPS = 100


def cost_gaps(epsilon: float, steps: int, first_seed: int) -> Table:
    lifetime = Budget(epsilon=epsilon, delta=REPORT_DELTA, sensitivity=L2_SENSITIVITY)
    per_event = _per_event(lifetime, steps, first_seed)
    rows = []
    for seed in range(first_seed, first_seed + _SEEDS):
        for method, run in (
            ("adaptive rule, fitted curve", simulation(lifetime, seed, "adaptive")),
            ("paper rule, fitted curve", simulation(lifetime, seed)),
            ("paper rule, as printed", simulation(per_event, seed)),
        ):
            rows.append(Table(method=method, epsilon=epsilon, seed=seed, **_measure(run, steps)))
    return Table.of(rows)


def _measure(run: Simulation, steps: int) -> dict[str, float]:
    run.run(steps - _SCORED_STEPS)
    gaps = []
    for _ in range(_SCORED_STEPS):
        run.run(1)
        gaps.append(run.score().cost_gap)
    equal = np.full(run.grant.shape, CAPACITY) / len(run.grant)
    return {
        "steps": steps,
        "epsilon_spent": float(run.epsilon_spent.max()),
        "gap_of_grants": float(np.mean(gaps)),
        "gap_of_averages": run.scorer.score(run.average).cost_gap,
        "gap_of_equal_split": run.scorer.score(equal).cost_gap,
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
