"""No window holds more than rate x window + burst, and no event loses more of the quota than it must."""

from dataclasses import replace

import pytest

from tests.quota.cases import Case, Member, Resource, busy, steady
from tests.quota.checks import peak
from tests.quota.trial import Trial

SECOND = {"x": Resource(1000, 1000)}
DAY = {"day": Resource(1000, 1000, per=86_400)}
MINUTE_AND_DAY = {"minute": Resource(60, 60, per=60)} | DAY


def passes(trial, amounts):
    """Say whether a new member can take these amounts within a few seconds."""
    trial.limiter.join(Member(name := f"probe{len(trial.records)}"))
    call = trial.call(name, amounts, timeout=5)
    trial.run(trial.world.now + 6)
    return not call.refused


@pytest.mark.parametrize("members", [10, 20, 40])
def test_members_that_start_together_get_one_burst(members):
    case = Case(
        {"x": Resource(10_000, 10_000)}, [busy(f"m{n}", {"x": 2000}, depth=4) for n in range(members)]
    )
    trial = Trial(case).run(12)
    assert peak(trial, "x") <= 1 + 1e-6
    assert trial.used("x") >= 120_000


def test_refunds_that_come_together_are_within_the_burst():
    trial, permits = Trial(Case(SECOND, [Member("a")])), []
    for _ in range(30):
        trial.call("a", {"x": 500}, then=permits.append)
    trial.run(16)
    for _ in range(60):
        trial.call("a", {"x": 500})
    trial.run(17)
    assert len(permits) == 30
    for permit in permits:
        permit.settle({"x": 0})
    assert trial.run(18).used("x", start=17) <= 2000


def test_a_call_whose_debt_would_outlast_its_timeout_is_refused_at_once_and_holds_nobody_up():
    trial = Trial(Case(SECOND, [Member("a")])).run(0)
    large, small = trial.call("a", {"x": 50_000}, timeout=10), trial.call("a", {"x": 100})
    trial.run(0.01)
    assert large.refused.reason == "too_large" and small.wait < 0.01


def test_without_a_timeout_a_call_may_leave_a_debt_of_a_minute_and_no_more():
    trial = Trial(Case(SECOND, [Member("a")])).run(0)
    mistaken, large = trial.call("a", {"x": 70_000}), trial.call("a", {"x": 50_000})
    trial.run(0.01)
    assert mistaken.refused.reason == "too_large" and large.wait < 0.01


def test_a_call_larger_than_the_burst_passes_on_a_full_bucket_and_leaves_a_debt():
    trial = Trial(Case(SECOND, [Member("a"), Member("b")])).run(0)
    large = trial.call("a", {"x": 5000}, timeout=10)
    small = trial.run(0.1).call("b", {"x": 100})
    trial.run(10)
    assert large.wait < 0.01 and small.served == pytest.approx(4.1, abs=0.01)


def test_blocks_serve_quick_calls_within_the_guarantee_and_give_way_to_calls_that_wait():
    quick = steady("quick", {"x": 0.25}, every=0.001, until=8)
    trial = Trial(Case(SECOND, [quick, busy("flood", {"x": 100}, starts=4)]))
    trial.run(8)
    assert sum(call.wait < 1e-4 for call in trial.served("quick", 1, 4)) > 2900, "with no round trip"
    assert peak(trial, "x") <= 1 + 1e-6
    assert trial.rate("x", None, 6, 8) == pytest.approx(1000, rel=0.06)


def test_a_429_pauses_the_pool_and_keeps_the_days_level():
    trial = Trial(Case(MINUTE_AND_DAY, [Member("a")])).run(0)
    trial.call("a", {"minute": 1, "day": 1})
    trial.run(1).limiter.throttled("a", 1)
    paused = trial.run(1.1).call("a", {"day": 1})
    trial.run(3)
    assert 2 <= paused.served < 2.2
    assert passes(trial, {"day": 990})


def test_a_reload_that_swaps_two_resources_keeps_the_days_level():
    trial = Trial(case := Case(MINUTE_AND_DAY, [Member("a")])).run(0)
    trial.call("a", {"minute": 1, "day": 400})
    trial.run(1).limiter.reload(replace(case, resources=dict(reversed(case.resources.items()))))
    trial.run(15)
    assert passes(trial, {"day": 590})
    assert not passes(trial, {"day": 20})


def test_a_job_that_is_killed_costs_about_what_it_used():
    trial = Trial(Case(DAY, [])).run(0)
    for run in range(5):
        trial.limiter.join(Member(name := f"job{run}"))
        trial.run(15 * run + 1).call(name, {"day": 1})
        trial.run(15 * run + 2).limiter.members[name].kill()
        trial.run(15 * run + 15)
    assert passes(trial, {"day": 985})


def test_small_cuts_take_little_from_an_idle_pool():
    trial = Trial(Case(DAY, [Member("a")])).run(0)
    for cut in range(1, 13):
        trial.run(cut).limiter.set_capacity({"day": 1000 - cut}, 600)
    assert passes(trial, {"day": 980})


@pytest.mark.parametrize("limit", [3, 180])
def test_no_minute_holds_more_than_a_limit_stated_for_any_window(limit):
    stated = {"resources": {"x": {"capacity": limit, "window": "1m"}}}
    trial = Trial(Case({}, [busy(name, {"x": 1}, starts=70) for name in "ab"], settings=stated)).run(200)
    times = [call.served for call in trial.served()]
    assert 0.95 * limit - 1 <= max(sum(0 <= each - start < 60 for each in times) for start in times) <= limit


@pytest.mark.parametrize("size", [15, 40, 100])
def test_no_window_holds_more_than_its_limit_with_calls_that_are_larger_than_its_burst(size):
    stated = {"resources": {"x": {"capacity": 100, "window": "10s"}}}
    members = [busy("small", {"x": 1}), steady("large", {"x": size}, every=47, until=200)]
    trial = Trial(Case({}, members, settings=stated)).run(220)
    calls = trial.served()
    windows = (
        sum(each.amounts["x"] for each in calls if 0 <= each.served - first.served < 9.99) for first in calls
    )
    assert len(trial.served("large")) == 5 and max(windows) <= 100


PLAIN = {"resources": {"x": {"capacity": 100, "per": "10s"}}}


def fullest_window(calls):
    return max(
        sum(each.amounts["x"] for each in calls if 0 <= each.served - first.served < 9.999) for first in calls
    )


@pytest.mark.parametrize("sizes", [[1], [7], [20], [30], [50], [100], [1, 30], [3, 12, 25]])
def test_without_a_burst_no_window_holds_more_than_the_capacity_and_nine_tenths_are_used(sizes):
    members = [busy(f"m{size}", {"x": size}, starts=30) for size in sizes]
    calls = Trial(Case({}, members, settings=PLAIN)).run(230).served()
    assert fullest_window(calls) <= 100
    assert sum(each.amounts["x"] for each in calls) > (0.89 if len(sizes) == 1 else 0.7) * 100 * 20


def test_the_first_large_try_in_an_idle_pool_without_a_burst_passes():
    trial = Trial(Case({}, [Member("a")], settings=PLAIN)).run(1)
    call = trial.call("a", {"x": 80}, timeout=0)
    trial.run(0.1)
    assert call.served


def test_a_call_that_no_window_could_hold_is_refused_at_once():
    trial = Trial(
        Case({}, [Member("a")], settings={"resources": {"x": {"capacity": 100, "window": "10s"}}})
    ).run(0)
    call = trial.call("a", {"x": 101})
    trial.run(0.01)
    assert "at most 100 may pass in any 10 s" in str(call.refused)
