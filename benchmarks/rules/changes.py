"""Pools that change once: how soon a rule follows."""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace

from benchmarks import family
from benchmarks.rules.contenders import Figure, Runner, agents, family_pool, pool

_QUIET = 100_000


def capacity(contender: str) -> Iterator[Figure]:
    fit, refilled, filled = [], [], []
    for seed in range(20):
        halved = Runner(contender, family_pool(), agents(family.draw(seed)))
        halved.run(2000)
        doubled = deepcopy(halved)
        halved.apply(capacity=tuple(c / 2 for c in family.CAPACITY))
        doubled.apply(capacity=tuple(c * 2 for c in family.CAPACITY))
        # Should they not fit now, the next step ends the benchmark.
        fit.append(0 if halved.fits() else 1)
        refilled.append(halved.steps_until(lambda run: run.outcome().misplaced < 0.05, 500))
        use = doubled.watch(500, lambda run: run.score().in_use)
        filled.append(next((step for step, part in enumerate(use, 1) if part >= 0.9), math.inf))
    yield Figure("halved: steps until the grants fit, worst of 20", max(fit), most=3)
    yield Figure("halved: steps until misplaced stays under 5%, worst of 20", max(refilled))
    yield Figure("doubled: steps until 90% is in use, worst of 20", max(filled), most=40)


def quiet(contender: str) -> Iterator[Figure]:
    specs, doubled = agents(family.draw(0)), agents(family.draw(0, scale=2))
    settled = Runner(contender, family_pool(), specs)
    settled.run(_QUIET)
    for label, changes in (
        ("a cost doubles", [{"update": [spec]} for spec in doubled]),
        ("an agent joins", [{"join": [replace(spec, name="joiner")]} for spec in specs]),
    ):
        steps = []
        for change in changes:
            run = deepcopy(settled)
            run.apply(**change)
            steps.append(run.steps_until(lambda run: run.outcome().misplaced < 0.05, 2000))
        yield Figure(f"{label}: steps until misplaced stays under 5%, worst of 6", max(steps), most=500)


def unwanted(contender: str) -> Iterator[Figure]:
    wants = (10, 20, 30, 40, 50, 60)
    wanting = agents([f"({want} - x)^2 / {2 * want}" for want in wants])
    cold = Runner(contender, pool("supply", x=100), wanting)
    woken = Runner(contender, cold.params, agents(["x^2"] * len(wants), max={"x": 0.0}))
    woken.run(_QUIET)
    woken.apply(update=wanting)
    first, again = (
        run.steps_until(lambda run: run.outcome().misplaced < 0.02, 2000) for run in (cold, woken)
    )
    yield Figure("steps until misplaced stays under 2%, from a cold start", first)
    yield Figure("the same after 100,000 steps unwanted", again, most=1.5 * first)
