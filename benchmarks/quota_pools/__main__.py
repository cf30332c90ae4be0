"""python -m benchmarks.quota_pools [NAME...]"""

import itertools
from collections.abc import Iterator

import click

from benchmarks.quota_pools import live, simulated
from benchmarks.quota_pools.calls import central, offered, window

WINDOWS = {"conv": (300, 1500, 2700), "code": (180, 1380, 2160)}


def traces() -> Iterator[str]:
    yield "trace | agents | quota | least served | mean wait | the bucket's | worst over 1.25 x its"
    for trace, teams, quota in itertools.product(WINDOWS, (4, 40), (0.8, 1.3, 2)):
        runs = [
            simulated.on_a_trace(trace, start, teams, quota, burst)
            for start in WINDOWS[trace]
            for burst in (1, 10)
        ]
        served, ours, its = zip(*runs, strict=True)
        excess = max(wait - 1.25 * other for _, wait, other in runs)
        yield (
            f"{trace} | {teams} | {quota:.0%} | {min(served):.1%} | {sum(ours) / len(runs):.3f} s | "
            f"{sum(its) / len(runs):.3f} s | {excess:+.3f} s"
        )


def sharing() -> Iterator[str]:
    yield "a light team's 99th percentile wait beside a flood | {:.2f} s, against {:.1f} s".format(
        *simulated.beside_a_flood()
    )
    yield f"one team always busy, three light | {simulated.one_busy_three_light():.2%} used"
    teams = simulated.weighted("a", 3), simulated.weighted("b", 1)
    yield "weights 3:1, calls of 2,000 and 100 | {:.1%} and {:.1%}".format(
        *simulated.split(*teams, (2000, 100))
    )
    yield "two scarce resources | {:.1%} and {:.1%} used".format(*simulated.two_scarce_resources())
    yield f"reserving 4,096 and using 250 | {simulated.reserving_more_than_is_used():.1%} used"
    yield "the vendor allows half | {:.1%} refused, {:.1%} used, back in {:.0f} s".format(
        *simulated.a_vendor_that_allows_less()
    )
    alone, crowded = map(simulated.with_idle_members, (0, 1000))
    yield f"ten busy teams' mean wait beside 1,000 idle members | {crowded:.3f} s, against {alone:.3f} s"


def processes() -> Iterator[str]:
    for trace, start, teams, quota, burst in (
        ("conv", 300, 4, 0.8, 1),
        ("code", 180, 40, 1.3, 1),
        ("conv", 1500, 40, 2, 10),
    ):
        calls = window(trace, start, 60, teams)
        setting = calls, quota * offered(calls) / 60, burst, 60
        (ours, refused), its = live.replayed(*setting), central(*setting)
        yield (
            f"{trace}, {teams} agents, quota {quota:.0%}, burst {burst} s | {ours.tokens / its.tokens:.1%} "
            f"served | mean wait {ours.mean_wait:.3f} s, against {its.mean_wait:.3f} s | {refused} refused "
            "by the vendor"
        )


def client() -> Iterator[str]:
    yield f"a new agent's first call in an idle pool | {live.first_call():.3f} s"
    ours, base = live.from_stock()
    yield f"`acquire` from stock | {ours:.1f} µs, {ours / base:.3f} of {base:.0f} µs for `limits` on Redis"


BENCHMARKS = {each.__name__: each for each in (traces, sharing, processes, client)}


@click.command()
@click.argument("benchmarks", nargs=-1, type=click.Choice(list(BENCHMARKS)))
def main(benchmarks: tuple[str, ...]) -> None:
    for name in benchmarks or BENCHMARKS:
        for row in BENCHMARKS[name]():
            print(f"| {row} |", flush=True)


main()
