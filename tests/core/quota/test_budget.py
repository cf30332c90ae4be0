"""A limit that resets, against an exact count of what was granted, through crashes at any moment."""

import random
from collections import Counter

import pytest

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.model.wall_clock import SimulatedClock
from ldp_aimd_core.quota.budget import Budget
from ldp_aimd_core.quota.shares import Share
from ldp_aimd_core.quota.write_ahead import BLOCK

DAY = 86_400
TEAMS = {"a": TeamSpec(max={"usd": 300}), "b": TeamSpec(), "c": TeamSpec(max={"usd": Percent(10)})}


def configure(budget, capacity, period, teams, now):
    budget.configure(Limit("usd", capacity, resets=period), "UTC", teams, now)


def opened(stored=None, now=0.0, capacity=1000, teams=TEAMS):
    budget = Budget("p", Limit("usd", capacity, resets="day"), SimulatedClock(), stored, now)
    configure(budget, capacity, "day", teams, now)
    return budget


def of(budget, team):
    return Share(budget, budget.line, 0.0, team)


def left(budget, team="", now=0.0):
    return budget.left(of(budget, team), now)


def is_written(budget, team):
    return budget.is_written(of(budget, team), 0.0)


def spend(budget, amount, team, now=0.0):
    """Grant the amount if the limits allow it."""
    if granted := amount <= left(budget, team, now):
        budget.take(of(budget, team), amount, now)
    return granted


def refund(budget, amount, team, age=0.0, now=0.0):
    budget.correct(of(budget, team), -amount, age, now)
    budget.expect_repeat(of(budget, team), amount)


@pytest.mark.parametrize("seed", range(20))
def test_crashes_and_lost_writes_never_overspend_and_each_forfeits_about_a_block(seed):
    """The refunds that the store does not have are repeated after a crash."""
    rng, budget, stored, pending = random.Random(seed), opened(), None, None
    truth, refundable, held_back, crashes = Counter(), [], [], 0
    refunds, stored_refunds, pending_refunds = [], 0, 0
    for _ in range(8000):
        team, amount, luck = rng.choice("abc"), rng.uniform(0, 2), rng.random()
        if is_written(budget, team) and spend(budget, amount, team):
            held_back.append((team, amount))
        for team, amount in [each for each in held_back if is_written(budget, each[0])]:
            held_back.remove((team, amount))
            truth[team] += amount
            refundable.append((amount * rng.random(), team))
        if refundable and luck < 0.3:
            refunds.append(refundable.pop())
            refund(budget, *refunds[-1])
            truth[refunds[-1][1]] -= refunds[-1][0]
        if pending is None and budget.runs_low(0):
            pending, pending_refunds = budget.propose(0), len(refunds)
        elif pending and luck < 0.5:
            stored, stored_refunds, pending = pending, pending_refunds, None
            budget.confirm()
        if rng.random() < 0.004:
            before = budget.spent() - sum(amount for _, amount in held_back)
            if pending and luck < 0.75:  # it may land without an answer
                stored, stored_refunds = pending, pending_refunds
            budget, pending, refundable, held_back, crashes = opened(stored), None, [], [], crashes + 1
            for each in refunds[stored_refunds:]:
                refund(budget, *each)
            assert before - 1e-6 <= budget.spent() <= before + 0.01 * 1000
        assert truth.total() <= 1000 + 1e-6 and truth["a"] <= 300 + 1e-6 and truth["c"] <= 100 + 1e-6
    assert crashes > 10 and truth.total() > 1000 - crashes * BLOCK * 1000 - 2


def test_a_grant_is_not_written_until_the_store_has_confirmed_it():
    budget = opened()
    assert not budget.runs_low(0) and spend(budget, 400, "b") and budget.runs_low(0)
    assert budget.propose(0).spent == 400 + BLOCK * 1000 and not is_written(budget, "b")
    budget.confirm()
    assert spend(budget, 1, "b") and is_written(budget, "b") and not budget.runs_low(0)


def test_a_whole_limit_takes_a_bounded_number_of_writes_and_a_spent_one_none():
    budget, writes = opened(teams={}), 0
    while spend(budget, 0.01, ""):
        if budget.runs_low(0):
            budget.propose(0)
            budget.confirm()
            writes += 1
    assert 1 / BLOCK < writes < 2 / BLOCK + 30
    assert is_written(budget, "") and not budget.runs_low(0)


def test_rounding_neither_loses_the_last_call_nor_adds_one():
    budget = opened(capacity=5, teams={})
    assert [spend(budget, 0.05, "") for _ in range(101)] == [True] * 100 + [False]
    assert left(budget) == 0


def test_a_floor_is_set_aside_for_its_team():
    budget = opened(teams={"a": TeamSpec(min={"usd": Percent(30)}), "b": TeamSpec()})
    assert spend(budget, 100, "a") and not spend(budget, 701, "b") and spend(budget, 700, "b")
    assert (left(budget, "a"), left(budget, "b")) == (pytest.approx(200), 0)


def test_a_cap_that_is_added_later_counts_what_the_team_has_already_spent():
    budget = opened()
    assert spend(budget, 250, "b")
    budget = opened(budget.propose(0, exact=True), teams={"b": TeamSpec(max={"usd": 300})})
    assert left(budget, "b") == pytest.approx(50)


def test_a_clock_that_is_set_back_does_not_reset_the_limit_again():
    budget = opened(now=DAY + 5)
    assert spend(budget, 1000, "b")
    for now in DAY - 5, -40 * DAY, DAY + 5, 2 * DAY - 1:
        budget = opened(budget.propose(0), now)
        assert left(budget) == 0 and budget.resets_in(now) == 2 * DAY - now
    assert left(opened(budget.propose(0), 2 * DAY), now=2 * DAY) == pytest.approx(1000)


def test_a_change_of_period_keeps_what_was_spent():
    budget = opened()
    assert spend(budget, 600, "b")
    configure(budget, 1000, "month", TEAMS, 10)
    assert (left(budget), budget.resets_in(10)) == (pytest.approx(400), 30 * DAY - 10)


def test_the_refund_of_a_call_from_the_last_period_does_not_count_in_the_new_one():
    budget = opened()
    assert spend(budget, 200, "a") and spend(budget, 7, "a", DAY + 1)
    refund(budget, 150, "a", age=5, now=DAY + 2)
    assert (budget.spent(), budget.spent("a")) == (7, 7)


@pytest.mark.parametrize("capacity", [5, 1e6, 1e12, 1e18])
def test_a_cap_is_exact_however_far_above_it_the_capacity_is(capacity):
    budget = opened(capacity=capacity, teams={"a": TeamSpec(max={"usd": 5})})
    assert sum(spend(budget, 0.05, "a") for _ in range(200)) == 100
