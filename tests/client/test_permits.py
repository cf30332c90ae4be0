"""Calls in a live quota pool."""

import asyncio
import math
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from prometheus_client import CollectorRegistry, generate_latest
from pytest import approx

from ldp_aimd import AsyncAgent, Error, Fleet, InputError, RefusedError
from ldp_aimd._gate.pool import Options
from tests.services.aggregator.raw import Raw, hello
from tests.support.pools import Pool
from tests.support.services import Metrics, Service, free_address, pool_file, until


def team(pool, name="a", weight=1, **options):
    return pool.agent(name, None, weight=weight, **options)


def scrape(registry):
    return Metrics(generate_latest(registry).decode())


def left(pool, resource):
    """What has not been paid out, in a pool that hardly refills."""
    return (
        1000 - pool.metric("paid_total", resource=resource) + pool.metric("returned_total", resource=resource)
    )


def test_a_call_takes_all_its_resources_or_none(slow_quota):
    with team(slow_quota) as agent:
        agent.acquire({"y": 1000}, timeout=30)
        with pytest.raises(TimeoutError, match="quota is used up"):
            agent.acquire({"x": 900, "y": 50}, timeout=0.3)
        assert agent.acquire({"x": 1000}, timeout=30).amounts == {"x": 1000}


def test_a_refund_reaches_other_teams_and_a_debt_is_paid_back_even_by_one_that_leaves(slow_quota):
    with team(slow_quota) as agent, team(slow_quota, "b") as other:
        agent.acquire({"x": 900}, timeout=30).settle({"x": 100})
        other.acquire({"x": 700}, timeout=30).settle({"x": 2000})
        with pytest.raises(TimeoutError):
            other.acquire({"x": 1}, timeout=0.1)
    until(lambda: left(slow_quota, "x") == approx(-1100, abs=0.01))


def test_a_resource_that_calls_only_settle_still_limits_them(slow_quota):
    with team(slow_quota) as agent:
        for _ in range(2):
            agent.acquire({"y": 100}, timeout=30).settle({"x": 700})
        with pytest.raises(TimeoutError, match=r"used up \(x in pool"):
            agent.acquire({"y": 100}, timeout=0.1)


def test_a_call_larger_than_the_burst_passes(quota):
    with team(quota) as agent:
        assert agent.acquire({"x": 1500}, timeout=30)


@pytest.mark.parametrize(
    "amounts",
    [{"x": -1}, {"x": math.nan}, {"x": math.inf}, {"x": "1"}, {"x": True}, {"x": 1, "z": 1}, [1], None],
)
def test_a_bad_amount_raises_and_takes_nothing(quota, amounts):
    with team(quota, registry=(registry := CollectorRegistry())) as agent:
        permit = agent.acquire({"x": 5}, timeout=30)
        for call in agent.acquire, agent.try_acquire, permit.settle:
            with pytest.raises(InputError, match="amounts"):
                call(amounts)
        permit.settle({"x": 2})
        with pytest.raises(InputError, match="settled already"):
            permit.settle({"x": 2})
        metrics = scrape(registry)
        assert (metrics("ldp_aimd_agent_taken_total"), metrics("ldp_aimd_agent_refunded_total")) == (5, 3)


def test_the_first_large_try_in_an_idle_pool_passes_and_a_later_one_gets_a_true_answer(slow_quota):
    with team(slow_quota) as agent:
        assert agent.try_acquire({"x": 900})
        assert agent.try_acquire({"x": 101}) is None
        assert agent.try_acquire({"x": 100})


def test_a_member_that_only_knows_steps_is_refused_with_the_cause(quota):
    with Raw(quota.address, hello("old", quota.name)) as member:
        code, details = member.ending()
    assert code == "FAILED_PRECONDITION"  # which version 0.2.0 raises as RefusedError
    assert "this is a quota pool" in details and "upgrade ldp-aimd to 0.3.0" in details


