"""Time each feature through each interface: on a small input, a usual one, and ten times that.

Give the beginnings of names to run only those, as in `python-fleet` or `http`. A time is the processor time
of all the processes that do the work, unless the row says "by the clock". Memory is the peak of those
processes, or what the work adds to the peak of a Python caller. Growth compares a row with its last size.
"""

import logging
import os

import click

from benchmarks.speed import commands, library, services, streams  # noqa: F401
from benchmarks.speed.rows import BENCHMARKS, SIZES, Row, apart, python
from ldp_aimd_services.cli.service import allow_many_files

TITLES = "Benchmark", "Work", "Size", "Time", "Baseline's", "Ratio", "MB", "Baseline's", "Growth", "Baseline"
WORST = 5


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def show_row(name: str, size: str, row: Row, last: Row | None) -> None:
    ours, base = row.ours, row.base
    growth = f"{ours.seconds / last.ours.seconds:.1f} in time" if last else ""
    if last and last.ours.megabytes >= 1:
        growth += f", {ours.megabytes / last.ours.megabytes:.1f} in memory"
    times = duration(ours.seconds), duration(base.seconds), f"{row.ratio:.2f}"
    show(
        name, row.work, size, *times, f"{ours.megabytes:,.0f}", f"{base.megabytes:,.0f}", growth, row.baseline
    )


@click.command(help=__doc__, epilog=f"The benchmarks are {', '.join(sorted(BENCHMARKS))}.")
@click.argument("names", nargs=-1)
@click.option("--size", "sizes", multiple=True, type=click.Choice(SIZES), help="Run only this size.")
@click.option("--of", "other", type=int, help="Run this size instead, such as 10080 for a week of cli-log.")
def main(names: tuple[str, ...], sizes: tuple[str, ...], other: int | None) -> None:
    for name in names:
        if not any(each.startswith(name) for each in BENCHMARKS):
            raise click.UsageError(f"no benchmark begins with {name}; see --help")
    allow_many_files()
    logging.disable()
    # Commands start from bytecode, as after an install, whether or not this shell lets Python write any.
    os.environ |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": os.path.abspath("build/bytecode")}
    python("-c", "import ldp_aimd.simulation, ldp_aimd_services.cli.scenario, ldp_aimd_services.cli.simulate")
    show(*TITLES)
    show(*["---"] * len(TITLES))
    ratios = []
    for name, benchmark in sorted(BENCHMARKS.items()):
        if names and not name.startswith(names):
            continue
        if name == "cli-log" and not os.environ.get("LDP_AIMD_DATA"):
            show(name, "skipped: set LDP_AIMD_DATA to the folder of the public data")
            continue
        last: dict[str, Row] = {}
        chosen = [size for label, size in benchmark.sizes.items() if not sizes or label in sizes]
        for size in [other] if other else chosen:
            for row in apart(lambda: list(benchmark.measure(size))):  # noqa: B023
                show_row(
                    name,
                    f"{size:,} {benchmark.unit}".removesuffix("s" * (size == 1)),
                    row,
                    last.get(row.work),
                )
                last[row.work] = row
                if size == benchmark.sizes["usual"]:
                    ratios.append((row.ratio, name, row.work))
    if len(ratios) > WORST:
        print("\nThe furthest from their baselines, at the usual size:")
        for ratio, name, work in sorted(ratios, reverse=True)[:WORST]:
            print(f"- {name}, {work}: {ratio:.1f} times")


main()
