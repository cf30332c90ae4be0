"""One aggregator under many streams, whose clients do nothing but send ready-made reports."""

import asyncio
import contextlib
import itertools
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from statistics import median
from typing import Any

from benchmarks.speed import pool, row
from benchmarks.speed.load import joined, running
from ldp_aimd._runtime.codec import encode_request
from ldp_aimd_core.protocol.messages import Report
from tests.support.services import Service

ROUNDS, REPORTS, WARM_UP = 3, 24_000, 5


async def drive(address: str, streams: int, marks: list[int], note: Callable[[], Any]) -> list[Any]:
    """`note()` when the slowest stream has had each number of answers."""
    fair = [limit / streams for limit in pool.capacity(streams)]
    reports = [encode_request(Report([share * scale for share in fair])) for scale in (0.99, 1.01)]
    notes, reached, done = [], dict.fromkeys(marks, 0), asyncio.Event()

    async def stream(call: Any) -> None:
        for step in itertools.count(1):
            await call.write(reports[step % 2])
            assert await call.read(), "the stream has ended"
            if step in reached:
                reached[step] += 1
                if reached[step] == streams:
                    notes.append(note())
                    if step == marks[-1]:
                        done.set()

    async with joined([address] * streams) as calls, running([stream(call) for call, _ in calls]):
        await asyncio.wait_for(done.wait(), 500)
    return notes


@contextlib.contextmanager
def barrier(streams: int) -> Iterator[str]:
    command = [sys.executable, "-m", "benchmarks.speed.barrier", str(streams)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout is not None
            yield process.stdout.readline().strip()
        finally:
            process.kill()


def usage(service: Service) -> tuple[float, float, float, float]:
    """The time, and the aggregator's steps, processor seconds and megabytes."""
    scraped = service.metrics()
    steps, cpu = scraped("ldp_aimd_steps_total"), scraped("process_cpu_seconds_total")
    return time.perf_counter(), steps, cpu, scraped("process_resident_memory_bytes") / 1e6


def rates() -> None:
    cpu_a_step = {}
    for streams in 6, 100, 1000:
        steps, bare, ours, cpu = REPORTS // streams, [], [], []
        marks = [WARM_UP, WARM_UP + steps]
        for _ in range(ROUNDS):
            with barrier(streams) as address:
                start, end = asyncio.run(drive(address, streams, marks, time.perf_counter))
            bare.append(steps / (end - start))
            with pool.aggregator(streams) as service:
                start, end = asyncio.run(drive(service.address, streams, marks, lambda: usage(service)))
            ours.append(steps / (end[0] - start[0]))
            cpu.append((end[2] - start[2]) / steps)
        cpu_a_step[streams], rate, base = median(cpu), median(ours), median(bare)
        title = f"steps a second at {streams:,} streams"
        row(title, f"{rate:,.1f}", f"{base:,.1f}, a bare barrier", f"{rate / base:.0%}", "70% or more")
    large, small = cpu_a_step[1000] * 1e3, cpu_a_step[100] * 1e3
    title = "the aggregator's processor time a step at 1,000 streams"
    row(title, f"{large:.1f} ms", f"{small:.1f} ms at 100", f"{large / small:.1f}", "12 or less")


def memory() -> None:
    for streams, marks in (1000, [100, 1000]), (6, [1000, 100_000]):
        with pool.aggregator(streams) as service:
            start, end = asyncio.run(drive(service.address, streams, marks, lambda: usage(service)[3]))
        title = f"the aggregator's memory at {streams:,} streams after {marks[1]:,} steps"
        row(
            title,
            f"{end:.1f} MB",
            f"{start:.1f} MB after {marks[0]:,}",
            f"{end / start:.2f}",
            "under 150 MB, flat",
        )
