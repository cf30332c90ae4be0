import asyncio
import math
import threading

import pytest
from prometheus_client import CollectorRegistry, Counter, generate_latest

from ldp_aimd import Agent, AsyncAgent, Budget, CostError, Error, InputError, RefusedError
from tests.support.pools import near, settles, wanting
from tests.support.proxy import Proxy
from tests.support.services import Metrics, free_address, until


def test_an_agent_holds_a_grant_from_its_first_answer_until_it_closes(pool):
    agent = pool.agent()
    assert (agent.grant, agent.valid_for, agent.connected) == ({"x": 0}, 0, False)
    with agent:
        assert agent.wait_for_grant(60)["x"] > 0
        settles(agent, 400)
        assert agent.connected and 0 < agent.valid_for <= 120
    assert (agent.grant, agent.valid_for, agent.connected) == ({"x": 0}, 0, False)
    until(lambda: pool.metric("agents") == 0)


def test_a_wait_that_fails_says_why(pool):
    agent = pool.agent(via=free_address())
    with pytest.raises(Error, match="has not been started"):
        agent.wait_for_grant()
    with agent, pytest.raises(TimeoutError, match="cannot reach the aggregator"):
        agent.wait_for_grant(0.05)
    with pytest.raises(Error, match="is closed"):
        agent.wait_for_grant()
    with pytest.raises(Error, match="only once"):
        agent.start()


def test_a_refusal_raises_from_start(pool):
    with pytest.raises(RefusedError, match="elsewhere"):
        Agent(pool.address, pool="elsewhere", name="a", cost="x^2", privacy="none").start()


def test_the_grant_follows_a_new_cost_and_new_bounds(pool):
    with pool.agent() as agent:
        agent.update(cost=wanting(700))
        settles(agent, 700)
        agent.update(max={"x": 100})
        settles(agent, 100)
        agent.update(max={"x": math.inf}, min={"x": 800})
        settles(agent, 800)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": "x^"}, "cost"),
        ({"cost": "y^2"}, "same resources"),
        ({"max": {"y": 1}}, "does not name"),
        ({"max": {"x": math.nan}}, "max.x"),
        ({"min": {"x": 600}}, "above the max"),
        ({"max": 5}, "a number for each resource"),
    ],
)
def test_a_bad_update_raises_and_changes_nothing(pool, change, message):
    agent = pool.agent(max={"x": 500})
    with pytest.raises(InputError, match=message):
        agent.update(**{"max": {"x": 50}} | change)
    with agent:
        settles(agent, 400)


def test_changes_yields_each_grant_once_and_ends_with_none(pool):
    seen = []
    with pool.agent(max={"x": 100}) as agent:
        for grant in agent.changes():
            seen.append(grant["x"])
            if grant["x"] == 100:
                agent.update(max={"x": 50})
            elif grant["x"] == 50 and 100 in seen:
                agent.close()
    assert seen[-3:] == [100, 50, 0]
    assert all(map(float.__ne__, seen, seen[1:]))


@pytest.mark.slow
def test_a_callback_hears_of_a_lapsed_lease_and_of_the_return(short_pool):
    seen = [None]
    with Proxy(short_pool.address) as proxy, short_pool.agent(via=proxy.address) as agent:
        agent.on_change(lambda grant: seen.append(grant["x"]))
        until(lambda: seen[-1] == near(400))
        proxy.swallow_down = True
        until(lambda: seen[-1] == 0)
        assert agent.valid_for == 0
        proxy.swallow_down = False
        proxy.drop_connections()
        until(lambda: seen[-1] == near(400))


def test_a_callback_that_raises_or_hangs_stops_nothing_else(pool, caplog):
    seen, release = [], threading.Event()

    def faulty(grant):
        seen.append(grant["x"])
        raise ValueError("the host's own")

    with pool.agent() as agent:
        agent.on_change(lambda _: release.wait())
        agent.on_change(faulty)
        settles(agent, 400)
        agent.update(max={"x": 100})
        until(lambda: seen[-1:] == [100])
        release.set()
    assert "the host's own" in caplog.text


