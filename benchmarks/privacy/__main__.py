"""What privacy costs, as a Markdown table. Exits with 1 if a target is missed.

Unless a row names another, the baseline is the better of two splits that spend no privacy: an equal one, and
one in proportion to the agents' bounds.
"""

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import click
import numpy as np

from benchmarks import family
from benchmarks.privacy.pools import (
    AWKWARD,
    CHANGING_SIGN,
    FAMILIES,
    HELD_OUT,
    SHAPES,
    changing,
    equal_split,
    lifetime,
    paper_family,
    per_event,
    proportional_split,
    shaped,
    simulate,
    weighted,
)
from benchmarks.privacy.quadratics import QUADRATICS, five_units, two_readings
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_core.simulation.simulator import Simulation

STEPS = 400  # a lifetime budget is spent, and the shares have settled, long before this
# The grants of a settled pool still wobble by about this much cost gap.
WOBBLE = 1e-4


@dataclass(frozen=True, slots=True)
class Figure:
    label: str
    ours: float
    baseline: float
    most: float = math.inf


def mean(label: str, runs: Iterable[Simulation], measure: str = "cost_gap", most: float = math.inf) -> Figure:
    def scores(run: Simulation) -> list[float]:
        splits = (split(run.specs, run.pool.params) for split in (equal_split, proportional_split))
        return [getattr(run.scorer.score(shares), measure) for shares in (run.grant, *splits)]

    ours, *baselines = np.mean([scores(run) for run in runs], axis=0)
    name = "allocation error" if measure == "misplaced" else "cost gap"
    return Figure(f"{label}: {name}", ours, min(baselines), most)


def third(draws: int) -> int:
    return math.ceil(draws / 3)


def each(draws: int, scenario: Callable[[int], Scenario], steps: int = STEPS) -> list[Simulation]:
    return [simulate(scenario(seed), seed, steps) for seed in range(draws)]


@cache
def plain(epsilon: float, draws: int) -> tuple[Figure, Figure]:
    """The family, and the same runs after their capacity has risen."""
    runs = each(draws, lambda seed: paper_family(seed, lifetime(epsilon)))
    before = mean(f"epsilon {epsilon}", runs, most={1: 0.095, 3: 0.031, 10: 0.0045}[epsilon])
    for run in runs:
        run.apply(Change(STEPS, capacity=tuple(capacity * 4 / 3 for capacity in family.CAPACITY)))
        run.run(100)
    label = f"epsilon {epsilon}, 100 steps after the capacity rose by a third"
    return before, mean(label, runs, most=2 * before.ours)


def budgets(draws: int) -> Iterator[Figure]:
    for epsilon in (1, 3, 10):
        yield from plain(epsilon, draws)


def changes(draws: int) -> Iterator[Figure]:
    def joining(scenario: Scenario) -> Scenario:
        joins = tuple(Change(500 * i, join=(agent,)) for i, agent in enumerate(scenario.agents))
        return replace(scenario, agents=(), changes=joins)

    cases: dict[str, Callable[[int, float], Scenario]] = {
        "joining 500 steps apart": lambda seed, epsilon: joining(paper_family(seed, lifetime(epsilon))),
        "costs times 1e6": lambda seed, epsilon: paper_family(seed, lifetime(epsilon, 1e6), 1e6),
    }
    for label, scenario in cases.items():
        for epsilon in (3, 10):
            steps = STEPS + 2500 * label.startswith("joining")
            runs = (simulate(scenario(seed, epsilon), seed, steps) for seed in range(draws))
            most = 2 * plain(epsilon, draws)[0].ours + 0.02 * label.startswith("joining")
            yield mean(f"epsilon {epsilon}, {label}", runs, most=most)


def long(draws: int) -> Iterator[Figure]:
    runs = each(math.ceil(draws / 10), lambda seed: paper_family(seed, lifetime(3)))
    yield (before := mean(f"epsilon 3, the first {len(runs)} draws", runs))
    for run in runs:
        run.run(100_000 - STEPS)
    yield mean("the same after 100,000 steps", runs, most=before.ours + WOBBLE)


