"""Three processes share a server's hard quota through limiters, while one idles, bursts and dies.

The server refuses a request that would take any window of WINDOW seconds past ALLOWED. Two processes
want the whole quota throughout. The pool has the default step and lease.
"""

import argparse
import contextlib
import http.client
import random
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from pathlib import Path

from aiohttp import web

from ldp_aimd import Agent
from tests.support import vendor as vendors
from tests.support.services import Service, pool_file, until

CAPACITY = 10_000
WINDOW, BURST = 2.0, 0.1
LIGHTEST, HEAVIEST = 20, 100
CALLERS = 2
# The limiters' promise, with its one heavy request for each process, and one in transit for each caller.
ALLOWED = CAPACITY * (WINDOW + BURST) + 3 * (1 + CALLERS) * HEAVIEST


class Vendor(vendors.Vendor):
    """Counts weight over a sliding window, by its own clock, and knows nothing of the pool."""

    def __init__(self):
        super().__init__()
        self.peak, self._recent, self._sum = 0, deque(), 0

    def routes(self):
        return [web.get("/{name}/{weight}", self._call)]

    async def _call(self, request):
        now, weight = time.monotonic(), int(request.match_info["weight"])
        while self._recent and self._recent[0][0] <= now - WINDOW:
            self._sum -= self._recent.popleft()[1]
        if self._sum + weight > ALLOWED:
            self.refused += 1
            return web.Response(status=429)
        self._recent.append((now, weight))
        self._sum += weight
        self.peak = max(self.peak, self._sum)
        self.served.append((now, request.match_info["name"], {"tokens": weight}))
        return web.Response()


@contextlib.contextmanager
def worker(name, aggregator, vendor):
    """A process that is idle until `set_busy`."""
    command = [sys.executable, "-m", "benchmarks.quota", "--worker", name, aggregator, vendor]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, bufsize=0, cwd=Path(__file__).parents[1]
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def set_busy(process, busy):
    process.stdin.write(b"busy\n" if busy else b"idle\n")


def _work(name, aggregator, vendor):
    busy = threading.Event()

    def call(seed):
        connection, weights = http.client.HTTPConnection(vendor), random.Random(seed)
        while busy.wait():
            limiter.acquire(weight := weights.randint(LIGHTEST, HEAVIEST))
            connection.request("GET", f"/{name}/{weight}")
            connection.getresponse().read()

    with Agent(aggregator, pool="p", name=name, cost="-log(x)", privacy="none") as agent:
        limiter = agent.limiter("x", per="1s", burst=BURST, auto_max=True)
        for index in range(CALLERS):
            threading.Thread(target=call, args=[f"{name}{index}"], daemon=True).start()
        for line in sys.stdin:
            (busy.set if line == "busy\n" else busy.clear)()


def measure(seconds):
    with contextlib.ExitStack() as stack:
        file = pool_file(
            stack.enter_context(tempfile.TemporaryDirectory()), CAPACITY, lease="10s", step_interval="100ms"
        )
        pool = stack.enter_context(Service("serve", file, "--fresh"))
        vendor = stack.enter_context(Vendor())
        a, b, c = (stack.enter_context(worker(name, pool.address, vendor.address)) for name in "abc")
        until(lambda: pool.metrics()("ldp_aimd_agents") == 3)
        set_busy(a, True)
        set_busy(b, True)
        phases = [
            ("start", 10, lambda: None),
            ("c is idle", seconds, lambda: None),
            ("c bursts", seconds, lambda: set_busy(c, True)),
            ("c is idle again", seconds, lambda: set_busy(c, False)),
            ("c bursts again", seconds, lambda: set_busy(c, True)),
            ("c is killed", seconds, c.kill),
        ]
        marks = [time.monotonic()]
        for phase, length, begin in phases:
            begin()
            time.sleep(length)
            marks.append(time.monotonic())
            _report(phase, vendor, marks[-2], marks[-1])
        _report("all but the start", vendor, marks[1], marks[-1])
        _report("all", vendor, marks[0], marks[-1])
    print(f"refused: {vendor.refused} of {len(vendor.served) + vendor.refused} requests")
    print(f"fullest {WINDOW:g} s window: {vendor.peak:,} of the {ALLOWED:,.0f} allowed")


def _report(phase, vendor, start, end):
    used, quota = vendor.used(start, end), CAPACITY * (end - start)
    each = "  ".join(f"{name} {used[name] / quota:5.1%}" for name in "abc")
    print(
        f"{phase:18} {end - start:4.0f} s  {used.total() / quota:6.1%} of the quota used   {each}", flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=30, help="the length of each phase")
    parser.add_argument("--worker", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        _work(*options.worker)
    else:
        measure(options.seconds)
