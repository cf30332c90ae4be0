"""Weights, percentages and the pool's period, in a live supply pool."""

import asyncio
import logging

import pytest
from prometheus_client import CollectorRegistry

from ldp_aimd import Agent, AsyncAgent, Fleet, InputError
from tests.support.pools import Pool, near, settles
from tests.support.services import Service, free_address, pool_file, until


def test_weights_split_every_resource_and_can_be_changed(pool):
    with pool.agent("a", None, weight=3) as first, pool.agent("b", None, weight=1, resources=["x"]) as second:
        until(lambda: first.grant == {"x": near(750), "y": near(10)} and second.grant == {"x": near(250)})
        second.update(weight=2)
        settles(first, 600)


def test_a_weight_has_0_of_everything_until_it_knows_the_pool():
    away, member = free_address(), {"name": "a", "weight": 1, "privacy": "none"}

    async def first_change():
        async with AsyncAgent(away, pool="p", **member) as agent:
            return await anext(agent.changes())

    with Agent(away, pool="p", **member) as agent, Fleet(away, pool="p", name="f") as fleet:
        fleet.add(**member)
        for grant in agent.grant, next(agent.changes()), fleet.grant("a"), asyncio.run(first_change()):
            assert (grant["x"], grant) == (0, {})


def test_a_weight_has_no_grant_of_what_the_pool_lacks(pool):
    with pool.agent("a", None, weight=1) as agent, pytest.raises(KeyError):
        agent.wait_for_grant(30)["z"]


@pytest.mark.slow
def test_percentages_follow_the_capacity(tmp_path):
    with Service("serve", pool_file(tmp_path, 100), "--fresh") as service:
        pool = Pool(service, "p")
        with (
            pool.agent("a", None, weight=1, min={"x": "40%"}) as small,
            pool.agent("b", None, weight=9, max={"x": "50%"}) as large,
        ):
            settles(large, 50)
            large.update(max={"x": "100%"})
            settles(small, 40)
            pool_file(tmp_path, 1000)
            settles(small, 400)


@pytest.mark.slow
def test_a_limiter_takes_its_period_from_the_pool(tmp_path):
    file = pool_file(tmp_path, '3600, per = "1h"')
    with Service("serve", file, "--fresh") as service, Pool(service, "p").agent("a", None, weight=1) as agent:
        settles(agent, 3600)
        with pytest.raises(TimeoutError, match="per 3600 s"):
            agent.limiter("x").acquire(100, timeout=1)


def test_a_limiter_in_shadow_lets_everything_through(pool):
    with pool.agent(shadow=True, registry=(registry := CollectorRegistry())) as agent:
        agent.wait_for_grant(30)
        agent.limiter("x").acquire(1e9, timeout=0)
        labels = {"pool": pool.name, "agent": "a", "outcome": "delayed"}
        assert registry.get_sample_value("ldp_aimd_agent_calls_total", labels) == 1


def test_a_cost_that_rises_in_a_supply_gets_a_warning(pool, caplog):
    with caplog.at_level(logging.WARNING), pool.agent(cost="3*x"), pool.agent("b", "(9 - x)^2"):
        assert [record.message.count("rises with x") for record in caplog.records] == [1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "give a weight"),
        ({"weight": 1, "cost": "x^2"}, "not both"),
        ({"weight": 0}, "weight: must be"),
        ({"weight": float("nan")}, "weight: must be"),
        ({"weight": "3"}, "weight: must be"),
        ({"weight": 1, "min": {"x": "120%"}}, "min.x: must be a percentage"),
        ({"weight": 1, "min": {"x": "30%"}, "max": {"x": "20%"}}, "30% is above"),
        ({"weight": 1, "shadow": "no"}, "shadow"),
    ],
)
def test_a_bad_weight_or_percentage_is_refused_at_once(settings, message):
    with pytest.raises(InputError, match=message):
        Agent("127.0.0.1:1", pool="p", name="a", privacy="none", **settings)


def test_a_bound_on_a_resource_that_the_pool_lacks_is_refused_at_the_start(pool):
    with pytest.raises(InputError, match='min: the pool has no resource "z"'):
        pool.agent("a", None, weight=1, min={"z": "10%"}).start()
