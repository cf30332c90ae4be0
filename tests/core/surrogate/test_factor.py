"""Budgets with a factor, in simulated pools."""

from dataclasses import replace

import pytest
from pytest import approx

from benchmarks.privacy.pools import AWKWARD, SHAPES, changing, equal_split, shaped, simulate, weighted
from ldp_aimd import Budget, CostError, InputError
from ldp_aimd_core.agents.checks import check_agent
from ldp_aimd_core.agents.describe import changed_spec
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Gradient
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.simulation.scenario import Change, Scenario
from tests.support.scenarios import agent, pool

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

SHARP = Budget(epsilon=1000, factor=1.25)


def no_worse_than_an_equal_split(run):
    return (
        run.score().misplaced
        <= 1.1 * run.scorer.score(equal_split(run.specs, run.pool.params)).misplaced + 0.01
    )


@pytest.mark.parametrize("capacity", [1e-2, 1e9])
def test_weights_find_their_shares_at_any_scale(capacity):
    run = simulate(weighted(0, 3, capacity, 600), 0, 120)
    assert 0.06 < run.score().misplaced < 0.085
    assert run.epsilon_spent == approx(3)


@pytest.mark.parametrize("epsilon", [1e-6, 0.1, 0.3, 1])
def test_weights_under_much_noise_do_no_worse_than_an_equal_split(epsilon):
    assert no_worse_than_an_equal_split(simulate(weighted(0, epsilon, count=300), 0, 120))


@pytest.mark.slow
@pytest.mark.parametrize("factor", [None, 1.25])
@pytest.mark.parametrize("epsilon", [0.1, 1, 10])
def test_no_family_does_worse_than_an_equal_split_nor_do_wants_that_keep_changing(epsilon, factor):
    for shape in SHAPES | AWKWARD:
        assert no_worse_than_an_equal_split(simulate(shaped(3, shape, epsilon, 150, factor), 3, 400)), shape
    assert no_worse_than_an_equal_split(simulate(changing(3, epsilon, 60, factor), 3, 2100))


def test_a_weight_is_released_once_for_all_its_resources():
    specs = tuple(
        AgentSpec(name, Weight(value), privacy=Budget(epsilon=3, factor=1.25))
        for name, value in zip("ab", (3, 1), strict=True)
    )
    grant = simulate(Scenario(pool({"x": 100, "y": 1}), specs), 0, 200).grant
    assert grant[:, 0] == approx(100 * grant[:, 1], rel=1e-3) and grant[0, 0] == approx(75, abs=6)


@pytest.mark.parametrize(
    ("kind", "cost", "share"),
    [
        ("supply", "-{}*log(x)", 80),
        ("load", "x^2 / {}", 80),
        ("load", "x^3 / {}", 200 / 3),
        ("load", "-{}*log(x)", 80),
    ],
)
def test_a_formula_that_keeps_its_sign_finds_its_share(kind, cost, share):
    specs = tuple(
        agent(name, cost.format(size), privacy=SHARP) for name, size in zip("ab", (4, 1), strict=True)
    )
    assert simulate(Scenario(pool({"x": 100}, kind), specs), 0, 300).grant[0, 0] == approx(share, rel=0.01)


@pytest.mark.parametrize(("settings", "share"), [({}, 75), ({"releases": 2}, 25), ({"renew": "15s"}, 25)])
def test_a_new_weight_is_followed_if_there_is_budget_and_else_the_old_one_stays(settings, share):
    spec = AgentSpec("a", Weight(9.0), privacy=replace(SHARP, **settings))
    change = Change(100, update=(replace(spec, cost=Weight(1.0)),))
    run = simulate(Scenario(pool({"x": 100}), (spec, AgentSpec("b", Weight(3.0))), (change,)), 0, 300)
    assert run.grant[0, 0] == approx(share, rel=0.04)
    assert ["has no effect" in warning for warning in run.privacy_warnings] == ([] if settings else [True])


@pytest.mark.parametrize("privacy", [Budget(epsilon=30, factor=1.25), Budget(epsilon=30, sensitivity=0.01)])
def test_a_small_change_of_a_formula_with_no_budget_left_keeps_the_share(privacy):
    agents = (agent("a", "-4*log(x)", privacy=privacy), agent("b", "-log(x)", count=6))
    run = simulate(Scenario(pool({"x": 100}), agents), 0, 200)
    before = run.grant[0, 0]
    run.apply(Change(200, update=(agent("a", "-4.1*log(x)", privacy=privacy),)))
    run.run(200)
    assert run.grant[0, 0] == approx(before, rel=0.05) and before > 30
    assert "is spent" in run.privacy_warnings[0]


def test_two_releases_of_a_factor_read_one_formula_precisely():
    privacy = replace(SHARP, releases=6)
    run = simulate(
        Scenario(pool({"x": 100}), (agent("a", "-log(x)", privacy=privacy), agent("b", "-log(x)", count=5))),
        0,
        100,
    )
    for step, size in (100, 5), (200, 20):
        run.apply(Change(step, update=(agent("a", f"-{size}*log(x)", privacy=privacy),)))
        run.run(100)
        assert run.grant[0, 0] == approx(100 * size / (size + 5), rel=0.02)


def test_a_weight_that_an_older_release_gave_up_on_is_taken_back_from_its_ledger():
    run = simulate(Scenario(pool({"x": 100}), (AgentSpec("a", Weight(3.0), privacy=SHARP),)), 0, 2)
    (batch,) = run.stage.member.batches.values()
    record = batch.records([0])["a"]
    ((share, weight, variance),) = record.readings["log weight"]
    marked = replace(record, readings={"log weight": [(share, weight, variance + 2e6)]})
    again = simulate(Scenario(pool({"x": 100}), (AgentSpec("b", Weight(1.0)),)), 0, 1)
    again.stage.member.add([AgentSpec("a", Weight(3.0), privacy=SHARP)], {"a": marked})
    again.run(200)
    assert again.grant[1, 0] == approx(75, rel=0.01)


@pytest.mark.parametrize("factor", [1, 0.8, -2, float("nan"), True, "2"])
def test_a_factor_must_be_above_1(factor):
    with pytest.raises(InputError, match="factor: must be a number above 1"):
        Budget(epsilon=1, factor=factor)


def test_a_marginal_cost_that_changes_sign_is_refused():
    with pytest.raises(InputError, match="changes sign"):
        check_agent(agent("a", "(100 - x)^2", privacy=SHARP))
    with pytest.raises(InputError, match="of y changes sign"):
        check_agent(agent("a", "-log(x) + (x - y)^2 / 1e9 - 9*x", max={"x": 5, "y": 5}, privacy=SHARP))
    spec = agent("a", "(100 - x)^2 / 3", max={"x": 100}, privacy=SHARP)
    check_agent(spec)
    with pytest.raises(InputError, match="changes sign"):
        changed_spec(spec, "(60 - x)^2")
    function = AgentSpec("a", Gradient(lambda at: {"x": at["x"] - 20}, ("x",)), privacy=SHARP)
    with pytest.raises(CostError, match="changes sign"):
        simulate(Scenario(pool({"x": 100}), (function,)), 0, 2)
