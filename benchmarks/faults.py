"""The fault simulation at length: is a promise ever broken, does a pool stall, and how much is in use?"""

import argparse
import logging
import sys
from collections import Counter

from tests.faults.simulated.call_storms import CALL_STORMS
from tests.faults.simulated.simulation import FaultSimulation, Tally
from tests.faults.simulated.weather import FAULTS, STORMS, Weather

_TARGET, _RECOVERED = 0.98, 0.15


def use(steps: int, first_seed: int, aggregators: int) -> float:
    """Default settings, and a fault every 30 s. A broken promise or a stall raises."""
    tally = Tally()
    for seed in range(first_seed, first_seed + max(steps // 10_000, 1)):
        weather = Weather(kind="load" if seed % 2 else "supply", faults=FAULTS, aggregators=aggregators)
        FaultSimulation(seed, weather, tally).run(min(10_000, steps))
    seconds = sum(tally.seconds)
    print(
        f"{aggregators} aggregators: {tally.steps:,} steps, {seconds / 3600:.1f} h, "
        f"{tally.faults.total():,} faults, peak {tally.peak:.7%}; in use {sum(tally.used) / seconds:.2%}, "
        f"and {tally.used[False] / tally.seconds[False]:.2%} outside outages, which last "
        f"{tally.seconds[True] / seconds:.1%}",
        flush=True,
    )
    return sum(tally.used) / seconds


def storm(name: str, steps: int, first_seed: int) -> bool:
    """Short leases and a fault every second; then calm, in which the pool must come right."""
    weather = STORMS[name]
    tally, worst = Tally(), 0.0
    for seed in range(first_seed, first_seed + max(steps // 2000, 1)):
        (simulation := FaultSimulation(seed, weather, tally)).run(min(2000, steps))
        worst = max(worst, simulation.recover())
    print(
        f"{name}: {tally.steps:,} steps, {tally.faults.total():,} faults, peak {tally.peak:.7%}; "
        f"afterwards at most {worst:.1%} from right",
        flush=True,
    )
    return worst < _RECOVERED or weather.rule == "paper"


def call_storm(name: str, runs: int, first_seed: int) -> None:
    """The same in quota pools, for 30 s each. A broken promise, a stall or a wrong count raises."""
    calls = faults = 0
    peaks: Counter[str] = Counter()
    for seed in range(first_seed, first_seed + runs):
        pool = CALL_STORMS[name].run(seed, 30)
        calls, faults = calls + pool.calls.total(), faults + pool.tally.faults.total()
        peaks |= pool.promises.peaks
    print(f"{name}: {calls:,} calls, {faults:,} faults, peak {max(peaks.values()):.5%}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000, help="for each row; a tenth for a storm")
    parser.add_argument("--seed", type=int, default=0, help="the first of a run of seeds")
    parser.add_argument("--only", choices=["alone", "standby", "storms", "calls"])
    options = parser.parse_args()
    logging.disable()
    met = []
    if options.only in (None, "alone"):
        use(options.steps, options.seed, 1)
    if options.only in (None, "standby"):
        met.append(use(options.steps, options.seed, 2) >= _TARGET)
    if options.only in (None, "storms"):
        met += [storm(name, options.steps // 10, options.seed) for name in STORMS]
    if options.only in (None, "calls"):
        for name in CALL_STORMS:
            call_storm(name, max(options.steps // 10_000, 1), options.seed)
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
