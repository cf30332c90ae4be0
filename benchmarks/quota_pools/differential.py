"""python -m benchmarks.quota_pools.differential: random cases, on the product and on a central fair queue."""

import logging
import random
import sys
from collections import Counter
from pprint import pprint

import click

from tests.quota.checks import compare
from tests.quota.draws import draw, draw_slots


@click.command()
@click.option("--first", type=int, help="The first seed. By default the seeds are fresh.")
@click.option("--draws", default=200, help="How many seeds to try.")
@click.option("--teams", is_flag=True, help="Draw pools with teams.")
@click.option("--slots", is_flag=True, help="Draw pools that limit calls in flight.")
@click.option("--show", is_flag=True, help="Print each case that fails.")
def main(first: int | None, draws: int, teams: bool, slots: bool, show: bool) -> None:
    logging.disable()
    first = random.randrange(10**6, 10**9) if first is None else first
    print(f"seeds {first} to {first + draws - 1}")
    verdicts, kinds = [], Counter()
    for seed in range(first, first + draws):
        verdicts.append(verdict := compare(case := (draw_slots if slots else draw)(seed, teams), seed))
        kinds.update({fault.partition(":")[0] for fault in verdict.faults})
        if verdict.faults:
            print(f"seed {seed}: {'; '.join(verdict.faults)}", flush=True)
            if show:
                pprint(case, width=160)
    errors = sorted(verdict.share_error for verdict in verdicts)
    print(f"{draws} draws; the highest peak is {max(verdict.peak for verdict in verdicts):.3f} bursts")
    print(f"a draw's worst share is off by {errors[draws // 2]:.1%} at the median, {errors[-1]:.1%} at most")
    print(f"draws with a fault: {dict(kinds) or 'none'}")
    sys.exit(bool(kinds))


main()
