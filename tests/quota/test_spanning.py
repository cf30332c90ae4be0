"""Calls that need several pools are granted in all at one instant, and hold nothing while they wait."""

from dataclasses import replace

import pytest
from pytest import approx

from tests.quota.cases import Case, Member, Resource, Share, busy
from tests.quota.checks import peak
from tests.quota.trial import Trial


def slots(count, pool):
    return Resource(count, count, per=0, pool=pool)


def calls_a_second(trial, start=10, end=60):
    return {
        member.name: len(trial.served(member.name, start, end)) / (end - start)
        for member in trial.case.members
    }


def test_calls_round_a_ring_of_slots_all_go_on():
    resources = {name: slots(4, name) for name in "abc"}
    members = [busy(pair, dict.fromkeys(pair, 1), duration=1.0) for pair in ("ab", "bc", "ca")]
    trial = Trial(Case(resources, members)).run(60)
    assert calls_a_second(trial) == approx(dict.fromkeys(("ab", "bc", "ca"), 2), abs=0.25)
    assert all(peak(trial, name) <= 1 for name in resources)


def test_a_call_for_two_pools_of_slots_is_not_starved_by_calls_for_one():
    resources = {name: slots(4, name) for name in "ab"}
    members = [busy(names, dict.fromkeys(names, 1), duration=1.0) for names in ("a", "b", "ab")]
    assert calls_a_second(Trial(Case(resources, members)).run(60)) == approx(
        {"a": 2, "b": 2, "ab": 2}, abs=0.3
    )


def test_the_weights_of_the_pool_that_is_full_decide():
    resources = {"x": Resource(20, 20, pool="p"), "y": Resource(100, 100, pool="q")}
    teams = {"a": Share(weights={"p": 3, "q": 1}), "b": Share(weights={"p": 1, "q": 9})}
    members = [busy(name, {"x": 1, "y": 1}, team=name) for name in teams]
    assert calls_a_second(Trial(Case(resources, members, teams)).run(60)) == approx(
        {"a": 15, "b": 5}, abs=0.2
    )


def test_a_call_keeps_its_place_in_two_full_pools():
    resources = {"x": Resource(20, 20, pool="p"), "y": Resource(20, 20, pool="q")}
    teams = {"x": Share(1), "y": Share(3), "xy": Share(1)}
    members = [busy(name, dict.fromkeys(name, 1), team=name) for name in teams]
    trial = Trial(Case(resources, members, teams)).run(60)
    assert calls_a_second(trial) == approx({"x": 15, "y": 15, "xy": 5}, abs=0.2)


def test_a_team_at_its_cap_in_another_pool_holds_no_idle_slots():
    resources = {"s": slots(8, "p"), "x": Resource(100, 100, pool="q")}
    teams = {"capped": Share(caps={"x": 0.002}), "other": Share()}
    members = [busy(name, {"s": 1, "x": 1}, duration=1.0, team=name) for name in teams]
    trial = Trial(Case(resources, members, teams)).run(60)
    assert calls_a_second(trial) == approx({"capped": 0.2, "other": 7.8}, abs=0.25)


def test_a_teams_members_share_its_cap_whatever_else_they_need():
    resources = {"x": Resource(100, 100), "y": Resource(100, 100)}
    members = [
        busy("x", {"x": 2}, team="a"),
        busy("xy", {"x": 2, "y": 2}, team="a"),
        busy("y", {"y": 20}, team="b"),
    ]
    trial = Trial(Case(resources, members, {"a": Share(caps={"x": 0.4}), "b": Share()})).run(30)
    assert calls_a_second(trial, 5, 30) == approx({"x": 10, "xy": 10, "y": 4}, abs=0.5)


def test_calls_that_wait_for_a_paused_pool_take_nothing_from_a_shared_one():
    resources = {"model": Resource(100, 100, pool="p"), "r": Resource(6, 6, pool="q"), "s": slots(4, "q")}
    members = [busy("paused", {"model": 1, "r": 1, "s": 1}, duration=0.1, starts=1), Member("other")]
    trial = Trial(Case(resources, members)).run(0.5)
    trial.limiter.throttled("paused", 10)
    call = trial.run(5).call("other", {"r": 1, "s": 1})
    trial.run(20)
    assert call.wait < 0.01 and not trial.served("paused", end=10.5)
    assert peak(trial, "r") <= 1 + 1e-6 and trial.rate("r", "paused", 12, 20) == approx(6, abs=0.2)


@pytest.mark.parametrize("floor", [0.0, 0.2])
@pytest.mark.parametrize("teams", [False, True])
def test_a_call_that_is_first_for_neither_of_two_full_resources_gets_its_due(teams, floor):
    # "a" always has least of x, or is behind its floor of it, and so is "b" with y.
    share = Share(floors={"x": floor, "y": floor} if floor else {})
    members = [
        busy("a", {"x": 1, "y": 10}, share=share),
        busy("b", {"x": 10, "y": 1}, share=share),
        busy("c", {"x": 5, "y": 5}),
    ]
    case = Case({"x": Resource(300, 300), "y": Resource(300, 300)}, members)
    if teams:
        in_teams = [replace(each, share=Share(), team=each.name) for each in members]
        case = Case(case.resources, in_teams, {each.name: each.share for each in members})
    trial = Trial(case).run(20)
    largest = [trial.rate(name, member, 5, 20) for name, member in ("ya", "xb", "xc")]
    assert largest == approx([300 / 2.1] * 3, rel=0.05)


def test_a_team_is_owed_nothing_of_one_resource_for_the_time_when_it_lacked_another():
    # "y" drains its burst while "xy" waits for x. That must not put "xy" ahead of a team that comes later.
    resources = {"x": Resource(20, 1), "y": Resource(30, 300)}
    members = [busy("xy", {"x": 1, "y": 1}, team="xy"), busy("y", {"y": 1}, team="y")]
    members.append(busy("late", {"y": 1}, team="late", starts=2))
    trial = Trial(Case(resources, members, {each.name: Share() for each in members})).run(12)
    assert calls_a_second(trial, 2, 12) == approx({"xy": 10, "y": 10, "late": 10}, abs=0.3)
