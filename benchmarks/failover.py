"""What faults cost at default settings, with real processes and a real etcd. It takes about five minutes."""

import argparse
import contextlib
import itertools
import logging
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from ldp_aimd import Agent
from ldp_aimd._session.grants import clock
from tests.faults.callers import POOL, SLOTS, Callers, counted_fees
from tests.faults.candidates import Candidates
from tests.faults.journal import Journal
from tests.faults.waits import shared
from tests.support.proxy import Proxy
from tests.support.services import Service, until
from tests.support.stores import Etcd

_LEASE = 10.0
_POOLS = """
[pools.p]
kind = "supply"
resources.x.capacity = 100
reserved = { a.x = 30, b.x = 20 }

[pools.q]
kind = "quota"
resources.x = { capacity = 100, burst = 100 }
reserved = { a.x = 30 }
"""
_IDLE_MEMBER = """
import logging, sys, ldp_aimd
logging.disable()
with ldp_aimd.Agent(sys.argv[1], pool="calls", team="all"):
    sys.stdin.read()
"""


@contextlib.contextmanager
def _calls(addresses: str) -> Iterator[list[float]]:
    """When each call of a busy team was let through."""
    times: list[float] = []
    stop = threading.Event()

    def call(agent: Agent) -> None:
        while not stop.is_set():
            with contextlib.suppress(TimeoutError):
                agent.acquire({"x": 2}, timeout=1)
                times.append(clock())

    with Agent(addresses, pool="q", name="a", weight=1, privacy="none", on_expiry="reserved") as agent:
        (thread := threading.Thread(target=call, args=(agent,))).start()
        try:
            yield times
        finally:
            stop.set()
            thread.join()


def _standbys(folder: Path) -> None:
    (file := folder / "pools.toml").write_text(_POOLS)
    with Etcd(folder) as store, Candidates() as candidates, Journal(folder) as journal:
        addresses = candidates.start(store, file, count=3).addresses
        ways = {each: candidates.enter_context(Proxy(each.address)) for each in candidates.services}
        a = journal.agent(addresses, "a", on_expiry="reserved")
        b = journal.agent(",".join(way.address for way in ways.values()), "b", on_expiry="reserved")
        times = candidates.enter_context(_calls(addresses))

        def measure(title: str, event: Callable[[], object], names: str = "ab") -> None:
            shared(journal, "a", "b")
            since = clock()
            event()
            time.sleep(_LEASE)
            marks = [since, *(each for each in times if each > since), clock()]
            print(
                f"{title}: least grant {min(journal.least(name, since) for name in names) / 50:.0%}, "
                f"largest sum {journal.peak(since):.4f}%, "
                f"longest stall of calls {max(y - x for x, y in itertools.pairwise(marks)):.2f} s",
                flush=True,
            )

        def lasting(fault: Callable[[Service], contextlib.AbstractContextManager[None]]) -> None:
            with fault(candidates.leader()):
                time.sleep(1.2 * _LEASE)

        @contextlib.contextmanager
        def cut_off_from_b(leader: Service) -> Iterator[None]:
            ways[leader].swallow_up = ways[leader].swallow_down = True
            yield
            ways[leader].swallow_up = ways[leader].swallow_down = False

        for fault in candidates.killed, candidates.frozen, candidates.cut_off_from_the_store:
            measure(f"leader {fault.__name__.replace('_', ' ')}", lambda fault=fault: lasting(fault))
        measure("leader cut off from the other member", lambda: lasting(cut_off_from_b), names="a")
        measure("rolling restart of three aggregators", candidates.restart_in_turn)
        shared(journal, "a", "b")
        store.__exit__()
        for service in candidates.services:
            service.kill()
        sums, since = [], clock()
        while clock() < since + 5 * _LEASE:
            sums.append(a.grant["x"] + b.grant["x"])
            time.sleep(0.01)
        rate = 2 * sum(each > since + _LEASE for each in times) / (4 * _LEASE)
        print(
            f"everything away for five leases: grants {a.grant['x']:g} and {b.grant['x']:g} (reserves 30 "
            f"and 20), largest sum {max(sums):.4f}%, calls {rate:.1f} a second (reserve 30)",
            flush=True,
        )


def _slots(folder: Path) -> None:
    """A pool with slots and a budget. One member is idle, and so is the last to notice a frozen leader."""
    (file := folder / "pools.toml").write_text(POOL)
    with Etcd(folder) as store, Candidates() as candidates:
        addresses = candidates.start(store, file, count=3).addresses
        idle = [sys.executable, "-c", _IDLE_MEMBER, addresses]
        with Callers(addresses) as callers, subprocess.Popen(idle, stdin=subprocess.PIPE):
            for fault in [candidates.killed, candidates.frozen, candidates.cut_off_from_the_store] * 3:
                time.sleep(_LEASE / 2)
                with fault(candidates.leader()):
                    since = clock()
                    time.sleep(0.7 * _LEASE)
                    stall = callers.longest_stall(since)
                print(f"slots, {fault.__name__.replace('_', ' ')}: no call for {stall:.2f} s", flush=True)
        print(
            f"slots: at most {callers.peak} of {SLOTS} in use; {callers.fees:,} calls settled, and "
            f"{counted_fees(store):,.0f} counted"
        )


def _rollouts(folder: Path) -> None:
    (file := folder / "pools.toml").write_text('[pools.p]\nkind = "supply"\nresources.x.capacity = 100')
    with Service("serve", file, "--fresh") as root, Journal(folder) as journal:
        relays = [journal.enter_context(Service("serve", file, "--upstream", root.address)) for _ in range(2)]
        for name, order in zip("ab", (relays, relays[::-1]), strict=True):
            journal.agent(",".join(relay.address for relay in order), name)
        holder = journal.process(root.address, "c")
        shared(journal, "a", "b", "c")
        since = clock()
        for relay in relays:
            relay.terminate()
            relay.start("--upstream", root.address)
            time.sleep(1.2 * _LEASE)
        least = min(journal.least(name, since) for name in "abc") * 3 / 100
        print(f"rolling restart of two relays: least grant {least:.0%}, largest sum {journal.peak():.4f}%")
        with Agent(root.address, pool="p", name="c", weight=1, privacy="none", keep_trying=True) as successor:
            time.sleep(2)
            assert not any(successor.grant.values())
            holder.terminate()
            since = clock()
            until(lambda: any(successor.grant.values()), pause=0.001)
            print(f"same-name rollout: {clock() - since:.2f} s without a grant")


def main() -> None:
    parts = {"rollouts": _rollouts, "standbys": _standbys, "slots": _slots}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    logging.disable()
    for part in [parts[only]] if only else parts.values():
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder))


if __name__ == "__main__":
    main()
