"""Private agents, live."""

import math
import re
import subprocess
import sys
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from pytest import approx

from ldp_aimd import Agent, Budget, Fleet, InputError, RefusedError
from ldp_aimd._ledger.ledger import read
from ldp_aimd._session import noise
from ldp_aimd._session.noise import SecureNoise
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Gradient
from ldp_aimd_core.rate.member import RateMember
from tests.client.ledger.observer import answers, welcome
from tests.support.services import until


def test_a_weight_is_released_once_and_acted_on_after_a_restart(pool, tmp_path, caplog, monkeypatch):
    monkeypatch.chdir(tmp_path)
    budget, shares = Budget(epsilon=3, factor=1.25, ledger=tmp_path / "a.ledger"), []
    with pool.agent("b", None, weight=1, resources=["x"]):
        for _ in range(2):
            with pool.agent("a", None, weight=3, privacy=budget) as agent:
                until(lambda: agent._session.steps > 100)
                (((_, weight, _),),) = read("a.ledger")[""].readings.values()
                until(
                    lambda weight=weight: agent.grant["x"] == approx(1000 * weight / (weight - 1), rel=0.01)
                )
                shares.append(weight)
    assert shares[0] == shares[1] != -3
    assert [line for line in caplog.messages if "new ledger" in line] == [
        f"{tmp_path / 'a.ledger'} is a new ledger, so a whole privacy budget starts now"
    ]


@pytest.mark.parametrize(
    ("first", "rewritten", "other"),
    [
        ({"weight": 3}, {"weight": 3.0}, {"weight": 3.1}),
        ({"cost": "-3*log(x)"}, {"cost": "0 - log(x) * 3"}, {"cost": "-3.1*log(x)"}),
    ],
)
def test_a_new_cost_that_could_never_be_read_is_refused_by_update_and_at_a_restart(
    pool, tmp_path, caplog, first, rewritten, other
):
    budget = Budget(epsilon=3, factor=1.25, ledger=tmp_path / "ledger")
    settings = {"pool": pool.name, "name": "a", "privacy": budget}
    with Agent(pool.address, **settings, **first) as agent:
        until(lambda: agent._session.steps > 5)
        with pytest.raises(RefusedError, match=r"set privacy\.renew"):
            agent.update(**other)
        agent.update(max={"x": 900})
    with pytest.raises(RefusedError, match="spent on another weight or cost") as caught:
        Agent(pool.address, **settings, **other).start()
    assert "3.1" not in str(caught.value)
    with Agent(pool.address, **settings, **rewritten) as agent:
        assert agent.wait_for_grant(30)
    assert "spent" not in caplog.text


def test_a_larger_epsilon_with_more_releases_reads_a_second_weight(pool, tmp_path):
    for weight, settings in (3, {"epsilon": 3}), (300, {"epsilon": 6.1, "releases": 2}):
        budget = Budget(factor=1.25, ledger=tmp_path / "ledger", **settings)
        with pool.agent("a", None, weight=weight, privacy=budget) as agent:
            until(lambda: agent._session.steps > 5)
    (((_, weight, _),),) = read(tmp_path / "ledger")[""].readings.values()
    assert 30 < -weight < 3000


def test_a_fleet_refuses_an_agent_that_returns_with_another_weight_and_goes_on(pool, tmp_path):
    budget = Budget(epsilon=3, factor=1.25, ledger=tmp_path / "ledger")
    with Fleet(pool.address, pool=pool.name, name="f") as fleet:
        fleet.add("a", weight=1, privacy=budget)
        until(lambda: read(budget.ledger))
        fleet.remove("a")
        with pytest.raises(RefusedError, match='"a" is spent'):
            fleet.add("a", weight=2, privacy=budget)
        fleet.add("b", weight=2, privacy=budget)
        until(lambda: fleet.grant("b")["x"] > 900)


def test_a_restart_spends_a_release_only_on_a_new_weight(pool, tmp_path):
    budget, spent = Budget(epsilon=3000, factor=1.25, releases=3, ledger=tmp_path / "ledger"), []
    with pool.agent("b", None, weight=1, resources=["x"]):
        for weight in 3, 3, 1 / 3:
            with pool.agent("a", None, weight=weight, privacy=budget) as agent:
                share = approx(1000 * weight / (weight + 1), rel=0.01)
                until(lambda share=share: agent._session.steps > 20 and agent.grant["x"] == share)
            spent.append(read(budget.ledger)[""].account.total["log weight", "laplace"].releases)
    assert spent == [1, 1, 2]


def test_with_renew_a_new_weight_is_taken_and_the_log_says_when_it_takes_effect(pool, tmp_path, caplog):
    budget = Budget(epsilon=3, factor=1.25, renew="24h", ledger=tmp_path / "ledger")
    for restarted in False, True:
        caplog.clear()
        with pool.agent("a", None, weight=1 + restarted, privacy=budget) as agent:
            until(lambda: agent._session.steps > 5)
            agent.update(weight=2)
            end = datetime.fromtimestamp(read(budget.ledger)[""].account.period_end, UTC)
            until(lambda end=end: f"is renewed, at {end:%Y-%m-%d %H:%M:%S} UTC" in caplog.text)


