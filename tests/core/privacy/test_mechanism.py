import math
import traceback

import numpy as np
import pytest

from ldp_aimd_core.costs.batch import Costs, Gradient
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.model.errors import CostError
from ldp_aimd_core.privacy import accounting
from tests.core.privacy.mechanisms import budget, mechanism_for, spend

EVENT = {"scope": "event", "epsilon": 0.2, "delta": 0.01}
both_paths = pytest.mark.parametrize(("settings", "wanted"), [({}, [1, 1]), (EVENT, [True, True])])


class NoNoise:
    def add(self, values, scale, mechanism):
        pass


def test_event_scope_has_the_papers_noise():
    gaussian = mechanism_for(budget(**EVENT, sensitivity={"a": 1.32, "b": 2.53}))
    assert gaussian.deviation[0] == pytest.approx([20.50, 39.31], abs=0.011)
    laplace = budget(
        scope="event", mechanism="laplace", epsilon=0.1, delta=None, sensitivity={"a": 5.9, "b": 6.34}
    )
    assert mechanism_for(laplace).deviation[0] / math.sqrt(2) == pytest.approx([59, 63.4])


def test_event_scope_never_runs_out_and_reports_its_total_at_the_usual_delta():
    mechanism = mechanism_for(budget(**EVENT))
    for _ in range(50):
        spend(mechanism, [True, False])
        spend(mechanism, [False, True])
    assert mechanism.spent() == pytest.approx([2.646], abs=1e-3)
    assert mechanism.remaining() == [math.inf]
    assert (mechanism.left() == math.inf).all()


@pytest.mark.parametrize("mechanism", ["gaussian", "laplace"])
@pytest.mark.parametrize(
    ("settings", "wanted", "count"), [({}, [1, 1], 1), ({}, [4, 4], 4), (EVENT, [True, True], 1)]
)
def test_each_agent_gets_the_noise_that_the_mechanism_states(mechanism, settings, wanted, count):
    gain = count if mechanism == "laplace" else math.sqrt(count)
    budgets = [budget(**settings, mechanism=mechanism, sensitivity={"a": size, "b": 5}) for size in (1, 100)]
    mechanism = mechanism_for(*budgets, agents=20_000)
    errors = (spend(mechanism, wanted, value=7.0) - 7) / mechanism.deviation * gain
    for half in np.split(errors, 2):
        assert half.std(axis=0) == pytest.approx([1, 1], abs=0.03)
        assert half.mean(axis=0) == pytest.approx([0, 0], abs=0.03)


@pytest.mark.parametrize("settings", [{}, {"mechanism": "laplace"}, {"mechanism": "laplace", "delta": None}])
def test_a_lifetime_budget_is_the_total_over_the_resources_in_use(settings):
    mechanism = mechanism_for(budget(**settings, releases=10), agents=2, uses=[[1, 1], [0, 1]])
    assert mechanism.left().tolist() == [[10, 10], [0, 10]]
    assert mechanism.deviation[0, 1] > mechanism.deviation[1, 1] > mechanism.deviation[1, 0] == 0
    spend(mechanism, [4, 4])
    assert (mechanism.spent() < 2).all()
    assert mechanism.spent() + mechanism.remaining() == pytest.approx([3, 3])
    spend(mechanism, [99, 99])
    assert (mechanism.spent() <= 3).all()
    assert mechanism.spent() == pytest.approx([3, 3])
    assert mechanism.remaining().tolist() == [0, 0]


@pytest.mark.parametrize("kind", ["gaussian", "laplace"])
def test_a_pair_costs_what_one_point_does_and_its_mean_is_as_precise(kind):
    mechanism = mechanism_for(
        budget(mechanism=kind, releases=1), agents=40_000, marginal=lambda at, _: 3 * at
    )
    points = [np.full((40_000, 2), share) for share in (1.0, 2.0)]
    errors = (
        np.array(mechanism.release(points, np.ones((40_000, 2)))) - 3 * np.array(points)
    ) / mechanism.deviation
    assert errors.mean(axis=0).std() == pytest.approx(1, abs=0.02)
    assert errors.std() == pytest.approx(2**0.5, abs=0.03) and abs(errors.mean()) < 0.02
    assert mechanism.spent() == pytest.approx(3)


def test_asking_for_more_than_is_left_buys_no_less_noise():
    mechanism = mechanism_for(budget(releases=4), agents=20_000)
    assert spend(mechanism, [400, 400]).std() == pytest.approx(mechanism.deviation[0, 0] / 2, rel=0.03)


