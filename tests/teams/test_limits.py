"""Limits that reset, slow buckets and calls in flight, on a real aggregator with a real store."""

import contextlib
import sqlite3
import sys
from datetime import datetime

import pytest

from ldp_aimd import Agent, ExhaustedError
from ldp_aimd_services.aggregator.state_format import KEY, decode
from ldp_aimd_services.store.sqlite import SqliteStore
from tests.support import services
from tests.support.services import Service, cli, free_address, until
from tests.support.stores import Etcd, Kubernetes
from tests.support.traffic import Traffic, teams_file

pytestmark = pytest.mark.slow

MONTHLY = {"usd": 'capacity = 100, resets = "month"'}
# The aggregator, with a wall clock that stands at the time in a file.
SHIFTED = """
import pathlib, sys
from ldp_aimd_services.cli import main
from ldp_aimd_services.config.periods import SystemClock
file = pathlib.Path(sys.argv.pop(1))
SystemClock.time = lambda *_: float(file.read_text())
main()
"""


def spend(pool, calls, amount=1, team="a", timeout=30):
    """Return how many of so many calls pass, before one is refused for good."""
    who = {"team": team} if team else {"name": "job", "weight": 1, "privacy": "none"}
    with Agent(pool.address, pool="p", **who) as agent:
        for done in range(calls):
            try:
                agent.acquire({"usd": amount}, timeout=timeout)
            except ExhaustedError:
                return done
    return calls


def left(pool):
    return until(lambda: [found] if (found := pool.metrics()("ldp_aimd_limit_left")) is not None else None)[0]


@pytest.fixture
def store(tmp_path):
    return "--store", tmp_path / "state.db"


@pytest.fixture
def set_clock(tmp_path, monkeypatch):
    def set_clock(text):
        (tmp_path / "next").write_text(str(datetime.fromisoformat(text).timestamp()))
        (tmp_path / "next").replace(tmp_path / "clock")

    monkeypatch.setattr(services, "COMMAND", [sys.executable, "-c", SHIFTED, tmp_path / "clock"])
    set_clock("2026-03-15T12:00Z")
    return set_clock


@pytest.mark.parametrize("team", ["a", ""])
def test_spending_outlasts_a_restart_a_kill_and_fresh(tmp_path, store, set_clock, team):
    with Service("serve", teams_file(tmp_path, MONTHLY, team and "a = {}"), *store) as pool:
        assert spend(pool, 5, team=team) == 5
        assert pool.terminate() == 0
        pool.start(*store)
        assert left(pool) == pytest.approx(95)
        assert spend(pool, 5, team=team) == 5
        pool.kill()
        pool.start(*store)
        assert 89 <= (rest := left(pool)) <= 90 + 1e-6
        assert spend(pool, 200, team=team) == int(rest)
        pool.kill()
        pool.start(*store, "--fresh")
        assert left(pool) < 1 and spend(pool, 1, team=team) == 0


def test_a_slow_buckets_level_outlasts_a_restart_and_fresh(tmp_path, store):
    def level():
        return pool.metrics()("ldp_aimd_quota_available")

    file = teams_file(tmp_path, {"usd": 'capacity = 100, per = "1d", burst = 100'}, "", 'lease = "2s"')
    with Service("serve", file, *store, "--fresh") as pool:
        assert spend(pool, 5, team="") == 5
        for stop, least in (pool.terminate, 95), (pool.kill, 94):
            stop()
            pool.start(*store)
            until(lambda least=least: least <= level() < 95.2)
        assert spend(pool, 94, team="") == 94
        pool.kill()
        pool.start(*store, "--fresh")
        assert level() < 1.2


def test_a_spent_cap_refuses_at_once_says_when_it_resets_and_spares_other_teams(tmp_path, store, set_clock):
    file = teams_file(tmp_path, MONTHLY, "a = { max = { usd = 10 } }\nb = {}")
    with Service("serve", file, *store, "--fresh") as pool, Agent(pool.address, pool="p", team="a") as agent:
        with pytest.raises(ExhaustedError):
            agent.acquire({"usd": 11})
        assert spend(pool, 20) == 10
        with pytest.raises(ExhaustedError) as caught:
            agent.acquire({"usd": 1})
        assert caught.value.retry_after == pytest.approx(16.5 * 86400, abs=120)
        assert agent.try_acquire({"usd": 1}) is None and spend(pool, 200, team="b") == 90
        teams_file(
            tmp_path, {"usd": 'capacity = 105, resets = "month"'}, "a = { max = { usd = 12 } }\nb = {}"
        )
        until(lambda: "reloaded" in pool.log)
        assert (spend(pool, 20), spend(pool, 20, team="b")) == (2, 3)


