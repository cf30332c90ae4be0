"""Teams on a real aggregator, with their replicas in this process unless they have to be killed."""

import asyncio
import contextlib
import random
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter

from tests.support.services import Service, free_address, until
from tests.support.traffic import Traffic, teams_file
from tests.support.vendor import Vendor

RATE = 10_000
TOKENS = {"tokens": f"capacity = {RATE}, burst = {RATE}"}
# A replica that reserves much, calls the vendor and settles. It prints each use once it has settled it.
REPLICA = """
import http.client, random, select, sys, time
from ldp_aimd import Agent
address, vendor, team = sys.argv[1:]
connection = http.client.HTTPConnection(vendor)
with Agent(address, pool="p", team=team) as agent:
    while not select.select([sys.stdin], [], [], 0)[0]:
        with agent.acquire({"tokens": 1000}) as permit:
            used = random.randint(10, 300)
            connection.request("GET", f"/call?team={team}&tokens={used}")
            connection.getresponse().read()
            permit.settle({"tokens": used})
"""


@contextlib.contextmanager
def _pool(resources, teams):
    with (
        tempfile.TemporaryDirectory() as folder,
        Service("serve", teams_file(folder, resources, teams), "--fresh") as pool,
    ):
        yield pool


@contextlib.contextmanager
def _far(target, round_trip):
    """Yield the address of a proxy that delays each direction by half of the round trip."""
    address, loop, writers = free_address(), asyncio.new_event_loop(), []

    async def pump(reader, writer):
        writers.append(writer)
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                loop.call_later(round_trip / 2, writer.write, data)
        loop.call_later(round_trip / 2, writer.close)

    async def accept(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*target.split(":"))
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    async def close():
        server.close()
        for writer in writers:
            writer.close()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    server = loop.run_until_complete(asyncio.start_server(accept, *address.split(":")))
    (thread := threading.Thread(target=loop.run_forever)).start()
    try:
        yield address
    finally:
        asyncio.run_coroutine_threadsafe(close(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def shares(far_team=None, seconds=20):
    """Return the fractions of the quota that teams of 1, 5 and 20 replicas with weights 3:1:1 get."""
    with (
        _pool(TOKENS, "a = { weight = 3 }\nb = {}\nc = {}") as pool,
        _far(pool.address, 0.25) as far,
        Traffic() as traffic,
    ):
        for team, replicas in ("a", 1), ("b", 5), ("c", 20):
            for _ in range(replicas):
                address = far if team == far_team else pool.address
                traffic.replica(address, team, {"tokens": 100}, callers=max(60 // replicas, 4))
        time.sleep(4)
        rates = traffic.rates("tokens", seconds)
    return [rates.get(team, 0.0) / RATE for team in "abc"]


def usage(restarts=8, kills=0):
    """Return each team's counter over the vendor's count, and the seconds of traffic that it lacks."""
    with _pool(TOKENS, "a = {}\nb = {}") as pool, Vendor(tokens=(1e9, 1e9)) as vendor:

        def start(team):
            command = [sys.executable, "-c", REPLICA, pool.address, vendor.address, team]
            return subprocess.Popen(command, stdin=subprocess.PIPE)

        replicas = {team: start(team) for team in "ab"}
        try:
            for turn in range(restarts + kills):
                team = "ab"[turn % 2]
                goal = vendor.used()[team] + random.uniform(1, 2) * RATE
                until(lambda team=team, goal=goal: vendor.used()[team] > goal)
                if turn >= restarts:
                    replicas[team].kill()
                replicas[team].communicate()
                replicas[team] = start(team)
        finally:
            for replica in replicas.values():
                replica.communicate()
        metrics = pool.metrics()
        counted = Counter({team: metrics("ldp_aimd_team_used_total", team=team) for team in "ab"})
    return [counted[team] / vendor.used()[team] for team in "ab"], (vendor.used() - counted).total() / RATE


def outage(seconds=60):
    """Return the fractions of the quota that are used before and during an outage."""
    with _pool(TOKENS, "a = { weight = 3 }\nb = {}") as pool, Traffic() as traffic:
        for team in "aabbb":
            traffic.replica(pool.address, team, {"tokens": 100}, on_expiry="hold")
        time.sleep(15)
        before = traffic.rates("tokens", 10)
        pool.kill()
        during = traffic.rates("tokens", seconds)
    return sum(before.values()) / RATE, sum(during.values()) / RATE