@pytest.mark.parametrize("wanted", [[True, True], [[1, 1]]])
def test_a_spent_agent_does_not_read_its_cost(wanted):
    mechanism = mechanism_for(budget(releases=1))
    assert np.isfinite(spend(mechanism, [True, True])).all()
    mechanism.unsaved()
    mechanism._costs.marginal = lambda *_: pytest.fail("the cost was read")
    released = mechanism.release([np.ones((1, 2))], np.array(wanted))
    assert np.isnan(released).all()
    assert not len(mechanism.unsaved())


@pytest.mark.parametrize(("settings", "wanted"), [({}, [1, 0]), (EVENT, [True, False])])
def test_only_what_is_wanted_and_used_gets_past_the_mechanism_or_is_charged(settings, wanted):
    mechanism = mechanism_for(budget(**settings), agents=2, uses=[[1, 1], [0, 1]], noise=NoNoise())
    assert (spend(mechanism, wanted, value=7.0) == 7).tolist() == [[True, False], [False, False]]
    assert mechanism.unsaved().tolist() == [0]
    assert mechanism.unsaved().tolist() == []
    assert (mechanism.spent() > 0).tolist() == [True, False]


@both_paths
def test_a_range_clips_and_its_width_is_the_sensitivity(settings, wanted):
    ranged = budget(**settings, sensitivity=None, range={"a": (0, 2), "b": (-5, -1)})
    mechanism = mechanism_for(ranged, budget(**settings, sensitivity={"a": 2, "b": 4}), noise=NoNoise())
    assert spend(mechanism, wanted, value=1e5).tolist() == [[2, -1], [1e5, 1e5]]
    assert spend(mechanism, wanted, value=-1e5).tolist() == [[0, -5], [-1e5, -1e5]]
    assert (mechanism.deviation[0] == mechanism.deviation[1]).all()


@both_paths
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_a_cost_that_is_not_finite_releases_nothing_even_with_a_range(settings, wanted, bad):
    mechanism = mechanism_for(budget(**settings, sensitivity=None, range=(0, 1)))
    with pytest.raises(CostError, match='"b" is not a finite number') as caught:
        spend(mechanism, wanted, value=[0.4321, bad])
    assert "4321" not in str(caught.value)
    assert mechanism.spent() == [0]
    assert not len(mechanism.unsaved())


@pytest.mark.parametrize("settings", [{}, EVENT])
def test_the_error_of_a_cost_that_raises_does_not_quote_it(settings):
    def gradient(shares):
        raise OverflowError(f"slope {8642 // 2}")

    costs = Costs([Gradient(gradient, ("a", "b"))], ["a", "b"])
    mechanism = mechanism_for(budget(**settings), marginal=costs.marginal)
    with pytest.raises(CostError, match="OverflowError") as caught:
        mechanism.release([np.ones((1, 2))], np.ones((1, 2)))
    assert "4321" not in "".join(traceback.format_exception(caught.value))
    assert mechanism.spent() == [0]


@both_paths
def test_spending_and_noise_follow_agents_as_others_come_and_go(settings, wanted):
    mechanism = mechanism_for(budget(**settings), budget(**settings, sensitivity=1e6))
    spend(mechanism, wanted)
    once, account = mechanism.spent()[1], mechanism.account(1)
    spend(other := mechanism_for(budget(**settings, sensitivity=1e-6), uses=[[1, 0]]), wanted)
    mechanism.extend(other)
    mechanism.extend(mechanism_for(budget(**settings)))
    mechanism.keep(np.array([3, 2, 1]))
    assert mechanism.account(2) == account
    assert mechanism.spent()[[0, 2]].tolist() == [0, once]
    assert mechanism.unsaved().tolist() == [1, 2]
    assert np.argsort(abs(spend(mechanism, wanted)[:, 0])).tolist() == [1, 0, 2]


def test_totals_are_worked_out_once_for_agents_alike():
    mechanism = mechanism_for(budget(), budget(epsilon=1), agents=50_000)
    spend(mechanism, np.random.default_rng(1).integers(0, 5, (100_000, 2)))
    accounting.epsilon_of.cache_clear()
    spent = mechanism.spent()
    asked = accounting.epsilon_of.cache_info()
    assert asked.hits + asked.misses == len(set(spent[spent > 0])) + 2 == 18


@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
def test_a_spent_agents_cost_stays_unread_while_its_neighbours_release():
    reads = []
    costs = Costs([Gradient(reads.append, ("a", "b")), parse("(a + b)^2.5 - log(b)"), parse("a^2 + b")], "ab")
    mechanism = mechanism_for(budget(), agents=3, noise=NoNoise())
    spend(mechanism, [[999, 999], [999, 999], [0, 0]])
    mechanism._costs.marginal = costs.marginal
    (released,) = mechanism.release([np.ones((3, 2))], np.ones((3, 2), int))
    assert not reads
    assert np.isnan(released[:2]).all()
    assert released[2].tolist() == [2, 1]