def lone(draws: int) -> Iterator[Figure]:
    """One noisy agent among six. The first, third and fifth have the family's three shapes."""
    for label, budget in ("epsilon 3", lifetime(3)), ("the paper's noise at every event", per_event()):
        ratios = np.zeros((2, 3, 2))
        for shape in range(3):
            for seed in range(draws):
                scenario = paper_family(seed, None)
                agents = list(scenario.agents)
                noisy = agents[2 * shape] = replace(agents[2 * shape], privacy=budget)
                run = simulate(replace(scenario, agents=tuple(agents)), seed, 1000)
                shares = np.array([run.grant, equal_split(run.specs, run.pool.params)])
                ratios[:, shape] += (shares / run.score().optimum)[:, run.names.index(noisy.name)] / draws
        ours, equal = np.abs(ratios - 1).max(axis=(1, 2))
        yield Figure(f"the only noisy agent, {label}: mean share off its optimum", ours, equal, 0.1)


def event(draws: int) -> Iterator[Figure]:
    runs = each(third(draws), lambda seed: paper_family(seed, per_event()), 10_000)
    yield mean(f"the paper's noise at every event, 10,000 steps, {len(runs)} draws", runs, "misplaced", 0.04)


def heavy(draws: int) -> Iterator[Figure]:
    run, unused = Simulation(paper_family(0, per_event(100)), 0), []
    for _ in range(1000):
        run.run(1000)
        unused.append(1 - run.score().in_use)
    yield mean("a hundred times that noise, a million steps, 1 draw", [run], "misplaced")
    yield Figure("the same: most capacity unused at any 1,000th step", max(unused), 0, 0.1)


def settings(draws: int) -> Iterator[Figure]:
    cases = {
        "epsilon 0.1": lifetime(0.1),
        "epsilon 3, 1 release": lifetime(3, releases=1),
        "epsilon 3, 10 releases": lifetime(3, releases=10),
        "epsilon 3, 1e9 releases": lifetime(3, releases=10**9),
        "epsilon 3, Gaussian": lifetime(3, mechanism="gaussian"),
        "epsilon 3, Laplace, 100 releases": lifetime(3, mechanism="laplace", releases=100),
        "epsilon 3, range 0 to 50": lifetime(3, sensitivity=None, range=(0, 50)),
        "epsilon 100, range 0 to 50": lifetime(100, sensitivity=None, range=(0, 50)),
    }
    for label, budget in cases.items():
        runs = (simulate(paper_family(seed, budget), seed, 1000) for seed in range(third(draws)))
        yield mean(f"{label}, 1,000 steps", runs)


def aimd(draws: int) -> Iterator[Figure]:
    for label, budget in ("no privacy", None), ("epsilon 3", lifetime(3)), ("epsilon 10", lifetime(10)):
        runs = [
            simulate(paper_family(seed, budget, aimd=True), seed, 10_000)
            for seed in range(math.ceil(draws / 6))
        ]
        # Its grants are a sawtooth, and its averages overshoot: judge the averages, scaled to fit.
        shares = [run.average * family.CAPACITY / run.average.sum(axis=0) for run in runs]
        gap = np.mean([run.scorer.score(fitted).cost_gap for run, fitted in zip(runs, shares, strict=True)])
        yield replace(
            mean(f"the paper's rule, {label}, 10,000 steps, {len(runs)} draws", runs), ours=float(gap)
        )


def shapes(draws: int) -> Iterator[Figure]:
    """The mean of the 13 families, the family furthest above its baseline, and the families held out."""
    seeds = range(third(draws))
    for factor in None, 1.25:
        for epsilon in (0.1, 1, 3, 10):
            label = f"{f'factor {factor}' if factor else 'a sensitivity'}, epsilon {epsilon}"
            for name, families in (
                ("13 families", SHAPES | AWKWARD),
                ("4 held out", {} if factor else HELD_OUT),
            ):
                found = []
                for shape in families:
                    runs = (simulate(shaped(seed, shape, epsilon, 12, factor), seed, 400) for seed in seeds)
                    found.append(mean(shape, runs, "misplaced"))
                if found:
                    yield Figure(f"{label}, {name}", *np.mean([(f.ours, f.baseline) for f in found], axis=0))
                    worst = max(found, key=lambda each: each.ours - each.baseline)
                    yield replace(worst, label=f"{label}, the worst of them: {worst.label}")
            runs = (simulate(changing(seed, epsilon, 30, factor), seed, 2100) for seed in seeds[:2])
            found = mean(f"{label}, wants that keep changing", runs, "misplaced")
            yield replace(found, most=1.1 * found.baseline + 0.01)


