"""Quota pools with real processes: an aggregator, teams that replay calls, and a strict vendor."""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import aiohttp
import limits
import numpy as np

from benchmarks.quota_pools.calls import Result
from ldp_aimd import Agent, AsyncAgent
from ldp_aimd_core.simulation.scenario import Calls
from tests.support.programs import need
from tests.support.services import Service, free_address, until
from tests.support.vendor import Vendor

PROCESSES = 4
IN_TRANSIT = 0.1  # seconds of the quota that the vendor allows for calls on their way


@contextlib.contextmanager
def aggregator(rate: float, burst: float) -> Iterator[Service]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "pools.toml"
        file.write_text(
            f'[pools.p]\nkind = "quota"\nresources.tokens = {{ capacity = {rate}, burst = {burst} }}\n'
        )
        with Service("serve", file, "--fresh") as service:
            yield service


def replayed(
    calls: dict[str, Calls], rate: float, burst_seconds: float, seconds: float
) -> tuple[Result, int]:
    """Also returns how many calls the vendor refused. It allows what the pool promises, and no more."""
    largest = sum(max((amount for (amount,) in each.amounts), default=0) for each in calls.values())
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(aggregator(rate, rate * burst_seconds))
        vendor = stack.enter_context(Vendor(tokens=(rate, rate * (burst_seconds + IN_TRANSIT) + largest)))
        command = [sys.executable, "-m", __name__, pool.address, vendor.address]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        workers = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(PROCESSES)]
        for turn, worker in enumerate(workers):
            stack.callback(worker.kill)
            teams = list(calls.items())[turn::PROCESSES]
            print(json.dumps({name: [each.times, each.amounts] for name, each in teams}), file=worker.stdin)
        for worker in workers:
            worker.stdout.readline()
        start = time.monotonic() + 1
        for worker in workers:
            print(start, file=worker.stdin)
        waits = {
            name: np.array(each) for w in workers for name, each in json.loads(w.stdout.readline()).items()
        }
        return Result(vendor.used(end=start + seconds).total(), waits), vendor.refused


def first_call() -> float:
    """The median seconds from the start of a new agent to its first permit, in an idle pool."""
    times = []
    with aggregator(10_000, 10_000) as pool:
        for number in range(9):
            began = time.monotonic()
            with Agent(pool.address, pool="p", name=f"a{number}", weight=1, privacy="none") as agent:
                agent.acquire({"tokens": 4000})
                times.append(time.monotonic() - began)
            time.sleep(0.5)
    return median(times)


def from_stock() -> tuple[float, float]:
    """Microseconds for an `acquire` from local stock, and for `limits` on a real Redis."""
    host, _, port = free_address().partition(":")
    command = [need("redis-server"), "--bind", host, "--port", port, "--save", ""]
    with contextlib.ExitStack() as stack:
        stack.callback(stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL)).kill)
        until(lambda: _listens(host, int(port)))
        theirs = limits.strategies.FixedWindowRateLimiter(
            limits.storage.RedisStorage(f"redis://{host}:{port}")
        )
        rate = limits.RateLimitItemPerSecond(10**9)
        pool = stack.enter_context(aggregator(1e9, 1e9))
        agent = stack.enter_context(Agent(pool.address, pool="p", name="a", weight=1, privacy="none"))
        ours, base = (
            min(timeit.repeat(call, number=5000, repeat=5)) / 5000 * 1e6
            for call in (lambda: agent.acquire({"tokens": 1}), lambda: theirs.hit(rate, "key"))
        )
    return ours, base


def _listens(host: str, port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


async def _work(pool: str, vendor: str) -> None:
    async def call(agent: AsyncAgent, name: str, due: float, tokens: float) -> float:
        await asyncio.sleep(due - time.monotonic())
        await agent.acquire({"tokens": tokens})
        waited = time.monotonic() - due
        async with http.get(f"http://{vendor}/call", params={"team": name, "tokens": tokens}):
            return waited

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
        calls = {
            name: asyncio.gather(
                *(
                    call(agents[name], name, start + at, tokens)
                    for at, (tokens,) in zip(times, amounts, strict=True)
                )
            )
            for name, (times, amounts) in teams.items()
        }
        print(json.dumps({name: await waits for name, waits in calls.items()}), flush=True)


if __name__ == "__main__":
    asyncio.run(_work(*sys.argv[1:]))
