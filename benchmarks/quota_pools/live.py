"""Quota pools with real processes: an aggregator, teams that replay calls, and a strict vendor."""

import asyncio
import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import aiohttp

from ldp_aimd import AsyncAgent
from tests.quota.cases import Case
from tests.support.services import Service
from tests.support.vendor import Vendor

PROCESSES = 4
VENDORS_BURST = 1.1  # times the pool's, for calls on their way


@contextlib.contextmanager
def aggregator(rate: float, burst: float, more: str = "") -> Iterator[Service]:
    """`more` is further lines for the pool."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "pools.toml"
        file.write_text(
            f'[pools.p]\nkind = "quota"\nresources.tokens = {{ capacity = {rate}, burst = {burst} }}\n{more}'
        )
        with Service("serve", file, "--fresh", "--store", file.with_name("state.db")) as service:
            yield service


def replayed(case: Case, seconds: float) -> tuple[float, int, int]:
    """Return the tokens that the vendor served in that time, and how many calls it served and refused."""
    bucket = case.resources["tokens"]
    calls = {member.name: member.callers.arrivals for member in case.members}
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(aggregator(bucket.rate, bucket.burst))
        vendor = stack.enter_context(Vendor(tokens=(bucket.rate, VENDORS_BURST * bucket.burst)))
        command = [sys.executable, "-m", __name__, pool.address, vendor.address]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        workers = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(PROCESSES)]
        for turn, worker in enumerate(workers):
            stack.callback(worker.kill)
            print(json.dumps(dict(list(calls.items())[turn::PROCESSES])), file=worker.stdin)
        for worker in workers:
            worker.stdout.readline()
        start = time.monotonic() + 1
        for worker in workers:
            print(start, file=worker.stdin)
        time.sleep(start + seconds - time.monotonic())
        return vendor.used(end=start + seconds).total(), len(vendor.served), vendor.refused


async def _work(pool: str, vendor: str) -> None:
    async def call(name: str, due: float, amounts: dict[str, float]) -> None:
        await asyncio.sleep(due - time.monotonic())
        await agents[name].acquire(amounts)
        async with http.get(f"http://{vendor}/call", params={"team": name, **amounts}):
            pass

    teams = json.loads(input())
    async with contextlib.AsyncExitStack() as stack, aiohttp.ClientSession() as http:
        agents = {
            name: await stack.enter_async_context(
                AsyncAgent(pool, pool="p", name=name, weight=1, privacy="none")
            )
            for name in teams
        }
        print(flush=True)
        start = float(input())
        await asyncio.gather(
            *(call(name, start + at, amounts) for name in teams for at, amounts in teams[name])
        )


if __name__ == "__main__":
    asyncio.run(_work(*sys.argv[1:]))
