"""Private agents in simulated pools. `python -m benchmarks.privacy` measures the same at length."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.privacy.pools import CHANGING_SIGN, HARD, lifetime, paper_family, per_event, shaped, simulate
from benchmarks.privacy.quadratics import five_units, two_readings
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_core.simulation.simulator import Simulation
from tests.core.privacy.mechanisms import budget
from tests.support.scenarios import agent, pool

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def crowd(privacy, scale=1.0, copies=10):
    """Ten of each of the family's six, which averages over the noise in one run."""
    scenario = paper_family(0, privacy, scale)
    agents = tuple(replace(spec, count=copies) for spec in scenario.agents)
    return Scenario(scenario.pool.with_capacity((5.0 * copies, 6.0 * copies)), agents)


@pytest.mark.parametrize(("epsilon", "most"), [(1, 0.2), (3, 0.05), (10, 0.01)])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_cost_gap_falls_with_epsilon_at_any_scale_of_cost(epsilon, most, scale):
    """A single run's gap ranges tenfold with the seed, so the mean of a few is judged."""
    scenario = crowd(lifetime(epsilon, scale), scale)
    assert sum(simulate(scenario, seed, 600).score().cost_gap for seed in range(4)) / 4 < most


@pytest.mark.parametrize("epsilon", [1, 10, 30, 100])
def test_quadratic_costs_come_as_close_as_two_laplace_readings_and_a_line(epsilon):
    scenario = five_units(epsilon, 361, copies=200)
    assert simulate(scenario, 0, 200).score().misplaced < 1.1 * two_readings(scenario, 0)


def test_agents_that_join_one_after_another_find_their_shares():
    scenario = crowd(lifetime(10))
    joins = tuple(Change(60 * i, join=(spec,)) for i, spec in enumerate(scenario.agents))
    runs = (simulate(replace(scenario, agents=(), changes=joins), seed, 400) for seed in range(3))
    assert np.mean([run.score().cost_gap for run in runs]) < 0.02


@pytest.mark.slow
def test_the_papers_noise_at_every_event_is_averaged_away():
    """Single runs end from 3% to 8% off."""
    assert np.mean([simulate(crowd(per_event()), seed, 2000).score().misplaced for seed in range(3)]) < 0.06


def test_a_hundred_times_that_noise_leaves_the_pool_full_and_nobody_starved():
    run = simulate(crowd(per_event(100)), 0, 1500)
    assert run.score().in_use > 0.97
    assert np.quantile(run.grant, 0.1) > 0.4


def test_the_papers_rule_levels_the_curves_too():
    run = simulate(paper_family(0, lifetime(10), aimd=True), 0, 4000)
    assert run.scorer.score(run.average).misplaced < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("shape", [*HARD, "supply, a (want - x)^4", "load, a barrier: -a log(b - x)"])
def test_the_error_vanishes_with_the_noise(shape):
    for factor in [None] if shape in CHANGING_SIGN else [None, 1.25]:
        assert simulate(shaped(0, shape, 1e4, 6, factor), 0, 400).score().misplaced < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["load, (x + b y)^4", "load, (x + b y)^6", "load, (x - b y)^4"])
def test_no_agent_swings_along_the_valley_of_a_steep_coupled_cost(shape):
    """One that does keeps the price moving for all. It takes many agents to meet one."""
    for seed in range(700, 706):
        assert simulate(shaped(seed, shape, 1e4, 12), seed, 400).score().misplaced < 0.01


@pytest.mark.parametrize("hidden", [{"factor": 1.2}, {"sensitivity": 1}])
def test_four_coupled_costs_find_their_shares_and_follow_a_new_load(hidden):
    costs = "(a+0.5*b)^2 + b^2", "2*(a+b)^2 + 3*a^2 + b^2", "(0.5*a+b)^2 + 2*a^2", "3*(a+0.2*b)^2 + 2*b^2"
    privacy = Budget(epsilon=1e4, **hidden)
    agents = tuple(agent(name, cost, privacy=privacy) for name, cost in zip("pqrs", costs, strict=True))
    run = simulate(Scenario(pool({"a": 10, "b": 10}, "load"), agents), 0, 300)
    assert run.score().misplaced < 0.005
    run.apply(Change(300, capacity=(20.0, 8.0)))
    run.run(300)
    assert run.score().misplaced < 0.02


def test_a_coupled_cost_keeps_its_shares_over_a_restart():
    scenario = shaped(0, "load, coupled: a x^2 + b y^2 + c (x + y)^2", 100, 12, 1.25)
    first, again = simulate(scenario, 0, 200), Simulation(replace(scenario, agents=()))
    (batch,) = first.stage.member.batches.values()
    again.stage.member.add(scenario.agents, batch.records(range(12)))
    again.run(200)
    assert np.abs(again.grant - first.grant).mean() < 0.01


@pytest.mark.parametrize("seed", range(4))
def test_demands_come_to_rest(seed):
    run = simulate(shaped(seed, "supply, a (want - x)^2", 30), seed, 600)
    moves = []
    for _ in range(100):
        before = run.demand.copy()
        run.run(1)
        moves.append(np.abs(run.demand - before).sum())
    assert np.sum(np.array(moves) > 0.03) < 15


@pytest.mark.parametrize(
    "privacy", [budget(sensitivity=0.02), budget(epsilon=0.2, sensitivity=0.02, scope="event")]
)
def test_agents_in_a_pool_without_events_soon_get_all_that_they_want(privacy):
    wanting = agent("a", "(20000 - tokens)^2 / 40000", max={"tokens": 20000}, privacy=privacy, count=50)
    run = simulate(Scenario(pool({"tokens": 2e6}), (wanting,)), 0, 8)
    assert run.grant.min() > 5000
    run.run(100)
    assert np.quantile(run.grant, 0.1) > 19_800


@pytest.mark.parametrize(("kind", "cost"), [("load", "x^2"), ("supply", "-log(x)")])
def test_agents_that_read_only_noise_take_up_what_a_small_one_leaves(kind, cost):
    agents = (
        agent("small", cost, max={"x": 0.1}),
        agent("noisy", cost, privacy=budget(sensitivity=1e6), count=3),
    )
    run = simulate(Scenario(pool({"x": 6}, kind), agents), 0, 1000)
    assert run.score().in_use > 0.95
    assert run.grant[1:].min() > 0.5
