"""Agents of a team, and calls in flight, in a live pool."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from prometheus_client import CollectorRegistry, generate_latest

import ldp_aimd
from ldp_aimd import Agent, AsyncAgent, Fleet, InputError, RefusedError
from tests.support.services import Service, until

POOLS = """
[pools.llm]
kind = "quota"
lease = "4s"
resources.tokens = { capacity = 100000, burst = 100000 }
resources.calls = { capacity = 4, in_flight = true }
teams = { search = { weight = 3 }, batch = {} }

[pools.open]
kind = "quota"
resources.calls = { capacity = 4, in_flight = true }

[pools.counted]
kind = "quota"
resources.tokens = { capacity = 100000, burst = 100000 }
resources.requests = { capacity = 3, per = "10m", burst = 3 }
resources.gpus = { capacity = 2, in_flight = true }

[pools.money]
kind = "quota"
resources.usd = { capacity = 10, resets = "day" }

[pools.supply]
kind = "supply"
resources.x = { capacity = 4 }
"""
ALL = {"calls": 4}


@pytest.fixture
def address(tmp_path):
    (file := tmp_path / "pools.toml").write_text(POOLS)
    with Service("serve", file, "--fresh") as service:
        yield service.address


def replica(address, team="search", kind=Agent, **options):
    return kind(address, pool="llm", team=team, **options)


def test_each_way_to_end_a_call_gives_its_slots_back_once(address):
    with replica(address) as agent, replica(address, "batch") as other:
        with pytest.raises(ZeroDivisionError), agent.acquire(ALL, timeout=30):
            with pytest.raises(TimeoutError):
                other.acquire({"calls": 1}, timeout=0.3)
            raise ZeroDivisionError
        other.acquire(ALL | {"tokens": 50}, timeout=30).settle({"tokens": 10})
        with agent.acquire(ALL | {"tokens": 50}, timeout=30) as permit:
            permit.release()
            held = agent.acquire(ALL, timeout=30)
            permit.settle({"tokens": 10, "calls": 0})
        for each in agent, other:
            with pytest.raises(TimeoutError):
                each.acquire({"calls": 1}, timeout=0.3)
        held.release()
        other.acquire(ALL, timeout=30)


def test_slots_are_kept_for_as_long_as_their_permit_lives(address):
    with replica(address, release_after="0.2s") as agent, replica(address, "batch") as other:
        permit = agent.acquire(ALL, timeout=30)
        with pytest.raises(TimeoutError):
            other.acquire({"calls": 1}, timeout=1.5)
        del permit
        other.acquire(ALL, timeout=30)


def test_a_permit_that_is_dropped_keeps_its_slots_for_the_stated_time(address, caplog):
    with replica(address, release_after="1s") as agent, replica(address, "batch") as other:
        began = time.monotonic()
        agent.acquire(ALL, timeout=30)
        with other.acquire(ALL, timeout=30):
            assert time.monotonic() - began >= 1
    assert "a permit was dropped without being released" in caplog.text


@pytest.mark.parametrize("worth", [{"weight": 1}, {"cost": "-log(1 + tokens)"}])
def test_a_call_takes_a_request_and_a_slot_unless_it_says_otherwise(address, worth):
    with Agent(address, pool="counted", name="a", privacy="none", **worth) as agent:
        permits = [agent.acquire({"tokens": 100}, timeout=30) for _ in range(2)]
        assert permits[0].amounts == {"tokens": 100, "requests": 1, "gpus": 1}
        assert agent.try_acquire({"tokens": 100}) is None
        agent.acquire({"tokens": 100, "gpus": 0}, timeout=30)
        permits[0].release()
        assert agent.try_acquire({}) is None
        assert agent.acquire({"requests": 0}, timeout=30).amounts == {"requests": 0, "gpus": 1}


def test_so_does_a_call_that_comes_before_the_pool_is_reached(tmp_path):
    (file := tmp_path / "pools.toml").write_text(POOLS)
    with Service("serve", file) as service, ThreadPoolExecutor(1) as threads:
        service.kill()
        with Agent(service.address, pool="counted", name="a", weight=1, privacy="none") as agent:
            call = threads.submit(agent.acquire, {"tokens": 1}, 60)
            service.start("--fresh")
            assert call.result().amounts == {"tokens": 1, "requests": 1, "gpus": 1}


def test_replicas_together_never_have_more_calls_in_flight_than_the_limit(address):
    running, peaks, lock = 0, [], threading.Lock()

    def call(agent):
        nonlocal running
        with agent.acquire({"calls": 1, "tokens": 10}, timeout=60):
            with lock:
                peaks.append(running := running + 1)
            time.sleep(0.2)
            with lock:
                running -= 1

    with ExitStack() as stack, ThreadPoolExecutor(12) as threads:
        agents = [stack.enter_context(replica(address, team)) for team in ("search", "search", "batch")]
        list(threads.map(call, agents * 12))
    assert max(peaks) == 4


async def test_an_async_replica_takes_and_releases_slots(address):
    async with replica(address, kind=AsyncAgent) as agent:
        for _ in range(2):
            with await agent.acquire(ALL, timeout=30) as permit:
                assert permit.amounts == ALL


def test_a_fleets_agents_share_slots_in_a_pool_without_teams(address):
    with Fleet(address, pool="open", name="f") as fleet:
        for name in "ab":
            fleet.add(name, weight=1, privacy="none")
        with fleet.acquire("a", ALL, timeout=30), pytest.raises(TimeoutError):
            fleet.acquire("b", {"calls": 1}, timeout=0.3)
        fleet.acquire("b", ALL, timeout=30)


def test_in_shadow_calls_that_have_ended_hold_no_slots(address):
    with replica(address, shadow=True) as agent, replica(address, "batch") as other:
        for permit in [agent.acquire({"calls": 1, "tokens": 5}) for _ in range(10)]:
            permit.release()
            permit.settle({"tokens": 1})
        until(lambda: not agent._session.stats.waiting)
        other.acquire(ALL, timeout=30)


def test_replicas_of_a_team_need_no_names(address):
    registry = CollectorRegistry()
    with replica(address, registry=registry), replica(address, registry=registry):
        assert generate_latest(registry).decode().count("\nldp_aimd_agent_connected{") == 2
    with pytest.raises(InputError, match="give a name that is unique in the pool, or a team"):
        Agent(address, pool="llm")


def test_an_unknown_team_is_refused(address):
    with pytest.raises(RefusedError, match=r'no team "serach".*"search"'):
        replica(address, "serach").start()


@pytest.mark.parametrize("own", [{"weight": 3}, {"cost": "-log(1 + tokens)"}, {"min": {"tokens": 5}}])
def test_a_member_of_a_team_can_have_no_share_of_its_own(address, own):
    with pytest.raises(RefusedError, match="set in the aggregator's pools file"):
        replica(address, **own)
    with replica(address) as agent, pytest.raises(ldp_aimd.Error):
        agent.update(**own)


def test_a_weight_is_refused_where_an_identity_gives_the_team(tmp_path):
    (token := tmp_path / "token").write_text("secret")
    (file := tmp_path / "pools.toml").write_text(
        POOLS + '[identities.search]\ntoken_file = "token"\npools = ["llm"]\n'
    )
    with Service("serve", file, "--fresh") as service:
        options = {"pool": "llm", "name": "a", "privacy": "none", "token_file": token}
        with pytest.raises(RefusedError, match="no weight, cost, min or privacy"):
            Agent(service.address, weight=3, **options).start()
        with Agent(service.address, weight=1, **options) as agent, pytest.raises(RefusedError):
            agent.update(weight=3)


@pytest.mark.parametrize("pool", ["open", "supply"])
def test_a_team_or_a_reserve_that_the_pool_lacks_is_refused(address, pool):
    with pytest.raises(RefusedError, match="the pool has no teams"):
        Agent(address, pool=pool, team="search").start()
    with pytest.raises(RefusedError, match="has no reserve for a; add one"):
        Agent(address, pool=pool, name="a", weight=1, privacy="none", on_expiry="reserved").start()


@pytest.mark.parametrize("bound", ["min", "max"])
def test_an_agents_own_bound_on_a_budget_is_refused(address, bound):
    settings = {"pool": "money", "name": "a", "weight": 1, "privacy": "none"}
    with pytest.raises(InputError, match=f"{bound}: usd is a budget"):
        Agent(address, **settings, **{bound: {"usd": 2}}).start()
    with Agent(address, **settings) as agent, pytest.raises(InputError, match="usd is a budget"):
        agent.update(**{bound: {"usd": 2}})


def test_slots_that_could_never_be_granted_or_released_are_an_error(address):
    with replica(address) as agent:
        agent.acquire({"calls": 1}, timeout=30)
        with pytest.raises(InputError, match="only 4 slots of calls"):
            agent.acquire({"calls": 5})
        with pytest.raises(InputError, match="a limiter cannot tell when a call ends"):
            agent.limiter("calls").acquire()
