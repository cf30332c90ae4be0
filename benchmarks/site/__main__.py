"""The figures of docs/measurements.md.

It needs the public data, and the week takes about a quarter of an hour.
"""

import argparse
import statistics
from concurrent.futures import ThreadPoolExecutor

from benchmarks.rules.data import table
from benchmarks.site import live, settling, storms, week


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["settling", "live", "ocpp", "faults", "controllers", "week"])
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--seeds", type=int, default=70, help="for each kind of storm")
    options = parser.parse_args()
    if options.only in (None, "settling"):
        steps = [settling.steps_to_settle(settling.nested(seed)) for seed in range(20)]
        print(
            f"40 chargers under 12 limits: {statistics.median(steps):g} steps to settle, at worst "
            f"{max(steps)}"
        )
        for noise in 0, 0.01, 0.03, 0.05, 0.1:
            print(
                f"a capacity set at every step, with {noise:.0%} noise: "
                f"{settling.under_a_moving_capacity(noise):.1%} in use"
            )
        for fuse in 63, 66:
            print(f"seven cars on {fuse} A: {settling.whole_amps(7, fuse)}")
        for jumps, capacities in settling.JUMPS.items():
            means, least = zip(
                *(settling.under_jumps(each, capacities) for each in settling.LINEAR.values()), strict=True
            )
            print(f"linear costs, jumps {jumps}: {min(means):.1%} in use, at worst {min(least):.1%}")
        for case in table("dispatch/index.csv"):
            least, gap = settling.after_a_drop(settling.dispatch_case(case["case"], float(case["capacity"])))
            print(
                f"{case['case']} after a drop of 5%: at least {least:.1%} served, cost gap in the end "
                f"{gap:.1e}"
            )
    if options.only in (None, "live"):
        print(f"live: {live.metered()}", flush=True)
    if options.only in (None, "ocpp"):
        kinds = "phases", "entries", "energy", "current"
        with ThreadPoolExecutor(len(kinds)) as threads:
            for reports, summary in zip(kinds, threads.map(live.ocpp_example, kinds), strict=True):
                print(f"the OCPP example, with --reports {reports}: {summary}", flush=True)
    if options.only in (None, "faults"):
        print(f"storms: {storms.run(options.seeds)}", flush=True)
    if options.only in (None, "controllers"):
        print(f"missing controllers: {storms.strand(max(options.seeds // 15, 1))}", flush=True)
    if options.only in (None, "week"):
        for scheduler in week.Central, week.Pooled:
            print(scheduler.__name__, week.charge(scheduler(), options.days), flush=True)


if __name__ == "__main__":
    main()
