"""What embedding an agent costs its host."""

import os
import subprocess
import sys
import tempfile
import timeit
from statistics import median

import limits

from benchmarks.speed import pool, row
from ldp_aimd import Agent

CALLS = 100_000
FIRST_AGENT = "import ldp_aimd; ldp_aimd.Agent('localhost:1', pool='p', name='a', weight=1, privacy='none')"


def seconds(program: str, cache: str) -> float:
    """With bytecode, as after an install, whether or not this shell lets Python write any."""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": cache}
    code = f"import time; start = time.perf_counter(); {program}; print(time.perf_counter() - start)"
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def measure() -> None:
    theirs = limits.strategies.FixedWindowRateLimiter(limits.storage.MemoryStorage())
    rate = limits.RateLimitItemPerSecond(10**9)
    with (
        pool.aggregator(10**9, interval=0.1) as service,
        Agent(service.address, pool="p", name="a", cost="r1^2", min={"r1": 8e8}, privacy="none") as agent,
    ):
        agent.wait_for_grant(60)
        limiter = agent.limiter("r1", per="1s")
        limiter.acquire(timeout=60)
        assert limiter.try_acquire() and theirs.hit(rate, "key")
        ours, base = (
            min(timeit.repeat(call, number=CALLS, repeat=5)) / CALLS * 1e6
            for call in (lambda: limiter.try_acquire(), lambda: theirs.hit(rate, "key"))
        )
    row(
        "`limiter.try_acquire`",
        f"{ours:.2f} µs",
        f"{base:.2f} µs, `limits`' fixed window",
        f"{ours / base:.2f}",
        "0.5 or less",
    )
    with tempfile.TemporaryDirectory() as cache:
        rounds = [(seconds(FIRST_AGENT, cache), seconds("import grpc, numpy", cache)) for _ in range(31)]
    ours, base = (median(times) * 1e3 for times in zip(*rounds, strict=True))
    row(
        "`import ldp_aimd` and the first `Agent`",
        f"{ours:.0f} ms",
        f"{base:.0f} ms, `import grpc, numpy`",
        f"{median(one / other for one, other in rounds):.2f}",
        "1.5 or less",
    )
