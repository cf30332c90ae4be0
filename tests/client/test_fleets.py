"""Fleets and relays."""

import contextlib
import itertools

import pytest

from ldp_aimd import Agent, Budget, Fleet, InputError
from ldp_aimd._ledger.checkpointer import Checkpointer
from ldp_aimd._ledger.ledger import read
from ldp_aimd_core.simulation.scenario import Scenario
from ldp_aimd_core.simulation.simulator import Simulation
from tests.support.scenarios import agent, pool
from tests.support.services import Service, pool_file, until


@pytest.fixture
def aggregator(tmp_path):
    with Service("serve", pool_file(tmp_path, 1000), "--fresh") as service:
        yield service


def settles(fleet, shares):
    until(lambda: fleet.grants("x") == pytest.approx(shares, rel=0.01), what=shares)


def test_a_fleets_agents_come_change_and_go_while_it_runs(aggregator):
    with Fleet(aggregator.address, pool="p", name="cars") as fleet:
        for number in range(200):
            fleet.add(f"car {number}", cost="(10 - x)^2", privacy="none")
        settles(fleet, {f"car {number}": 5 for number in range(200)})
        metrics = aggregator.metrics()
        assert (metrics("ldp_aimd_agents"), metrics("ldp_aimd_members")) == (200, 1)

        for number in range(2, 200):
            fleet.remove(f"car {number}")
        fleet.update("car 0", cost="(900 - x)^2")
        fleet.update("car 1", cost="(900 - x)^2", max={"x": 100})
        fleet.add("bus", cost=lambda share: {"x": 2 * (share["x"] - 700)}, resources=["x"], privacy="none")
        settles(fleet, {"car 0": 550, "car 1": 100, "bus": 350})
        assert fleet.grant("car 1") == pytest.approx({"x": 100})
        assert aggregator.metrics()("ldp_aimd_agents") == 3
    assert set(fleet.grants("x").values()) == {0}


def test_a_fleet_refuses_a_bad_agent_and_carries_on(aggregator):
    with Fleet(aggregator.address, pool="p", name="cars") as fleet:
        fleet.add("a", cost="(10 - x)^2", privacy="none")
        for name, cost, told in (
            ("a", "x^2", "already"),
            ("b", "y^2", "the pool has no resource"),
            ("b", "-x^2", "convex"),
        ):
            with pytest.raises(InputError, match=told):
                fleet.add(name, cost=cost, privacy="none")
        with pytest.raises(InputError, match="no agent"):
            fleet.remove("b")
        with pytest.raises(InputError, match='the pool has no resource "X"'):
            fleet.grants("X")
        settles(fleet, {"a": 10})


@pytest.mark.slow
def test_each_agent_has_its_own_budget_and_leaving_does_not_refill_it(aggregator, tmp_path):
    ledger = tmp_path / "cars.ledger"

    def add(name, epsilon):
        budget = Budget(epsilon=epsilon, delta=1e-5, sensitivity=1, releases=1, ledger=ledger)
        fleet.add(name, cost="(900 - x)^2", privacy=budget)

    def releases():
        return {
            name: sum(each.releases for each in record.account.total.values())
            for name, record in read(ledger).items()
        }

    with Fleet(aggregator.address, pool="p", name="cars") as fleet:
        add("a", 1), add("b", 5)
        fleet.add("open", cost="(900 - x)^2", privacy="none")
        until(lambda: releases() == {"a": 1, "b": 1})
        fleet.remove("a")
        until(lambda: aggregator.metrics()("ldp_aimd_agents") == 2)
        add("a", 1)
        until(lambda: fleet.grant("a")["x"] > 0)
        list(itertools.islice(fleet.steps(), 100))
    assert releases() == {"a": 1, "b": 1}
    assert {name: record.account.epsilon for name, record in read(ledger).items()} == {"a": 1, "b": 5}


@pytest.mark.slow
def test_members_behind_two_relays_reach_the_optimum_and_the_root_hears_only_the_relays(aggregator):
    wants = [100 + 10 * number for number in range(12)]
    optimum = [want - (sum(wants) - 1000) / len(wants) for want in wants]
    with contextlib.ExitStack() as stack:
        relays = [
            stack.enter_context(Service("serve", aggregator.file, "--upstream", aggregator.address))
            for _ in "ab"
        ]
        agents = [
            stack.enter_context(
                Agent(relay.address, pool="p", name=f"a{want}", cost=f"({want} - x)^2", privacy="none")
            )
            for want, relay in zip(wants, itertools.cycle(relays))
        ]
        until(lambda: [agent.grant["x"] for agent in agents] == pytest.approx(optimum, rel=0.01))
        metrics = aggregator.metrics()
    assert (metrics("ldp_aimd_agents"), metrics("ldp_aimd_members")) == (12, 2)
    assert metrics("ldp_aimd_reports_total") <= 2 * (metrics("ldp_aimd_steps_total") + 1)


def test_a_large_fleets_shares_are_saved_a_part_at_a_time(tmp_path):
    budget = Budget(epsilon=1, delta=1e-5, sensitivity=1, ledger=tmp_path / "ledger")
    specs = [agent(f"a{number}", "x^2", min={"x": 1}, privacy=budget) for number in range(600)]
    member, checkpointer = (
        Simulation(Scenario(pool({"x": 1000}), tuple(specs))).stage.member,
        Checkpointer(False, now=0),
    )
    checkpointer.expect(specs[0])
    checkpointer.open()
    saved = []
    for now in 1, 61, 62, 63:
        checkpointer.save_step(member, now)
        saved.append(len(read(budget.ledger)))
    checkpointer.close()
    assert saved == [0, 256, 512, 600]
    assert read(budget.ledger)["a599"].share == {"x": 1}
