"""Quota pools beside a central fair queue, on a virtual clock. Tests run some of the same, shorter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from benchmarks.quota_pools.traces import arrivals
from tests.quota.cases import Callers, Case, Member, Resource, Share, busy
from tests.quota.fair_queue import FairQueue
from tests.quota.trial import Trial

SECONDS = 120.0
ROUND_TRIP = 0.002  # within a data centre


def on_a_trace(
    trace: str, start: float, agents: int, quota: float, burst: float, seconds: float = SECONDS
) -> Case:
    """`quota` is a part of the mean load, and `burst` is in seconds of the quota."""
    members = [
        Member(f"a{number}", Callers(calls), round_trip=ROUND_TRIP)
        for number, calls in enumerate(arrivals(trace, start, seconds, agents))
    ]
    return _pool_for(members, quota, burst, seconds)


def beside_bursty_teams(quota: float, start: float, part: int, seconds: float = SECONDS) -> Case:
    """A light team has one `part` in fifty of the steady trace, and three others share the bursty trace."""
    calls = {"light": arrivals("conv", start, seconds, 50)[part]}
    calls |= {f"bursty{n}": each for n, each in enumerate(arrivals("code", start, seconds, 3))}
    members = [Member(name, Callers(each), round_trip=ROUND_TRIP) for name, each in calls.items()]
    return _pool_for(members, quota, 1, seconds)


def in_eight_teams(quota: float, start: float, burst: float, seconds: float = SECONDS) -> Case:
    """Four teams share each trace. They have weights of 1 to 3, and one to three replicas."""
    members, teams = [], {}
    for trace in "conv", "code":
        for number, calls in enumerate(arrivals(trace, start, seconds, 4)):
            team, replicas = f"{trace}{number}", 1 + (number + 1) % 3
            teams[team] = Share(1 + number % 3)
            members += [
                Member(f"{team}.{n}", Callers(calls[n::replicas]), round_trip=ROUND_TRIP, team=team)
                for n in range(replicas)
            ]
    return replace(_pool_for(members, quota, burst, seconds), teams=teams)


def _pool_for(members: Sequence[Member], quota: float, burst: float, seconds: float) -> Case:
    load = sum(amounts["tokens"] for member in members for _, amounts in member.callers.arrivals) / seconds
    return Case({"tokens": Resource(quota * load, quota * load * burst)}, members)


def both(case: Case, seconds: float = SECONDS) -> tuple[Trial, Trial]:
    """Run the product and the fair queue, each until it has served every call."""
    trials = Trial(case).run(seconds), Trial(case, FairQueue).run(seconds)
    for trial in trials:
        while len(trial.served()) < len(trial.records) and trial.world.now < 20 * seconds:
            trial.run(trial.world.now + 5)
    return trials


def served(ours: Trial, its: Trial, seconds: float = SECONDS) -> float:
    """Return the tokens served while calls came, as a part of the fair queue's."""
    return ours.used("tokens", end=seconds) / its.used("tokens", end=seconds)


def waits(trials: Sequence[Trial], prefix: str = "") -> tuple[float, float]:
    """Return the mean and the 99th percentile of the waits of the members whose names start so."""
    each = [call.wait for trial in trials for call in trial.records if call.member.startswith(prefix)]
    return float(np.mean(each)), float(np.quantile(each, 0.99))


def far_share(round_trip: float, share: Share, other: Share, seconds: float = 60) -> float:
    """Return what a busy member at that distance gets beside a near one, as a part of its due."""
    members = [
        busy("far", {"x": 250}, depth=80, share=share, round_trip=round_trip),
        busy("near", {"x": 100}, depth=80, share=other),
    ]
    case = Case({"x": Resource(10_000, 10_000)}, members)
    ours, its = Trial(case).run(5 + seconds), Trial(case, FairQueue).run(5 + seconds)
    return ours.used("x", "far", start=5) / its.used("x", "far", start=5)


def first_part(first: Share, second: Share, seed: int) -> float:
    """Return the part of the quota that the first of two busy members gets from 2 s to 12 s."""
    members = [busy("first", {"x": 50}, share=first), busy("second", {"x": 50}, share=second)]
    trial = Trial(Case({"x": Resource(10_000, 10_000)}, members), seed=seed).run(12)
    return trial.used("x", "first", start=2) / trial.used("x", start=2)
