"""A month's limit on real processes and a real store, while the leader is killed again and again."""

import contextlib
import multiprocessing
import os
import random
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from tests.support.services import Metrics, free_address, get, until
from tests.support.stores import Etcd, Kubernetes
from tests.support.traffic import Traffic, teams_file

LIMIT, CAP, RESERVED = 5000, 1000, 0.5
STORES = {"SQLite": None, "etcd": Etcd, "Kubernetes": Kubernetes}


def _serve(arguments, environment, log):
    from ldp_aimd_services.cli import main

    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)
    sys.argv = ["ldp-aimd", "serve", *map(str, arguments)]
    main()


class _Aggregator:
    """`ldp-aimd serve`, forked from a process that has done its imports, so that it restarts quickly."""

    def __init__(self, file, flags, environment):
        self.address, self._http = free_address(), free_address()
        arguments = [file, "--listen", self.address, "--http", self._http, "--insecure", *flags]
        self._arguments = arguments, environment, file.with_suffix(".log")
        self.start()

    def start(self):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "ldp_aimd_services.aggregator.server"])
        self._process = context.Process(target=_serve, args=self._arguments)
        self._process.start()

    def kill(self):
        self._process.kill()
        self._process.join()

    def spent(self):
        """Return what it takes to have been spent, in a list that is empty unless it leads."""
        left = Metrics(get(f"http://{self._http}/metrics")[1])("ldp_aimd_limit_left")
        return [] if left is None else [LIMIT - left]


def killed(store, kills=100, seed=1):
    """Return the fractions of the limit and of a cap that were used, and each kill's forfeit."""
    rng = random.Random(seed)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        resources = {"usd": f'capacity = {LIMIT}, resets = "month"'}
        file = teams_file(folder, resources, f"a = {{ max = {{ usd = {CAP} }} }}\nb = {{}}\nc = {{}}")
        flags, environment = ["--store", folder / "state.db"], {}
        if kind := STORES[store]:
            server = stack.enter_context(kind(folder))
            election, environment = server.via(server.address)
            flags = ["--election", f"{election}{'&' if '?' in election else '?'}lease=2s"]
        aggregators = [_Aggregator(file, flags, environment) for _ in range(2 if kind else 1)]
        for each in aggregators:
            stack.callback(each.kill)
        traffic = stack.enter_context(Traffic())
        for team in "abc":
            traffic.replica(
                ",".join(each.address for each in aggregators),
                team,
                {"usd": RESERVED},
                callers=3,
                seconds=lambda: rng.uniform(0, 0.08),
                used=lambda: {"usd": rng.uniform(0.1, 1) * RESERVED},
            )

        def leader():
            """Return the leader, and how far its count is above the callers'."""
            for each in aggregators:
                if spent := each.spent():
                    return each, spent[0] - traffic.used("usd").total()

        gaps = []
        for _ in range(kills):
            calls = len(traffic.served) + rng.randint(10, 80)
            until(lambda calls=calls: len(traffic.served) > calls or traffic.errors, 120, "calls go on")
            assert not traffic.errors, f"the limit ran out after only {len(gaps)} kills: {traffic.errors[0]}"
            victim, gap = until(leader, 120, pause=0.1)
            gaps.append(gap)
            time.sleep(rng.uniform(0, 0.05))
            victim.kill()
            victim.start()
            until(leader, 120, pause=0.1)
        gaps.append(until(leader, 120)[1])
        until(lambda: len(traffic.errors) == 9, 600, "the limit is spent")
        assert {type(error).__name__ for error in traffic.errors} == {"ExhaustedError"}
        used = traffic.used("usd")
        forfeits = [(after - before) / LIMIT for before, after in pairwise(gaps)]
        return used.total() / LIMIT, used["a"] / CAP, forfeits