def quadratics(draws: int) -> Iterator[Figure]:
    """Large pools, which average over the noise, and then the five units as a pool of their own."""
    for epsilon in (1, 10, 30, 100):
        cases = {name: (make(epsilon, 5 * draws), 1) for name, make in QUADRATICS.items()}
        for name, (scenario, seeds) in (
            cases | {"five units alone": (five_units(epsilon, 361), 5 * draws)}
        ).items():
            free = mean(name, (simulate(scenario, seed, 250) for seed in range(seeds)), "misplaced")
            line = float(np.mean([two_readings(scenario, seed) for seed in range(4 * seeds)]))
            label = f"epsilon {epsilon}, {free.label} (with no privacy spent {free.baseline:.1%})"
            yield Figure(f"{label}, beside two readings and a line", free.ours, line, 1.1 * line)


def weights(draws: int) -> Iterator[Figure]:
    capacities = np.geomspace(1e-2, 1e9, draws).tolist()
    for epsilon in (0.1, 1, 3, 10):
        runs = (simulate(weighted(seed, epsilon, each), seed, 200) for seed, each in enumerate(capacities))
        yield mean(
            f"30 weights, factor 1.25, epsilon {epsilon}",
            runs,
            "misplaced",
            0.085 if epsilon == 3 else math.inf,
        )


def exact(draws: int) -> Iterator[Figure]:
    """With almost no noise: all smooth families, and the one run that ends furthest from its optimum."""
    smooth, seeds = [shape for shape in FAMILIES if "tiers" not in shape], range(math.ceil(draws / 2))
    for factor in None, 1.25:
        able = [shape for shape in smooth if not (factor and shape in CHANGING_SIGN)]
        found = [
            mean(shape, [simulate(shaped(seed, shape, 1e4, 12, factor), seed, 400)], "misplaced", 0.02)
            for shape in able
            for seed in seeds
        ]
        worst = max(found, key=lambda each: each.ours)
        label = f"{f'factor {factor}' if factor else 'a sensitivity'}, epsilon 10,000"
        yield Figure(
            f"{label}, {len(able)} families", *np.mean([(f.ours, f.baseline) for f in found], axis=0)
        )
        yield replace(worst, label=f"{label}, the worst run: {worst.label}")


def timing(draws: int) -> Iterator[Figure]:
    """At epsilon 1 no observer may be right more than 73% of the time, give or take the runs' chance."""
    from benchmarks.privacy.timing import CASES, guesses  # it starts servers, which the others do not need

    for case in CASES:
        alone, timed = guesses(case, runs := 2 * round(draws * 50 / 3))
        most = 0.73 + runs**-0.5
        yield Figure(
            f"{case}, epsilon 1: right guesses with timing, beside reports alone", timed, alone, most
        )


BENCHMARKS = {
    each.__name__: each
    for each in (
        budgets,
        changes,
        long,
        lone,
        event,
        heavy,
        settings,
        aimd,
        shapes,
        quadratics,
        weights,
        exact,
        timing,
    )
}


@click.command(help=__doc__)
@click.argument("benchmarks", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option(
    "--draws", default=30, type=click.IntRange(1), show_default=True, help="Pools in a main figure."
)
def main(benchmarks: tuple[str, ...], draws: int) -> None:
    click.echo("| figure | private | baseline | at most |\n|---|---|---|---|")
    missed = False
    for name in benchmarks or BENCHMARKS:
        for figure in BENCHMARKS[name](draws):
            met = figure.ours <= figure.most
            missed |= not met
            most = f"{figure.most:.2%}" if figure.most < math.inf else ""
            label = figure.label if met else f"MISSED: {figure.label}"
            click.echo(f"| {label} | {figure.ours:.2%} | {figure.baseline:.2%} | {most} |")
    sys.exit(missed)


main()
