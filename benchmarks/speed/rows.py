"""What a benchmark yields, and the ways to measure it. These need Linux."""

import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple, TypeVar

T = TypeVar("T")

SIZES = "small", "usual", "large"
# A child's peak memory starts from its parent's, so a small parent runs each command.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6)
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float


class Row(NamedTuple):
    work: str
    baseline: str
    ours: Usage
    base: Usage

    @property
    def ratio(self) -> float:
        return self.ours.seconds / self.base.seconds


class Benchmark(NamedTuple):
    measure: Callable[[int], Iterator[Row]]
    unit: str
    sizes: dict[str, int]


BENCHMARKS: dict[str, Benchmark] = {}


def benchmark(unit: str, *sizes: int):
    """Register a function from a size to rows. Its name begins with its interface."""

    def register(measure):
        labels = SIZES if sizes[1:] else ["usual"]
        by_label = dict(zip(labels, sizes, strict=True))
        BENCHMARKS[measure.__name__.replace("_", "-")] = Benchmark(measure, unit, by_label)
        return measure

    return register


def apart(work: Callable[[], T]) -> T:
    """Run `work` in a forked process, with a peak memory of its own. This one must not have used gRPC."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _inherited.append, (work,)) as pool:
        return pool.submit(_run_inherited).result()


_inherited: list[Callable] = []


def _run_inherited():
    return _inherited.pop()()


def processor_time(*pids: int) -> float:
    """Linux numbers the clock of another process's time in this way. A pid of 0 is this process."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)


def peak(*pids: int) -> float:
    statuses = [Path(f"/proc/{pid or 'self'}/status").read_text() for pid in pids]
    return sum(int(status.partition("VmHWM:")[2].split()[0]) for status in statuses) * 1024 / 1e6


def used(work: Callable[[], object], *pids: int, times: int = 1) -> Usage:
    """Return what these processes use while `work` does something so many times, for each time."""
    before, earlier_peak = processor_time(*pids), peak(0) * (0 in pids)
    work()
    return Usage((processor_time(*pids) - before) / times, peak(*pids) - earlier_peak)


def repeated(work: Callable[[], object], times: int, *pids: int) -> Callable[[], Usage]:
    def again() -> None:
        for _ in range(times):
            work()

    return lambda: used(again, *pids, times=times)


def in_turns(*sides: Callable[[], Usage], rounds: int = 3) -> list[Usage]:
    """Return each side's median time and greatest memory. A first round warms up."""
    by_side = zip(*([side() for side in sides] for _ in range(rounds + 1)), strict=True)
    return [
        Usage(median(each.seconds for each in own[1:]), max(each.megabytes for each in own))
        for own in by_side
    ]


def python(*arguments: object) -> Usage:
    """Run Python with these arguments, to its end."""
    command = [sys.executable, "-S", "-c", _LAUNCHER, sys.executable, *map(str, arguments)]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert not ended.returncode, ended.stderr
    return Usage(*map(float, ended.stdout.split()))
