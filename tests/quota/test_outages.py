"""Slots and held rates through kills, restarts and a time without an aggregator."""

import pytest

from tests.quota.cases import Case, Member, Resource, Share, busy
from tests.quota.checks import peak
from tests.quota.trial import Trial

TEAMS = {"a": Share(3), "b": Share(1)}


def in_flight(trial, time):
    return sum(call.served <= time < call.settled for call in trial.records)


@pytest.mark.slow
@pytest.mark.parametrize("teams", [{}, TEAMS], ids=["weights", "teams"])
def test_members_that_hold_go_on_within_the_quota_without_an_aggregator(teams):
    members = [
        busy(name, {"x": 250}, on_expiry="hold", **({"team": name} if teams else {"share": share}))
        for name, share in TEAMS.items()
    ]
    trial = Trial(Case({"x": Resource(10_000, 10_000)}, members, teams)).run(30)
    trial.limiter.root.kill()
    trial.run(90).limiter.restart()
    assert peak(trial.run(110), "x") <= 1 + 1e-6
    for name in TEAMS:
        assert trial.rate("x", name, 30, 90) >= 0.9 * trial.rate("x", name, 10, 30)
    assert trial.rate("x", None, 92, 110) == pytest.approx(10_000, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("teams", [{}, TEAMS], ids=["weights", "teams"])
def test_slots_are_never_exceeded_through_a_join_and_a_restart(teams):
    def member(name, duration, **settings):
        return busy(name, {"x": 1}, duration=duration, team=name[0] if teams else None, **settings)

    case = Case({"x": Resource(32, 32, per=0)}, [member("a1", 2), member("b1", 20)], teams, restarts=[40])
    trial = Trial(case).run(20)
    trial.limiter.join(late := member("a2", 8, starts=21))
    trial.start_callers(late)
    trial.run(100)
    assert peak(trial, "x") <= 1
    assert sum(in_flight(trial, time / 10) for time in range(10, 1000)) / 990 >= 0.95 * 32


@pytest.mark.parametrize("with_census", [True, False])
def test_only_the_census_keeps_a_new_aggregator_from_granting_a_far_members_slots(monkeypatch, with_census):
    if not with_census:
        monkeypatch.setattr("ldp_aimd_core.quota.census.Census.is_open", lambda *_: False)
    members = [Member("far", round_trip=0.8), Member("near")]
    trial = Trial(Case({"x": Resource(4, 4, per=0)}, members, restarts=[6])).run(2)
    held = trial.call("far", {"x": 4})
    waiting = trial.run(4).call("near", {"x": 1})
    trial.run(20)
    assert held.served < 4 and (waiting.served > 20) == with_census


def test_the_slots_of_a_killed_member_come_back_with_its_lease():
    trial = Trial(Case({"x": Resource(4, 4, per=0)}, [Member("a"), Member("b")])).run(0)
    trial.call("a", {"x": 4})
    trial.run(5).limiter.members["a"].kill()
    call = trial.call("b", {"x": 4})
    trial.run(20)
    assert 12 < call.served < 16


def test_members_that_hold_on_stay_within_the_quota_when_the_aggregator_comes_back():
    members = [busy(f"m{number}", {"x": 10}, on_expiry="hold") for number in range(8)]
    trial = Trial(Case({"x": Resource(1000, 1000)}, members))
    trial.run(10).limiter.root.kill()
    trial.run(40).limiter.restart()
    assert 4500 < trial.run(46).used("x", start=40) < 6000