async def test_a_higher_priority_goes_first_and_a_cancelled_call_takes_nothing(slow_quota):
    async with team(slow_quota, kind=AsyncAgent) as agent:
        held = await agent.acquire({"x": 1000}, timeout=30)
        low, gone, high = (
            asyncio.create_task(agent.acquire({"x": 400}, priority=each)) for each in (0, 9, 5)
        )
        await asyncio.sleep(0)
        gone.cancel()
        await asyncio.wait([gone])
        held.settle({"x": 500})
        permit = await high
        assert not low.done()
        permit.settle({"x": 100})
        await low


async def test_a_call_that_is_cancelled_as_it_is_served_is_given_back(slow_quota):
    async with team(slow_quota, kind=AsyncAgent) as agent:
        held = await agent.acquire({"x": 1000}, timeout=30)
        call = asyncio.create_task(agent.acquire({"x": 900}))
        await asyncio.sleep(0)
        held.settle({"x": 0})
        call.cancel()
        await asyncio.wait([call])
        await agent.acquire({"x": 1000}, timeout=30)


def test_closing_an_agent_ends_its_callers_waits(slow_quota):
    with (
        ThreadPoolExecutor() as threads,
        team(slow_quota, registry=(registry := CollectorRegistry())) as agent,
    ):
        agent.acquire({"x": 1}, timeout=30)  # a larger call than the burst needs a full bucket
        call = threads.submit(agent.acquire, {"x": 5000})
        until(lambda: scrape(registry)("ldp_aimd_agent_waiting_calls"))
    with pytest.raises(Error, match="is closed"):
        call.result()
    until(lambda: left(slow_quota, "x") == approx(999))


def test_a_429_pauses_every_team_and_lowers_the_rate(quota):
    with team(quota) as agent, team(quota, "b") as other:
        other.wait_for_grant(30)
        agent.throttled(retry_after=50)
        until(lambda: not other.grant["x"])
        with pytest.raises(TimeoutError, match="429"):
            other.acquire({"x": 1}, timeout=0.5)
        assert quota.metric("quota_rate", resource="x") == approx(700)
        assert quota.metric("throttles_total") == 1


@pytest.mark.slow
def test_the_operator_says_who_may_throttle_and_how_far(tmp_path):
    extra = 'throttle = { floor = "90%", max_pause = "100ms" }\n'
    for name, may in ("a", "false"), ("b", "true"):
        (tmp_path / name).write_text(name)
        extra += f'[identities.{name}]\ntoken_file = "{name}"\npools = ["p"]\nmay_throttle = {may}\n'
    with Service("serve", pool_file(tmp_path, kind="quota", extra=extra), "--fresh") as service:
        for name, rate in ("a", 100), ("b", 90):
            with team(Pool(service, "p"), name, token_file=tmp_path / name) as agent:
                agent.throttled(3600)
                agent.acquire({"x": 20}, timeout=30)
            assert service.metrics()("ldp_aimd_quota_rate") == approx(rate, abs=1)


def test_in_shadow_every_call_passes_and_what_would_have_waited_is_counted(quota):
    with team(quota, shadow=True, registry=(registry := CollectorRegistry())) as agent:
        for _ in range(3):
            agent.acquire({"x": 500}).settle({"x": 480})
        assert agent.try_acquire({"x": 10_000})
        until(lambda: scrape(registry)("ldp_aimd_agent_calls_total") == 4)
        metrics = scrape(registry)
    assert [metrics("ldp_aimd_agent_calls_total", outcome=each) for each in ("immediate", "delayed")] == [
        2,
        1,
    ]
    assert metrics("ldp_aimd_agent_calls_total", outcome="refused") == metrics("ldp_aimd_agent_shadow") == 1
    assert metrics("ldp_aimd_agent_wait_seconds_sum") > 0.3


def test_without_an_aggregator_a_call_times_out_with_the_cause_unless_it_is_in_shadow(quota):
    with team(quota, via=free_address()) as agent, pytest.raises(TimeoutError, match="cannot reach"):
        assert agent.try_acquire({"x": 1}) is None
        agent.acquire({"x": 1}, timeout=0.05)
    with team(quota, via=free_address(), shadow=True) as agent:
        agent.acquire({"x": 1}).settle({"x": 2})
        agent.limiter("x").acquire(1)


