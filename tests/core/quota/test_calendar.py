"""A limit that resets, against an exact count of what was granted, through crashes at any moment."""

import random
from collections import Counter

import pytest
from ldp_aimd_core.quota.calendar import Calendar

from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.model.wall_clock import SimulatedClock
from ldp_aimd_core.quota.write_ahead import BLOCK

DAY = 86_400
TEAMS = {"a": TeamSpec(max={"usd": 300}), "b": TeamSpec(), "c": TeamSpec(max={"usd": Percent(10)})}


def opened(stored=None, now=0.0, capacity=1000, period="day", teams=TEAMS):
    calendar = Calendar("usd", SimulatedClock(), stored)
    calendar.configure(capacity, period, "UTC", teams, now)
    if not calendar.resets_in(now):
        calendar.reset({}, now)
    return calendar


def spend(calendar, amount, team):
    """Grant the amount if the limits allow it."""
    if granted := amount <= calendar.left(team):
        calendar.add(amount, team)
    return granted


@pytest.mark.parametrize("seed", range(20))
def test_crashes_and_lost_writes_never_overspend_and_each_forfeits_about_a_block(seed):
    rng, calendar, stored, pending = random.Random(seed), opened(), None, None
    truth, refundable, held_back, crashes = Counter(), [], [], 0
    for _ in range(8000):
        team, amount, luck = rng.choice("abc"), rng.uniform(0, 2), rng.random()
        if calendar.is_written(team) and spend(calendar, amount, team):
            held_back.append((team, amount))
        for team, amount in [each for each in held_back if calendar.is_written(each[0])]:
            held_back.remove((team, amount))
            truth[team] += amount
            refundable.append((team, amount * rng.random()))
        if refundable and luck < 0.3:
            team, refund = refundable.pop()
            calendar.add(-refund, team)
            truth[team] -= refund
        if pending is None and (calendar.runs_low() or calendar.has_surplus()):
            pending = calendar.propose()
        elif pending and luck < 0.5:
            stored, pending = pending, None
            calendar.confirm()
        if rng.random() < 0.004:
            before = calendar.spent() - sum(amount for _, amount in held_back)
            stored = pending if pending and luck < 0.75 else stored  # it may land without an answer
            calendar, pending, refundable, held_back, crashes = opened(stored), None, [], [], crashes + 1
            assert before - 1e-6 <= calendar.spent() <= before + 0.01 * 1000
        assert truth.total() <= 1000 + 1e-6 and truth["a"] <= 300 + 1e-6 and truth["c"] <= 100 + 1e-6
    assert crashes > 10 and truth.total() > 1000 - crashes * BLOCK * 1000 - 2


def test_a_grant_is_not_written_until_the_store_has_confirmed_it():
    calendar = opened()
    assert not calendar.runs_low() and spend(calendar, 400, "b") and calendar.runs_low()
    assert calendar.propose().spent == 400 + BLOCK * 1000 and not calendar.is_written("b")
    calendar.confirm()
    assert spend(calendar, 1, "b") and calendar.is_written("b") and not calendar.runs_low()


def test_a_whole_limit_takes_a_bounded_number_of_writes_and_a_spent_one_none():
    calendar, writes = opened(teams={}), 0
    while spend(calendar, 0.01, ""):
        if calendar.runs_low():
            calendar.propose()
            calendar.confirm()
            writes += 1
    assert 1 / BLOCK < writes < 2 / BLOCK + 30
    assert calendar.is_written("") and not calendar.runs_low()


def test_rounding_neither_loses_the_last_call_nor_adds_one():
    calendar = opened(capacity=5, teams={})
    assert [spend(calendar, 0.05, "") for _ in range(101)] == [True] * 100 + [False]
    assert calendar.left() == 0


def test_a_floor_is_set_aside_for_its_team():
    calendar = opened(teams={"a": TeamSpec(min={"usd": Percent(30)}), "b": TeamSpec()})
    assert spend(calendar, 100, "a") and not spend(calendar, 701, "b") and spend(calendar, 700, "b")
    assert (calendar.left("a"), calendar.left("b")) == (pytest.approx(200), 0)


def test_a_cap_that_is_added_later_counts_what_the_team_has_already_spent():
    calendar = opened()
    assert spend(calendar, 250, "b")
    calendar = opened(calendar.propose(exact=True), teams={"b": TeamSpec(max={"usd": 300})})
    assert calendar.left("b") == pytest.approx(50)


def test_a_clock_that_is_set_back_does_not_reset_the_limit_again():
    calendar = opened(now=DAY + 5)
    assert spend(calendar, 1000, "b")
    for now in DAY - 5, -40 * DAY, DAY + 5, 2 * DAY - 1:
        calendar = opened(calendar.propose(), now)
        assert calendar.left() == 0 and calendar.resets_in(now) == 2 * DAY - now
    assert opened(calendar.propose(), 2 * DAY).left() == pytest.approx(1000)


def test_a_change_of_period_keeps_what_was_spent():
    calendar = opened()
    assert spend(calendar, 600, "b")
    calendar.configure(1000, "month", "UTC", TEAMS, 10)
    assert (calendar.left(), calendar.resets_in(10)) == (pytest.approx(400), 30 * DAY - 10)


def test_what_members_hold_at_the_reset_counts_in_the_new_period_and_old_refunds_do_not():
    calendar = opened()
    assert spend(calendar, 200, "a")
    calendar.reset({"b": 7}, DAY)
    calendar.add(-150, "a")
    assert (calendar.spent(), calendar.spent("a"), calendar.spent("b")) == (7, 0, 7)


@pytest.mark.parametrize("capacity", [5, 1e6, 1e12, 1e18])
def test_a_cap_is_exact_however_far_above_it_the_capacity_is(capacity):
    calendar = opened(capacity=capacity, teams={"a": TeamSpec(max={"usd": 5})})
    assert sum(spend(calendar, 0.05, "a") for _ in range(200)) == 100
