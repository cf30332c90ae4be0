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
from ldp_aimd._wire.codec import encode_request
from ldp_aimd_core.protocol.messages import Report
from tests.support.services import Service

ROUNDS, REPORTS, WARM_UP = 7, 8000, 3
KINDS = "load", "supply"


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
    for streams in 100, 1000:
        steps, bare = REPORTS // streams, []
        marks, ours = [WARM_UP, WARM_UP + steps], {each: [] for each in KINDS}
        for _ in range(ROUNDS):
            with barrier(streams) as address:
                start, end = asyncio.run(drive(address, streams, marks, time.perf_counter))
            bare.append(steps / (end - start))
            for kind, found in ours.items():
                with pool.aggregator(streams, kind=kind) as service:
                    start, end = asyncio.run(drive(service.address, streams, marks, lambda: usage(service)))
                assert end[1] - start[1] < 1.1 * steps + 2, "the streams did not share their steps"
                found.append((steps / (end[0] - start[0]), (end[2] - start[2]) / steps / streams))
        for kind, found in ours.items():
            (rate, cpu), base = map(median, zip(*found, strict=True)), median(bare)
            row(
                f"steps a second of a {kind} at {streams:,} streams",
                f"{rate:,.1f}, {cpu * 1e3:.2f} ms each",
                f"{base:,.1f}, a bare barrier",
                f"{median(one / other for (one, _), other in zip(found, bare, strict=True)):.0%}",
                "85% or more",
            )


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
