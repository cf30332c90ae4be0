"""Busy callers in a live quota pool with slots and a budget, and their own record of what they have used."""

import contextlib
import itertools
import random
import threading
import time
from base64 import b64decode, b64encode

from ldp_aimd import Agent
from ldp_aimd._session.grants import clock
from ldp_aimd_services.aggregator.state_format import KEY, decode
from tests.support.services import until

SLOTS = 4
# No call reserves a fee, and a team without a cap is not written ahead. So a crash forfeits none of the
# team's fees, and their count is exact if each settlement counts once.
POOL = f"""
[pools.calls]
kind = "quota"
resources.tokens = {{ capacity = 10000, burst = 10000 }}
resources.slots = {{ capacity = {SLOTS}, in_flight = true }}
resources.usd = {{ capacity = 10000, resets = "month" }}
resources.fee = {{ capacity = 1e9, resets = "month" }}
teams.all = {{}}
"""


def stored(etcd):
    """Return the store's count of each budget."""
    [entry] = etcd.call("kv/range", key=b64encode(f"ldp-aimd/{KEY}".encode()).decode())["kvs"]
    return decode(b64decode(entry["value"]).decode())[0]["calls"].calendars


def counted_fees(etcd):
    return round(stored(etcd)["fee"].teams["all"], 6)


class Callers(contextlib.ExitStack):
    """Two agents, with more callers than there are slots."""

    def __init__(self, addresses):
        super().__init__()
        self.times, self.fees, self.usd, self.peak = [], 0, 0.0, 0
        self._in_flight, self._lock, self._stop = 0, threading.Lock(), threading.Event()
        for name in "ab":
            agent = self.enter_context(Agent(addresses, pool="calls", name=name, team="all"))
            for _ in range(SLOTS):
                (thread := threading.Thread(target=self._call, args=(agent,))).start()
                self.callback(thread.join)
                self.callback(self._stop.set)

    def go_on(self):
        count = len(self.times)
        until(lambda: len(self.times) > count + 10 * SLOTS, what="calls go on")

    def longest_stall(self, since):
        marks = [since, *(each for each in self.times if each > since), clock()]
        return max(later - earlier for earlier, later in itertools.pairwise(marks))

    def _call(self, agent):
        while not self._stop.is_set():
            with contextlib.suppress(TimeoutError):
                permit = agent.acquire({"tokens": 10, "slots": 1, "usd": 1}, timeout=1)
                with self._lock:
                    self._in_flight += 1
                    self.peak = max(self.peak, self._in_flight)
                    self.times.append(clock())
                time.sleep(random.uniform(0, 0.1))
                with self._lock:
                    self._in_flight, self.fees, self.usd = self._in_flight - 1, self.fees + 1, self.usd + 0.25
                permit.settle({"usd": 0.25, "fee": 1})
