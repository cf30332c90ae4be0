"""An account outlives its settings. Each test stops one gate and resumes another from its account."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ldp_aimd._runtime.ledger_format import decode, encode
from ldp_aimd_core.privacy.account import Record, loss_in
from ldp_aimd_core.privacy.accounting import delta_of, epsilon_of
from tests.core.privacy.mechanisms import budget, gate_for, spend

ALL = 10**6


def restarted(gate, settings, resources="ab"):
    return gate_for(settings, resources=resources, account=decode(encode(Record(gate.account(0)))).account)


def exhausted(settings, at=None):
    gate = gate_for(settings)
    if at is not None:
        gate.tick(at)
    spend(gate, ALL)
    return gate


@pytest.mark.parametrize("settings", [{}, {"mechanism": "laplace"}, {"mechanism": "laplace", "delta": None}])
def test_a_restart_after_every_release_neither_gains_nor_loses_one(settings):
    same = budget(**settings, releases=30, sensitivity=0.07)
    gate = gate_for(same)
    for done in range(1, 31):
        spend(gate, [1, 2])
        gate = restarted(gate, same)
        assert gate.left().tolist() == [[30 - done, max(30 - 2 * done, 0)]]
    assert 2.999999 < gate.spent()[0] <= 3


@pytest.mark.parametrize(
    "change",
    [
        {"epsilon": 1},
        {"delta": 1e-9},
        {"sensitivity": 0.01},
        {"sensitivity": 100},
        {"sensitivity": None, "range": (0, 1)},
        {"mechanism": "laplace"},
        {"mechanism": "laplace", "delta": None},
        {"releases": 100_000},
        {"releases": 1},
        {"renew": "1h"},
    ],
)
@pytest.mark.parametrize("resources", ["ab", "ba", "a", "abc", "xy"])
def test_changed_settings_give_a_spent_agent_nothing(change, resources):
    gate = restarted(exhausted(budget()), budget(**change), resources)
    gate.tick(1e9)
    assert not gate.left().any()
    assert gate.remaining() == [0]
    assert gate.spent()[0] > 2.999999


def test_a_raised_epsilon_gives_only_the_difference():
    gate = restarted(exhausted(budget()), budget(epsilon=5))
    assert gate.remaining() == pytest.approx([2])
    spend(gate, ALL)
    assert 4.95 < gate.spent()[0] <= 5


def test_a_raised_sensitivity_makes_old_releases_dearer_for_good():
    gate = gate_for(budget(releases=100))
    spend(gate, 10)
    doubled = restarted(gate, budget(releases=100, sensitivity=2))
    assert doubled.left().tolist() == [[60, 60]]
    assert restarted(doubled, budget(releases=100)).left().tolist() == [[60, 60]]


def test_a_sensitivity_lowered_and_put_back_costs_nothing():
    gate = gate_for(budget(releases=100))
    spend(gate, 10)
    lowered = restarted(gate, budget(releases=100, sensitivity=0.1))
    assert restarted(lowered, budget(releases=100)).left().tolist() == [[90, 90]]


def test_what_event_scope_spent_counts_against_a_lifetime_budget():
    gate = gate_for(budget(scope="event", epsilon=0.2, delta=0.01))
    for _ in range(100):
        spend(gate, [True, True])
    assert not restarted(gate, budget()).left().any()


def test_a_renewal_refills_the_budget_and_the_total_goes_on():
    daily = budget(renew="24h", releases=10)
    gate = restarted(exhausted(daily, at=1000), daily)
    gate.tick(1000 + 86399)
    assert not gate.left().any()
    gate.tick(1000 + 86400)
    assert gate.left().tolist() == [[10, 10]]
    assert (gate.spent()[0], gate.remaining()[0]) == pytest.approx((3, 3))
    spend(gate, [10, 4])
    gate = restarted(gate, daily)
    assert gate.left().tolist() == [[0, 6]]
    assert gate.spent()[0] > 4


def test_idle_periods_are_not_saved_up():
    gate = exhausted(budget(renew=10, releases=5), at=0)
    for now in 1000, 1001, 1009:
        gate.tick(now)
        spend(gate, ALL)
    assert gate.account(0).total["a", "gaussian"].releases == 10


def test_each_agent_renews_on_its_own_period_and_only_if_it_has_one():
    gate = gate_for(budget(renew=10), budget(), uses=[[1, 0], [1, 1]])
    gate.tick(0)
    gate.extend(gate_for(budget(renew=2)))
    gate.tick(1)
    spend(gate, ALL)
    gate.tick(3)
    assert (gate.left() > 0).tolist() == [[False, False], [False, False], [True, True]]
    gate.tick(10)
    assert (gate.left() > 0).tolist() == [[True, False], [False, False], [True, True]]


def test_a_clock_set_back_renews_nothing():
    gate = restarted(exhausted(budget(renew=100), at=5000), budget(renew=100))
    for now in 0, 200, 4000, 5099:
        gate.tick(now)
        assert not gate.left().any()


@pytest.mark.parametrize(("renews", "end"), [([1], 100), ([None, 1], 100), ([500], 500), ([500, 1], 500)])
def test_a_period_under_way_can_be_lengthened_and_not_shortened(renews, end):
    gate = exhausted(budget(renew=100), at=0)
    for renew in renews:
        gate = restarted(gate, budget(renew=renew))
        gate.tick(5)
    gate.tick(end - 1)
    assert not gate.left().any()
    gate.tick(end)
    assert gate.left().all()


def test_without_renewal_every_earlier_period_counts():
    gate = exhausted(budget(renew=100), at=0)
    gate.tick(100)
    assert not restarted(gate, budget()).left().any()


runs = st.tuples(
    st.builds(
        budget,
        epsilon=st.sampled_from([0.5, 3, 20]),
        delta=st.sampled_from([1e-3, 1e-7]),
        sensitivity=st.sampled_from([0.5, 1, 1.5]),
        mechanism=st.sampled_from(["gaussian", "laplace"]),
        releases=st.sampled_from([1, 7, 100]),
    ),
    st.sampled_from(["a", "ab", "bc"]),
    st.sampled_from([0, 1, 5, ALL]),
)


@given(st.lists(runs, min_size=2, max_size=6))
def test_under_any_history_of_settings_no_sum_shrinks_and_no_release_passes_the_budget(history):
    gate, precision = gate_for(budget()), {}
    for settings, resources, count in history:
        before = gate.account(0).total
        gate = restarted(gate, settings, resources)
        taken = np.minimum(gate.left()[0], count)
        spend(gate, count)
        after = gate.account(0).total
        assert all(np.greater_equal(after[key], before[key]).all() for key in before)
        if taken.any():
            assert epsilon_of(loss_in(after), delta_of(settings)) <= settings.epsilon * (1 + 1e-11)
        # The account against a tally of our own, from the noise that was really added.
        for resource, releases, deviation in zip(resources, taken, gate.deviation[0], strict=True):
            scale = deviation / math.sqrt(2 if settings.mechanism == "laplace" else 1)
            precision[resource] = precision.get(resource, 0) + releases / scale**2
            charged = sum(tally.squares for key, tally in after.items() if key[0] == resource)
            assert charged >= precision[resource] * settings.sensitivity**2 * (1 - 1e-12)
