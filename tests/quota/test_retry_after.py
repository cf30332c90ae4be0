"""A caller that is refused is told which limit it met, and when to come back."""

from pytest import approx

from tests.quota.cases import Callers, Case, Member, Resource, Share, busy
from tests.quota.trial import Trial

RESOURCES = {"x": Resource(1000, 1000), "y": Resource(1000, 1000)}
SLOW = {"x": Resource(60_000, 1000, per=60)}


def told_and_waited(trial, member, amounts):
    """Return the refusal of a try, and how long the same call then waits."""
    tried = trial.call(member, amounts, timeout=0)
    call, end = trial.run(trial.world.now + 0.01).call(member, amounts), trial.world.now + 100
    while call.served > trial.world.now < end:
        trial.run(trial.world.now + 1)
    return tried.refused, call.wait


def test_during_a_pause_that_another_member_asked_for():
    trial = Trial(Case(RESOURCES, [Member("a"), Member("b")])).run(0)
    trial.limiter.throttled("a", 30)
    refusal, waited = told_and_waited(trial.run(10), "b", {"x": 50})
    assert refusal.reason == "throttled"
    assert waited == approx(20, abs=0.5) and refusal.retry_after == approx(waited, abs=0.1)


def test_during_a_debt():
    trial = Trial(Case(SLOW, [Member("a"), Member("b")])).run(0)
    trial.call("a", {"x": 10}, then=lambda permit: permit.settle({"x": 20_000}))
    refusal, waited = told_and_waited(trial.run(2), "b", {"x": 500})
    assert (refusal.reason, refusal.pool, refusal.resource) == ("pool_full", "p", "x")
    assert waited > 15 and refusal.retry_after == approx(waited, abs=0.1)


def test_behind_its_own_flood_at_its_share_of_the_pool():
    flood = Member("a", Callers([(0.0, {"x": 100})] * 200), Share(3))
    trial = Trial(Case(RESOURCES, [flood, busy("b", {"x": 100}, depth=100)])).run(10)
    refusal, waited = told_and_waited(trial, "a", {"x": 100, "y": 10})
    assert refusal.resource == "x"
    assert waited > 12 and refusal.retry_after == approx(waited, rel=0.05)


def test_at_the_cap_of_its_team_in_another_pool():
    resources = {"x": Resource(1000, 1000), "y": Resource(1000, 1000, pool="q")}
    trial = Trial(Case(resources, [Member("a", team="t")], {"t": Share(caps={"y": 0.1})})).run(0)
    trial.call("a", {"y": 900})
    refusal, waited = told_and_waited(trial.run(1), "a", {"x": 10, "y": 10})
    assert (refusal.reason, refusal.pool, refusal.resource) == ("own_max", "q", "y")
    assert waited == approx(7, abs=0.1) and refusal.retry_after == approx(waited, abs=0.1)