def test_a_limiter_draws_on_the_pool_whatever_period_it_names(slow_quota):
    agent = team(slow_quota)
    limiter = agent.limiter("x", per="1ms")
    with agent:
        limiter.acquire(1000, timeout=30)
        assert not limiter.try_acquire(10)
        with pytest.raises(TimeoutError):
            limiter.acquire(10, timeout=0.2)


def test_a_fleets_agents_have_their_own_calls(slow_quota):
    with Fleet(slow_quota.address, pool=slow_quota.name, name="f") as fleet:
        fleet.add("a", weight=1, privacy="none")
        fleet.add("b", weight=1, resources=["y"], privacy="none")
        fleet.acquire("a", {"x": 600}, timeout=30)
        fleet.acquire("b", {"y": 600}, timeout=30)
        with pytest.raises(InputError, match="no resource"):
            fleet.try_acquire("b", {"x": 1})
        fleet.remove("a")
        until(lambda: left(slow_quota, "x") == approx(400))


def test_an_agent_that_is_added_to_an_idle_fleet_has_a_grant_without_news_from_the_pool(slow_quota):
    with Fleet(slow_quota.address, pool=slow_quota.name, name="f") as fleet:
        until(lambda: fleet.connected)
        fleet.add("a", weight=1, privacy="none")
        fleet.wait_for_grant(2)
        assert fleet.grant("a")["x"] == approx(1000)


def test_floors_given_as_percentages_must_fit(quota):
    with team(quota, min={"x": "60%"}), pytest.raises(RefusedError, match="minimums"):
        team(quota, "b", min={"x": "50%"}).start()


def test_a_rate_pool_says_how_it_is_used(pool):
    with team(pool) as agent, pytest.raises(InputError, match="limiter"):
        agent.acquire({"x": 1})


@pytest.mark.slow
def test_busy_teams_share_by_weight_on_m_bits_a_step(tmp_path):
    def work(agent, size):
        taken = []
        while not done:
            agent.acquire({"x": size, "y": 1}, timeout=30)
            taken.append(time.monotonic())
        return size * sum(start < when < end for when in taken)

    file = pool_file(
        tmp_path,
        10_000,
        kind="quota",
        step_interval="20ms",
        extra="resources.y = { capacity = 1000, burst = 1000 }",
    )
    with ExitStack() as stack:
        root = stack.enter_context(Service("serve", file, "--fresh"))
        agents = [stack.enter_context(team(Pool(root, "p"), *each)) for each in (("a", 3), ("b", 1))]
        threads, done = stack.enter_context(ThreadPoolExecutor(16)), False
        # Each team's waiting calls last it 0.3 s or more, so it stays busy even if its threads run late.
        calls = [
            [threads.submit(work, agent, size) for _ in range(8)]
            for agent, size in zip(agents, (400, 100), strict=True)
        ]
        try:
            until(lambda: root.metrics()("ldp_aimd_paid_total", resource="x") > 25_000)
            start = time.monotonic()
            until(lambda: root.metrics()("ldp_aimd_paid_total", resource="x") > 85_000)
        finally:
            end, done = time.monotonic(), True
        first, second = (sum(call.result() for call in each) for each in calls)
        metrics = root.metrics()
    assert first / (first + second) == approx(0.75, abs=0.02)
    assert metrics("ldp_aimd_broadcast_bits_total") == 2 * metrics("ldp_aimd_steps_total")


def test_a_job_that_exits_without_closing_its_agent_costs_only_what_it_took(slow_quota):
    job = (
        f"from ldp_aimd import Agent; agent = Agent({slow_quota.address!r}, pool={slow_quota.name!r}, "
        "name='job', weight=1, privacy='none').start(); agent.acquire({'x': 1}, timeout=30)"
    )
    for _ in range(2):  # the second run would be refused if the first still had the name
        subprocess.run([sys.executable, "-c", job], check=True)
    assert left(slow_quota, "x") == approx(998)


async def test_a_waiting_call_can_be_revised(slow_quota):
    async with team(slow_quota, kind=AsyncAgent) as agent:
        await agent.acquire({"x": 900}, timeout=30)
        revisions = iter([[{"x": 500}], [{"x": 50}], None])
        permit = await agent._gate.acquire_async({"x": 500}, Options(30, revise=lambda: next(revisions)))
        assert permit.amounts == {"x": 50}
