import asyncio
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ldp_aimd import AsyncAgent, Error, InputError
from tests.support.pools import Pool, settles, wanting
from tests.support.proxy import Proxy
from tests.support.services import Service, pool_file, until

FOREVER = 1e9  # a weight that no test's grant ever pays for


def is_queued(limiter):
    """Nothing, not even a weight of 0, gets past a caller that waits."""
    return not limiter.try_acquire(0)


@pytest.mark.slow
def test_acquire_waits_for_the_first_grant_and_for_more_than_one_burst(pool):
    began = time.monotonic()
    with pool.agent(max={"x": 400}) as agent:
        agent.limiter("x").acquire(500)
    assert time.monotonic() - began >= 500 / 400


@pytest.mark.slow
def test_threads_together_get_no_more_than_the_grant(pool):
    def call(index):
        taken = 0
        for _ in range(20):
            agent.limiter("x").acquire(1 + index)
            taken += 1 + index + agent.limiter("x").try_acquire()
        return taken

    began = time.monotonic()
    with pool.agent(max={"x": 400}) as agent, ThreadPoolExecutor(6) as threads:
        taken = sum(threads.map(call, range(6)))
    assert 420 <= taken <= 400 * (time.monotonic() - began)


def test_a_limiter_that_is_asked_for_late_is_not_empty(pool):
    with pool.agent(cost=f"{wanting(400)} + (4 - y)^2") as agent:
        agent.limiter("y").acquire(2)
        assert agent.limiter("x").try_acquire(1)


def test_per_names_the_period_of_the_grant(tmp_path):
    with (
        Service("serve", pool_file(tmp_path), "--fresh") as service,
        Pool(service, "p").agent(max={"x": 60}) as agent,
    ):
        limiter = agent.limiter("x", per="1d")
        settles(agent, 60)
        with pytest.raises(TimeoutError, match="waiting for 1 of x, with a grant of 60 per 86400 s"):
            limiter.acquire(timeout=0.2)


def test_light_callers_do_not_starve_a_heavy_one(pool):
    done = threading.Event()

    def nibble():
        while not done.is_set():
            limiter.acquire()
            limiter.try_acquire()

    with pool.agent() as agent, ThreadPoolExecutor(3) as threads:
        limiter = agent.limiter("x", burst="50ms")
        nibblers = [threads.submit(nibble) for _ in range(3)]
        try:
            settles(agent, 400)
            limiter.acquire(200, timeout=60)
        finally:
            done.set()
    assert [nibbler.result() for nibbler in nibblers] == [None] * 3


def test_try_acquire_in_time_gets_more_than_one_burst(pool):
    with pool.agent() as agent:
        until(lambda: agent.limiter("x", burst="10ms").try_acquire(100))
        assert not agent.limiter("x").try_acquire(FOREVER)


@pytest.mark.slow
def test_a_caller_that_times_out_makes_way(pool):
    with pool.agent() as agent, ThreadPoolExecutor() as threads:
        limiter = agent.limiter("x")
        settles(agent, 400)
        heavy = threads.submit(limiter.acquire, FOREVER, 1.0)
        until(lambda: is_queued(limiter) or heavy.done())
        limiter.acquire(1)
        assert isinstance(heavy.exception(), TimeoutError)


@pytest.mark.slow
def test_a_falling_grant_takes_the_saved_burst_with_it(pool):
    with pool.agent(cost=f"{wanting(400)} + (4 - y)^2") as agent:
        limiter = agent.limiter("x", burst="10s")
        settles(agent, 400)
        agent.limiter("y").acquire(4)  # meanwhile hundreds of x build up
        agent.update(max={"x": 1})
        until(lambda: agent.grant["x"] == 1)
        began = time.monotonic()
        taken = sum(limiter.try_acquire() for _ in range(500))
        assert 10 <= taken <= 11 + time.monotonic() - began


