"""The fault simulation at length: is the capacity ever passed, and how much of it is in use?"""

import argparse
import sys

from tests.faults.simulation import FaultSimulation, Tally, Weather

_STEPS_PER_SEED = 25_000
_TARGET = 0.98


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0, help="the first of a run of seeds")
    options = parser.parse_args()

    tally, seed = Tally(), options.seed
    while tally.steps < options.steps:
        weather = Weather(kind="load" if seed % 2 else "supply")
        # Going over the capacity raises, and so ends the run.
        FaultSimulation(seed, weather, tally).run(min(_STEPS_PER_SEED, options.steps - tally.steps))
        calm = tally.used[False] / tally.seconds[False]
        print(f"seed {seed}: {tally.steps:,} steps so far, {calm:.2%} in use", file=sys.stderr)
        seed += 1

    seconds = sum(tally.seconds)
    faults = ", ".join(f"{name} {count}" for name, count in sorted(tally.faults.items()))
    print(f"steps                    {tally.steps:,} in {seconds / 3600:.1f} simulated hours")
    print(f"events checked           {tally.events:,}")
    print(f"faults                   {tally.faults.total():,}: {faults}")
    print(f"largest sum of grants    {tally.peak:.10%} of the capacity")
    print(f"time in outages          {tally.seconds[True] / seconds:.1%}")
    print(f"in use outside outages   {calm:.2%} (target {_TARGET:.0%})")
    print(f"in use overall           {sum(tally.used) / seconds:.2%}")
    sys.exit(calm < _TARGET)


if __name__ == "__main__":
    main()