def test_a_restart_with_a_spent_cost_function_says_that_a_change_would_go_unseen(pool, tmp_path, caplog):
    budget = Budget(epsilon=3, factor=1.25, ledger=tmp_path / "ledger")
    for restarted in False, True:
        with pool.agent("a", lambda at: {"x": -1 / at["x"]}, resources=["x"], privacy=budget) as agent:
            until(lambda: agent._session.steps > 5)
            with pytest.raises(RefusedError):
                agent.update(cost=lambda at: {"x": -2 / at["x"]})
        assert ("cannot tell whether that is still its cost" in caplog.text) == restarted


@pytest.mark.parametrize("order", [1, -1])
def test_a_restart_that_swaps_a_formula_and_a_function_is_refused(pool, tmp_path, order):
    budget = Budget(epsilon=3, factor=1.25, ledger=tmp_path / "ledger")
    first, other = ["-3*log(x)", lambda at: {"x": -1 / at["x"]}][::order]
    settings = {"pool": pool.name, "name": "a", "privacy": budget, "resources": ["x"]}
    with Agent(pool.address, **settings, cost=first) as agent:
        until(lambda: agent._session.steps > 5)
    with pytest.raises(RefusedError, match="spent on another weight or cost"):
        Agent(pool.address, **settings, cost=other).start()


def test_a_relative_path_opens_a_ledger_and_never_makes_one(pool, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = {"pool": pool.name, "name": "a", "weight": 1}
    with pytest.raises(InputError, match="Name a new ledger by its absolute path"):
        Agent(pool.address, **settings, privacy=Budget(epsilon=3, factor=2, ledger="a.ledger"))
    for path in tmp_path / "a.ledger", "a.ledger":
        with Agent(pool.address, **settings, privacy=Budget(epsilon=3, factor=2, ledger=path)) as agent:
            until(lambda: agent._session.steps > 5)
    assert read("a.ledger")[""].account.total["log weight", "laplace"].releases == 1


def test_event_scope_logs_its_total_at_each_doubling(pool, caplog):
    budget = Budget(epsilon=0.2, delta=0.01, sensitivity=0.01, scope="event")
    with pool.agent("b", None, weight=1, resources=["x"]), pool.agent("a", "-log(x)", privacy=budget):
        until(lambda: caplog.text.count("a total epsilon of") >= 3)
    totals = [float(total) for total in re.findall(r"a total epsilon of ([\d.]+)", caplog.text)]
    assert [int(math.log2(total)) for total in totals[:3]] == [0, 1, 2]


def test_a_live_release_waits_out_what_its_cost_did_not_take(monkeypatch):
    """The clock is the test's own, and moves only when the cost function or the agent sleeps."""
    now, took = [0.0], []
    clock = SimpleNamespace(
        perf_counter=lambda: now[0], sleep=lambda seconds: now.append(now.pop() + seconds)
    )
    monkeypatch.setattr(noise, "time", clock)
    for seconds in 0, 0.003, 0.1, 0.13, 0.2:
        cost = Gradient(lambda at, seconds=seconds: clock.sleep(seconds) or {"a": 1.0}, ("a",))
        member, began = RateMember(welcome("adaptive"), SecureNoise()), now[0]
        member.add([AgentSpec("a", cost, privacy=Budget(epsilon=1, sensitivity=1))])
        member.answer(next(answers("adaptive")), 0.0)
        took.append(now[0] - began)
    assert took == approx([0.2523] * 3 + [0.5046] * 2)


def test_a_hidden_weight_takes_calls_in_a_quota_pool(quota, tmp_path):
    budget = Budget(epsilon=3, factor=1.25, ledger=tmp_path / "ledger")
    with quota.agent("a", None, weight=3, privacy=budget) as agent:
        # The weight is read once a call has had to wait.
        until(lambda: agent.acquire({"x": 600}, timeout=30) and read(budget.ledger))
    assert read(tmp_path / "ledger")[""].account.total["log weight", "laplace"].releases == 1


def test_an_agent_says_when_the_noise_outweighs_the_price(pool, tmp_path, caplog):
    budget = Budget(epsilon=0.01, factor=10, ledger=tmp_path / "ledger")
    with pool.agent("a", None, weight=3, privacy=budget):
        until(lambda: "the noise outweighs the price" in caplog.text)


HOST = """
import os, sqlite3, sys, numpy, opendp.mod
from ldp_aimd._ledger import ledger
from ldp_aimd._session import noise

noise.SecureNoise().add(numpy.zeros(1), 1.0, "laplace")
assert "contrib" not in opendp.mod.GLOBAL_FEATURES
held = ledger.Ledger(sys.argv[1])
connection = held._database
if not os.fork():
    os._exit(connection.total_changes < 0)  # it raises if the connection has been closed
assert os.wait()[1] == 0
held.save({})
"""


def test_the_host_keeps_its_opendp_settings_and_a_child_leaves_the_ledger_alone(tmp_path):
    subprocess.run([sys.executable, "-c", HOST, tmp_path / "ledger"], check=True, timeout=60)
