"""Ways round the noise that a pool, or the arithmetic, might open."""

from dataclasses import replace

import numpy as np
import pytest

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Gradient
from ldp_aimd_core.privacy.account import loss_in
from ldp_aimd_core.privacy.accounting import filter_epsilon
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.protocol.events import Reported, Tick
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_core.simulation.simulator import Simulation
from tests.core.privacy.mechanisms import budget, mechanism_for, spend
from tests.support.scenarios import agent, pool

EVENT = budget(epsilon=1, scope="event")
CONSTANTS = {"adaptive": (), "paper": (1.0, 0.7, 0.001)}


class Recorder:
    def __init__(self):
        self.read = []

    def add(self, values, scale, mechanism):
        self.read += values.tolist()
        values[:] = 1.0


@pytest.mark.parametrize("rule", CONSTANTS)
@pytest.mark.parametrize("privacy", [budget(renew=1), EVENT, Budget(epsilon=3, factor=2, renew=1)])
@pytest.mark.parametrize("capacity", [100.0, 30.0, 0.0])
def test_a_cost_is_read_within_its_owners_bounds_whatever_the_pool_sends(rule, privacy, capacity):
    places = []
    cost = Gradient(lambda shares: places.append(shares["x"]) or {"x": -1 / shares["x"]}, ("x",))
    spec = AgentSpec("a", cost, {"x": 100}, {"x": 160}, privacy, count=2)
    changes = (Change(30, capacity=(capacity,)), Change(60, capacity=(1e9,)))
    Simulation(Scenario(pool({"x": 250}, "supply", rule, CONSTANTS[rule]), (spec,), changes)).run(90)
    assert places and min(places) >= 100 and max(places) <= 160


@pytest.mark.parametrize("privacy", [budget(sensitivity=0.002), replace(EVENT, sensitivity=0.002)])
@pytest.mark.parametrize("load", [3, 40, 500, 2500, 9e4, 9e5, 1e12])
@pytest.mark.parametrize("cost", ["x^4", "1e9 * x^2", "x^7.5"])
def test_neighbours_reach_the_noise_no_further_apart_than_the_sensitivity(privacy, load, cost):
    noises = Recorder(), Recorder()
    for slope, noise in zip((255.999, 256.001), noises, strict=True):
        spec = agent("a", f"{cost} + {slope}*x", privacy=privacy, count=2)
        Simulation(Scenario(pool({"x": load}, "load"), (spec,)), noise).run(40)
    apart = np.abs(np.subtract(*(noise.read for noise in noises)))
    assert len(apart) and apart.max() <= 0.002 * (1 + 5e-10)


@pytest.mark.parametrize("sizes", [(0, 1), (1, 3e5), (1e6, 1e6), (2, 1e11), (-1e9, 1e9), (1e11, 1e15)])
def test_the_halves_of_a_pair_together_differ_by_no_more_than_the_sensitivity(sizes):
    random = np.random.default_rng(0)
    values = np.array(sizes)[:, None] * random.uniform(1, 2, (2, 5000))
    shifts = random.choice([-1, -0.3, 0, 0.7, 1], values.shape)
    noises = Recorder(), Recorder()
    for each, noise in zip((values, values + shifts), noises, strict=True):
        mechanism = mechanism_for(
            budget(), agents=5000, resources="a", noise=noise, marginal=lambda at, _: at
        )
        mechanism._read_at = lambda at: at
        mechanism.release(list(each[..., None]), np.ones((5000, 1)))
    apart = np.abs(np.subtract(*(noise.read for noise in noises))).reshape(2, -1).sum(axis=0)
    assert 0.99 < apart.max() <= 1 + 5e-10


def test_a_release_that_has_not_been_reported_shows_in_no_demand():
    run = Simulation(
        Scenario(pool({"x": 5}, "load", "paper", CONSTANTS["paper"]), (agent("a", "x^2", privacy=EVENT),))
    )
    for step in range(20):
        report = run.stage.member.report(0.0)
        run.pool.handle(Reported(run.stage.record, report), step)
        run.stage.member.answer(run.pool.handle(Tick(force=True), step + 1.0).send[0][1], 0.0)
        assert run.stage.member.demand() == report.demand
    assert run.pool.roster.broadcast.events[0]


@pytest.mark.parametrize("releases", [50, 400])
def test_after_a_change_of_settings_the_total_fits_a_bound_with_no_order_to_choose(releases):
    old = mechanism_for(budget(mechanism="laplace", releases=100))
    spend(old, [30, 30])
    new = mechanism_for(budget(mechanism="laplace", releases=releases), account=old.account(0))
    assert new.left().all()
    spend(new, new.left().astype(int))
    assert 2.9 < filter_epsilon(loss_in(new.account(0).total), 1e-5) <= 3