@pytest.mark.slow
def test_nothing_passes_once_the_lease_has_lapsed(short_pool):
    with Proxy(short_pool.address) as proxy, short_pool.agent(via=proxy.address) as agent:
        limiter = agent.limiter("x")
        limiter.acquire()
        proxy.swallow_down = True
        until(lambda: agent.valid_for == 0)
        assert not limiter.try_acquire(1e-9)
        with pytest.raises(TimeoutError, match="has no grant"):
            limiter.acquire(timeout=0)


def test_a_limiter_needs_no_network_while_the_lease_lasts(pool):
    with Proxy(pool.address) as proxy, pool.agent(via=proxy.address) as agent:
        settles(agent, 400)
        proxy.swallow_up = proxy.swallow_down = True
        agent.limiter("x").acquire(100, timeout=60)
        proxy.swallow_up = proxy.swallow_down = False
        proxy.drop_connections()


def test_closing_ends_every_wait(pool):
    with ThreadPoolExecutor() as threads:
        with pool.agent() as agent:
            settles(agent, 400)
            waits = [threads.submit(agent.limiter("x").acquire, FOREVER) for _ in range(3)]
            until(lambda: is_queued(agent.limiter("x")))
        assert all("is closed" in str(wait.exception()) for wait in waits)


def test_a_resource_has_one_limiter(pool):
    agent = pool.agent()
    assert agent.limiter("x", per="1m") is agent.limiter("x") is agent.limiter("x", per=60, auto_max=False)
    with pytest.raises(InputError, match="already has per=60"):
        agent.limiter("x", per=1)


def test_misuse_is_named(pool):
    agent = pool.agent()
    with pytest.raises(InputError, match='does not name "y"'):
        agent.limiter("y")
    with pytest.raises(InputError, match=r"burst: .* not a positive duration"):
        agent.limiter("x", burst=0)
    for weight in -1, math.nan, math.inf:
        with pytest.raises(InputError, match="weight"):
            agent.limiter("x").try_acquire(weight)
    with pytest.raises(Error, match="has not been started"):
        agent.limiter("x").acquire()


async def test_tasks_are_served_in_turn_and_a_cancelled_one_makes_way(pool):
    order = []

    async def call(weight):
        await limiter.acquire(weight)
        order.append(weight)

    async with pool.agent(kind=AsyncAgent) as agent:
        limiter = agent.limiter("x", burst="100ms")
        stuck, *others = (asyncio.create_task(call(weight)) for weight in (FOREVER, 100, 1, 30))
        await asyncio.sleep(0)
        with pytest.raises(TimeoutError):
            await limiter.acquire(timeout=0.1)
        assert order == []
        stuck.cancel()
        await asyncio.gather(*others)
    assert order == [100, 1, 30]


@pytest.mark.slow
def test_an_idle_service_frees_its_share_and_gets_it_back(pool):
    with pool.agent("busy", "-log(x)") as busy, pool.agent("idle", "-log(x)") as idle:
        limiter = idle.limiter("x", auto_max=True)
        until(lambda: 0 < idle.grant["x"] <= 5 and busy.grant["x"] > 980)
        until(lambda: not all(limiter.try_acquire(1) for _ in range(2000)) and idle.grant["x"] > 450)


@pytest.mark.slow
def test_auto_max_keeps_within_the_users_own_bounds(pool):
    def pressed(share):
        until(lambda: not limiter.try_acquire(FOREVER) and agent.grant["x"] == share, what=share)

    with pool.agent(cost="-log(x)", min={"x": 50}, max={"x": 300}) as agent:
        limiter = agent.limiter("x", auto_max=True)
        until(lambda: agent.grant["x"] == 300)
        until(lambda: agent.grant["x"] == 50)
        agent.update(min={"x": 80})  # above the ceiling, and within the user's max
        until(lambda: agent.grant["x"] == 80)
        pressed(300)
        agent.update(max={"x": 600})
        pressed(600)
        agent.update(max={"x": 200})
        pressed(200)