def test_a_function_serves_as_a_cost(pool):
    with pool.agent(cost=lambda at: {"x": 2 * (at["x"] - 300)}, resources=["x"]) as agent:
        settles(agent, 300)
        agent.update(cost=lambda at: {"x": 2 * (at["x"] - 600)})
        settles(agent, 600)


@pytest.mark.parametrize("fault", [lambda: 1 / 0, lambda: {"x": math.nan}, lambda: {}, lambda: 3.0])
def test_a_faulty_cost_function_stops_the_agent_and_frees_its_share(pool, fault):
    broken = threading.Event()

    def cost(at):
        return fault() if broken.is_set() else {"x": 2 * (at["x"] - 300)}

    with pool.agent(cost=cost, resources=["x"]) as agent:
        settles(agent, 300)
        broken.set()
        with pytest.raises(CostError):
            list(agent.changes())
        assert isinstance(agent.error, CostError) and agent.grant == {"x": 0}
        for call in agent.wait_for_grant, agent.limiter("x").acquire, agent.limiter("x").try_acquire:
            with pytest.raises(CostError):
                call()
        until(lambda: pool.metric("agents") == 0)


def test_agents_put_their_metrics_in_the_hosts_registry(pool, tmp_path):
    registry = CollectorRegistry()
    Counter("host_requests", "The host's own.", registry=registry).inc()
    budget = Budget(epsilon=3, delta=1e-5, sensitivity=1, ledger=tmp_path / "b.ledger")

    def metric(name, agent):
        return Metrics(generate_latest(registry).decode())(f"ldp_aimd_agent_{name}", agent=agent)

    with pool.agent("a", max={"x": 100}, registry=registry):
        with pool.agent("b", privacy=budget, registry=registry):
            until(lambda: metric("grant", "a") == 100 and metric("epsilon_spent", "b"))
            assert metric("epsilon_remaining", "b") < metric("epsilon_budget", "b") == 3
            assert metric("connected", "a") == 1 and metric("steps_total", "a") > 0
            assert metric("epsilon_spent", "a") is None
        assert metric("connected", "b") is None
    assert registry.get_sample_value("host_requests_total") == 1


async def test_an_async_agent_waits_follows_and_closes(pool):
    seen = []
    async with pool.agent(kind=AsyncAgent, max={"x": 100}) as agent:
        assert (await agent.wait_for_grant(60))["x"] > 0
        async for grant in agent.changes():
            seen.append(grant["x"])
            if grant["x"] == 100:
                agent.update(max={"x": 50})
            elif grant["x"] == 50 and 100 in seen:
                await agent.close()
    assert seen[-3:] == [100, 50, 0]


@pytest.mark.slow
async def test_an_async_agent_hears_of_a_lapsed_lease(short_pool):
    with Proxy(short_pool.address) as proxy:
        async with short_pool.agent(kind=AsyncAgent, via=proxy.address) as agent:
            await agent.wait_for_grant(60)
            proxy.swallow_down = True
            await anext(grant async for grant in agent.changes() if grant["x"] == 0 == agent.valid_for)
            with pytest.raises(TimeoutError, match="has no grant"):
                await agent.wait_for_grant(0.05)


async def test_an_async_agent_raises_a_refusal_and_a_faulty_cost(pool):
    with pytest.raises(RefusedError):
        await AsyncAgent(pool.address, pool="elsewhere", name="a", cost="x^2", privacy="none").start()
    async with pool.agent(kind=AsyncAgent) as agent:
        agent.update(cost=lambda _: {"x": math.inf})
        with pytest.raises(CostError):
            async for _ in agent.changes():
                pass


async def test_a_slow_cost_function_does_not_hold_up_the_loop(pool):
    entered, release = threading.Event(), threading.Event()

    def cost(at):
        entered.set()
        release.wait()
        return {"x": at["x"] - 300}

    async with pool.agent(kind=AsyncAgent, cost=cost, resources=["x"]) as agent:
        await asyncio.to_thread(entered.wait)
        agent.update(max={"x": 200})
        assert agent.grant == {"x": 0} and not agent.limiter("x").try_acquire()
        release.set()
        await agent.wait_for_grant(60)
