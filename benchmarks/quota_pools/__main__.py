"""python -m benchmarks.quota_pools [NAME...]: quota pools beside a central fair queue."""

import itertools
import logging
from collections.abc import Iterator
from dataclasses import replace
from statistics import median

import click

from benchmarks.quota_pools import compared, live
from benchmarks.quota_pools.compared import ROUND_TRIP, SECONDS, both, served, waits
from ldp_aimd import Budget
from tests.quota.cases import Callers, Case, Member, Resource, Share
from tests.quota.fair_queue import FairQueue
from tests.quota.trial import Trial

# Where each window starts in its trace, and the burst that it is run with, in seconds.
WINDOWS = {"conv": ((300, 1), (1500, 10), (2700, 1)), "code": ((180, 1), (1380, 10), (2160, 1))}
QUOTAS = 0.8, 1.3


def traces() -> Iterator[str]:
    return _served(4)


def crowd() -> Iterator[str]:
    return _served(40)


def _served(agents: int) -> Iterator[str]:
    yield "trace | agents | quota | tokens served, of the fair queue's, in each window"
    for quota, trace in itertools.product(QUOTAS, WINDOWS):
        parts = []
        for start, burst in WINDOWS[trace]:
            case = compared.on_a_trace(trace, start, agents, quota, burst)
            parts.append(served(Trial(case).run(SECONDS), Trial(case, FairQueue).run(SECONDS)))
        yield f"{trace} | {agents} | {quota:.0%} | " + ", ".join(f"{part:.1%}" for part in parts)


def light() -> Iterator[str]:
    yield "quota | the light team's wait | ours | the fair queue's | target"
    for quota in QUOTAS:
        cases = itertools.product(WINDOWS["code"], range(8))
        runs = [both(compared.beside_bursty_teams(quota, start, part)) for (start, _), part in cases]
        yield from (f"{quota:.0%} | {row}" for row in _waits(runs, "light"))


def teams() -> Iterator[str]:
    yield "quota | tokens served, of the fair queue's | team | wait | ours | the fair queue's | target"
    for quota in QUOTAS:
        runs = [both(compared.in_eight_teams(quota, start, burst)) for start, burst in WINDOWS["code"]]
        least = min(served(*run) for run in runs)
        for team in runs[0][0].case.teams:
            yield from (f"{quota:.0%} | {least:.2%} | {team} | {row}" for row in _waits(runs, team))


def _waits(runs: list[tuple[Trial, Trial]], prefix: str) -> Iterator[str]:
    ours, its = (waits(trials, prefix) for trials in zip(*runs, strict=True))
    for name, wait, other in zip(("mean", "99th percentile"), ours, its, strict=True):
        yield f"{name} | {wait:.3f} s | {other:.3f} s | {1.05 * other + ROUND_TRIP:.3f} s"


def distance() -> Iterator[str]:
    trips = 0, 0.05, 0.16, 0.25, 0.5
    yield "a busy member's share, of its due | " + " | ".join(f"{1000 * trip:g} ms" for trip in trips)
    for name, share, other in (
        ("weights 1:1", Share(1), Share(1)),
        ("weights 3:1", Share(3), Share(1)),
        ("weights 1:3", Share(1), Share(3)),
        ("weights 1:9 and a floor of half", Share(1, floors={"x": 0.5}), Share(9)),
    ):
        yield " | ".join([name, *(f"{compared.far_share(trip, share, other):.1%}" for trip in trips)])


def weights() -> Iterator[str]:
    budget = Budget(epsilon=10, factor=2)
    yield "two busy members | the first one's due | its part of the quota from 2 s on, in 20 runs"
    for name, due, first, second in (
        ("weights 3:1", 0.75, Share(3), Share(1)),
        ("weights 1000:1", 1000 / 1001, Share(1000), Share(1)),
        ("costs", 0.35, Share(cost="(8000 - x)^2"), Share(cost="3 * (8000 - x)^2")),
        ("private weights 3:1", 0.75, Share(3, privacy=budget), Share(1, privacy=budget)),
    ):
        parts = [compared.first_part(first, second, seed) for seed in range(20)]
        yield f"{name} | {due:.1%} | {min(parts):.1%} to {max(parts):.1%}, {median(parts):.1%} at the median"


def processes() -> Iterator[str]:
    seconds = 30
    flood = [Member(f"a{n}", Callers([(0.0, {"tokens": 2000})] * 15)) for n in range(20)]
    for name, case in (
        ("20 busy agents that start together", Case({"tokens": Resource(10_000, 10_000)}, flood)),
        (
            "conv, 4 agents, quota 80%",
            _holding_any_call(compared.on_a_trace("conv", 300, 4, 0.8, 1, seconds)),
        ),
        (
            "code, 40 agents, quota 80%",
            _holding_any_call(compared.on_a_trace("code", 180, 40, 0.8, 1, seconds)),
        ),
    ):
        tokens, calls, refused = live.replayed(case, seconds)
        due = Trial(case, FairQueue).run(seconds).used("tokens")
        yield f"{name} | {tokens / due:.1%} of the fair queue's | {refused} of {calls + refused} refused"


def _holding_any_call(case: Case) -> Case:
    """A vendor refuses a call that is larger than its burst, whoever sends it."""
    bucket = case.resources["tokens"]
    largest = max(amounts["tokens"] for member in case.members for _, amounts in member.callers.arrivals)
    return replace(case, resources={"tokens": replace(bucket, burst=max(bucket.burst, largest))})


BENCHMARKS = {each.__name__: each for each in (traces, crowd, light, teams, distance, weights, processes)}


@click.command()
@click.argument("benchmarks", nargs=-1, type=click.Choice(list(BENCHMARKS)))
def main(benchmarks: tuple[str, ...]) -> None:
    logging.disable()
    for name in benchmarks or BENCHMARKS:
        for row in BENCHMARKS[name]():
            print(f"| {row} |", flush=True)


main()
