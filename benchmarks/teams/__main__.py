"""python -m benchmarks.teams [NAME...]"""

import logging
from collections.abc import Iterator
from functools import partial

import click

from benchmarks.teams import kills, live, simulated


def shares() -> Iterator[str]:
    for team, label in (
        (None, "all near"),
        ("a", "the first team 250 ms away"),
        ("c", "the third 250 ms away"),
    ):
        yield "1, 5 and 20 replicas at 3:1:1, {} | {:.1%}, {:.1%}, {:.1%}".format(label, *live.shares(team))


def slots() -> Iterator[str]:
    peak, used, (short, long) = simulated.slots(seed=0)
    yield f"32 slots | peak {peak} | {used:.1%} in use | short calls hold {short:.1f}, long ones {long:.1f}"


def month(store: str) -> Iterator[str]:
    used, capped, forfeits = kills.killed(store)
    yield (
        f"{len(forfeits)} kills, {store} | {used:.1%} of the limit and {capped:.1%} of a cap used | a kill "
        f"forfeits {sum(forfeits) / len(forfeits):.2%} on average, and at most {max(forfeits):.2%}"
    )


def usage() -> Iterator[str]:
    yield "8 restarts of members | {:.3%} and {:.3%} of the vendor's count".format(*live.usage()[0])
    yield f"4 kills of members | each adds {-live.usage(0, 4)[1] / 4:.2f} s of the pool's rate"


def hold() -> Iterator[str]:
    before, during = live.outage()
    yield f"no aggregator for 60 s | {during / before:.1%} of the earlier rate | {during:.1%} of the quota"


def crowd() -> Iterator[str]:
    (few, _), (many, writes) = simulated.crowd(10, 10), simulated.crowd(100, 1000)
    yield f"100 teams and 1,000 members | mean wait {many:.3f} s, against {few:.3f} s with 10 | {writes}"


BENCHMARKS = {each.__name__: each for each in (shares, slots, usage, hold, crowd)} | {
    store.lower(): partial(month, store) for store in kills.STORES
}


@click.command()
@click.argument("benchmarks", nargs=-1, type=click.Choice(list(BENCHMARKS)))
def main(benchmarks: tuple[str, ...]) -> None:
    logging.disable()
    for name in benchmarks or BENCHMARKS:
        for row in BENCHMARKS[name]():
            print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