@pytest.mark.parametrize(
    ("period", "before", "turn"),
    [
        ("day", "2026-03-29T21:59:59Z", "2026-03-29T22:00Z"),  # the day on which summer time starts
        ("week", "2026-10-25T22:59:59Z", "2026-10-25T23:00Z"),  # and the week in which it ends
        ("month", "2026-03-31T21:59:59Z", "2026-03-31T22:00Z"),
    ],
)
def test_a_limit_resets_once_at_local_midnight(tmp_path, store, set_clock, period, before, turn):
    file = teams_file(
        tmp_path, {"usd": f'capacity = 10, resets = "{period}"'}, extra='timezone = "Europe/Berlin"'
    )
    set_clock(before)
    with Service("serve", file, *store, "--fresh") as pool:
        assert spend(pool, 20) == 10
        set_clock(turn)
        assert spend(pool, 20) == 10
        for time_, restart in (before, False), (turn, False), (before, True), (turn, False):
            set_clock(time_)
            if restart:
                pool.kill()
                pool.start(*store)
            assert spend(pool, 1) == 0


@pytest.mark.parametrize(
    ("record", "cause"), [("{}", "is damaged"), ('{"format":"ldp-aimd-state","version":9}', "version 9")]
)
async def test_a_damaged_or_newer_record_stops_the_start_and_is_left_as_it_is(tmp_path, store, record, cause):
    database = SqliteStore(store[1])
    await database.write(KEY, record, None)
    await database.close()
    before = store[1].read_bytes()
    done = cli(
        "serve", teams_file(tmp_path, MONTHLY), *store, "--listen", free_address(), "--http", free_address()
    )
    assert done.returncode == 2 and cause in done.stderr and str(store[1]) in done.stderr
    assert store[1].read_bytes() == before


def test_nothing_is_granted_past_the_last_write_while_the_store_fails(tmp_path, store):
    with Service("serve", teams_file(tmp_path, MONTHLY), *store, "--fresh") as pool, Traffic() as traffic:
        traffic.replica(pool.address, "a", {"usd": 0.01}, callers=1, pause=0.002)
        until(lambda: len(traffic.served) > 100)
        with contextlib.closing(sqlite3.connect(store[1], isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            written = decode(other.execute("SELECT value FROM records").fetchone()[0])[0]["p"].calendars[
                "usd"
            ]
            until(lambda: pool.metrics()("ldp_aimd_store_ok") == 0)
            assert traffic.used("usd")["a"] <= written.spent + 1e-6
            assert "locked" in cli("status", "--http", pool.http).stdout
        until(lambda: traffic.used("usd")["a"] > written.spent + 1)
        assert not traffic.errors


def test_two_aggregators_on_one_store_do_not_overspend_it(tmp_path, store):
    file = teams_file(tmp_path, MONTHLY)
    with Service("serve", file, *store) as one, Service("serve", file, *store) as other, Traffic() as traffic:
        for pool in one, other:
            traffic.replica(pool.address, "a", {"usd": 0.5}, callers=1)
        until(lambda: len(traffic.errors) == 2)
        assert (
            50 < traffic.used("usd")["a"] <= 100 and "another aggregator has written" in one.log + other.log
        )


@pytest.mark.parametrize("kind", [Etcd, Kubernetes])
def test_the_next_leader_goes_on_from_the_elections_store(tmp_path, kind):
    file = teams_file(tmp_path, MONTHLY, "a = { max = { usd = 40 } }")
    with kind(tmp_path) as server:
        election, environment = server.via(server.address)
        with Service("serve", file, "--election", election, env=environment) as first:
            assert spend(first, 30) == 30
            with Service("serve", file, "--election", election, env=environment) as second:
                first.kill()
                assert spend(second, 30) in (9, 10)


def test_all_slots_are_used_beside_idle_teams_and_never_one_more(tmp_path):
    file = teams_file(
        tmp_path, {"calls": "capacity = 32, in_flight = true"}, "\n".join(f"{t} = {{}}" for t in "abcdefgh")
    )
    with Service("serve", file, "--fresh") as pool, Traffic() as traffic:
        for team in "bcdefgh":
            traffic.replica(pool.address, team, {"calls": 1}, callers=0)
        traffic.replica(pool.address, "a", {"calls": 1}, callers=50, seconds=1)
        until(lambda: traffic.in_flight["a"] == 32)
        traffic.replica(pool.address, "b", {"calls": 1}, callers=50, seconds=0.25)
        until(lambda: traffic.in_flight["b"] >= 15 and len(traffic.served) > 400)
        assert traffic.peak == 32
