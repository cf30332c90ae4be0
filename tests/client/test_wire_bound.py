"""The average, and the bytes of answers, as a live agent counts them."""

import time

import pytest
from prometheus_client import CollectorRegistry
from pytest import approx

from ldp_aimd import Agent, Fleet, set_capacity
from ldp_aimd._wire import codec
from ldp_aimd_core.protocol.messages import Answer
from tests.support.services import Service, until

POOLS = """
[pools.paper]
kind = "load"
rule = "paper"
step_interval = 0
resources.x = { capacity = 3, alpha = 0.02, beta = 0.7, gamma = 0.05, fallback = 1 }
[pools.adaptive]
kind = "load"
step_interval = 0
resources.x = { capacity = 3, fallback = 1 }
"""


@pytest.fixture(scope="module")
def aggregator(tmp_path_factory):
    (file := tmp_path_factory.mktemp("bound") / "pools.toml").write_text(POOLS)
    with Service("serve", file, "--fresh") as service:
        yield service


@pytest.mark.parametrize("size", [0, 1, 2, 125, 126, 127, 128, 256, 16_380, 16_384, 32_768])
def test_the_size_of_an_answer_is_known_from_its_bits(size):
    assert codec.answer_size(size) == len(codec.encode_response(Answer(bytes(size))))


def test_under_the_papers_rule_the_average_nears_the_optimum(aggregator):
    set_capacity(aggregator.address, pool="paper", capacity={"x": 3}, valid_for="1h")
    fleet = Fleet(aggregator.address, pool="paper", name="f", registry=(registry := CollectorRegistry()))
    fleet.add("cheap", cost="x^2", privacy="none")
    fleet.add("dear", cost="2 * x^2", privacy="none")
    assert fleet.average("cheap") == {"x": 0}
    with fleet:
        until(lambda: [fleet.average(name)["x"] for name in ("cheap", "dear")] == approx([2, 1], rel=0.04))
        labels = {"pool": "paper", "agent": "f", "resource": "x"}
        assert registry.get_sample_value("ldp_aimd_agent_average", labels) == approx(3, rel=0.04)


@pytest.mark.parametrize("pool", ["paper", "adaptive"])
def test_an_honest_pool_sends_no_byte_too_many_whatever_changes(aggregator, pool):
    def slow(shares):
        time.sleep(0.001)
        return {"x": shares["x"]}

    settings = {"pool": pool, "privacy": "none"}
    with Agent(aggregator.address, name="a", cost="x^2", **settings) as agent:
        for turn, capacity in enumerate([3, 3, 3, 1, 3, 2, 2]):
            set_capacity(aggregator.address, pool=pool, capacity={"x": capacity}, valid_for="1h")
            agent.update(cost=f"{turn + 2} * x^2")
            with Agent(aggregator.address, name=f"b{turn}", cost=slow, resources=["x"], **settings) as other:
                until(lambda other=other: other._session.steps > 10)
        counted = agent._session.answer_bytes
    assert counted.received == counted.allowed > 250
    metrics = aggregator.metrics()
    sent = metrics("ldp_aimd_message_bytes_total", pool=pool, kind="answer")
    assert sent == metrics("ldp_aimd_allowed_answer_bytes_total", pool=pool) > counted.allowed
