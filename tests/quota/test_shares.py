"""Weights and floors hold for far members and for every kind of caller."""

import pytest
from pytest import approx

from ldp_aimd import Budget
from tests.quota.cases import Callers, Case, Member, Resource, Share, busy, steady
from tests.quota.trial import Trial

TOKENS = {"x": Resource(10_000, 10_000)}
CALL = {"x": 250}


def rates(case, start=5, end=25):
    trial = Trial(case).run(end)
    return [trial.rate("x", member.name, start, end) for member in case.members]


@pytest.mark.parametrize("round_trip", [0.1, 0.25, 0.5])
def test_a_far_member_gets_its_share(round_trip):
    far = busy("far", CALL, depth=80, share=Share(floors={"x": 0.3}), round_trip=round_trip)
    assert rates(Case(TOKENS, [busy("near", CALL), far])) == approx([5000, 5000], rel=0.05)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("fleet", [None, "fleet"])
def test_weights_of_any_scale_hold_from_two_seconds_after_the_pool_fills(scale, fleet):
    members = [busy(f"m{weight}", CALL, share=Share(scale * weight), fleet=fleet) for weight in (1, 3, 6)]
    assert rates(Case(TOKENS, members), 2, 7) == approx([1000, 3000, 6000], abs=300)


def test_costs_share_where_their_marginal_costs_are_equal():
    """At the optimum 2 (8000 - a) = 6 (8000 - b), and a + b = 10,000."""
    members = [busy(f"m{each}", CALL, share=Share(cost=f"{each} * (8000 - x)^2")) for each in (1, 3)]
    assert rates(Case(TOKENS, members), 2, 7) == approx([3500, 6500], abs=300)


def test_private_weights_with_little_noise_share_as_plain_ones_do():
    budget = Budget(epsilon=1000, factor=2)
    members = [busy(f"m{weight}", CALL, share=Share(weight, privacy=budget)) for weight in (1, 3)]
    assert rates(Case(TOKENS, members), 2, 7) == approx([2500, 7500], abs=300)


def test_a_member_that_comes_late_gets_its_weight_beside_one_that_was_alone():
    members = [busy("first", CALL, share=Share(1)), busy("late", CALL, share=Share(4), starts=60)]
    assert rates(Case(TOKENS, members), 62, 67) == approx([2000, 8000], abs=300)


def test_a_pool_makes_no_steps_once_no_call_waits():
    flood = Callers([(0.0, CALL)] * 100)
    trial = Trial(Case(TOKENS, [Member("a", flood), Member("b", flood)])).run(15)
    steps = trial.limiter.root.driver.snapshot().steps
    assert 0 < steps == trial.run(60).limiter.root.driver.snapshot().steps


@pytest.mark.parametrize("round_trip", [0.16, 0.5])
@pytest.mark.parametrize("far", ["holder", "bystander"])
def test_a_floor_holds_whoever_is_far(far, round_trip):
    trips = {"holder": 0, "bystander": 0, far: round_trip}
    members = [
        busy("holder", CALL, depth=80, share=Share(1, floors={"x": 0.5}), round_trip=trips["holder"]),
        busy("heavy", CALL, share=Share(9)),
        busy("bystander", CALL, round_trip=trips["bystander"], starts=2),
    ]
    assert rates(Case(TOKENS, members))[0] == approx(5000, rel=0.05)


def test_a_caller_that_only_tries_gets_no_more_than_its_floor():
    trier = steady("trier", CALL, every=0.02, until=25, timeout=0, share=Share(1, floors={"x": 0.3}))
    assert rates(Case(TOKENS, [trier, busy("heavy", CALL, share=Share(9))])) == approx([3000, 7000], abs=100)


def test_a_floor_of_one_resource_holds_while_another_runs_out():
    members = [
        busy("holder", {"x": 500, "requests": 1}, share=Share(1, floors={"x": 0.5})),
        busy("heavy", {"x": 100, "requests": 1}, share=Share(9)),
    ]
    assert rates(Case(TOKENS | {"requests": Resource(20, 20)}, members))[0] == approx(5000, rel=0.05)


@pytest.mark.parametrize("teams", [False, True])
@pytest.mark.parametrize("round_trip", [0, 0.25])
def test_calls_larger_than_the_burst_share_by_weight(teams, round_trip):
    shares = {"a": Share(3), "b": Share(1)}
    members = [
        busy(name, {"x": 15_000}, round_trip=round_trip, **({"team": name} if teams else {"share": share}))
        for name, share in shares.items()
    ]
    case = Case(TOKENS, members, shares if teams else {})
    assert rates(case, end=125) == approx([7500, 2500], abs=2 * 15_000 / 120 + 1)  # two calls


def test_twenty_replicas_take_equal_turns_at_slots_and_tokens():
    call = {"x": 1000, "s": 1}
    members = [busy(f"r{number}", call, depth=2, duration=1.0, team="t") for number in range(20)]
    trial = Trial(Case(TOKENS | {"s": Resource(8, 8, per=0)}, members, {"t": Share()})).run(60)
    turns = [len(trial.served(member.name, start=10)) for member in members]
    waits = [call.wait for call in trial.served(start=10)]
    assert max(turns) - min(turns) <= 2 and max(waits) < 1.5 * sum(waits) / len(waits)


def test_members_that_only_try_at_half_of_the_rate_nearly_all_pass():
    members = [steady(f"m{n}", {"x": 1}, every=40, until=200, timeout=0, starts=2 * n) for n in range(20)]
    trial = Trial(Case({"x": Resource(60, 6, per=60)}, members)).run(240)
    assert len(trial.served()) == len(trial.records) == 100


def test_calls_do_not_wait_behind_calls_that_need_another_resource():
    flood, light = [(0.0, {"x": 2000})] * 100, [(1.0 + n, {"y": 1}) for n in range(10)]
    trial = Trial(Case(TOKENS | {"y": Resource(10, 10)}, [Member("a", Callers(flood + light))])).run(12)
    waits = [call.wait for call in trial.records if "y" in call.amounts]
    assert max(waits) < 0.1


@pytest.mark.parametrize(("size", "every"), [(250, 0.01), (1000, 0.1), (2000, 0.1)])
@pytest.mark.parametrize("timeout", [0, 0.05])
def test_callers_that_do_not_wait_share_by_weight(timeout, size, every):
    members = [
        steady(name, {"x": size}, every=every, until=25, timeout=timeout, share=Share(weight))
        for name, weight in (("a", 3), ("b", 1))
    ]
    assert rates(Case(TOKENS, members)) == approx([7500, 2500], rel=0.05)


def test_callers_with_a_short_timeout_are_served_beside_a_flood():
    web = steady("web", {"x": 1}, every=2.3, until=59, timeout=0.25, share=Share(floors={"x": 0.5}))
    trial = Trial(Case({"x": Resource(60, 5, per=60)}, [busy("batch", {"x": 1}), web])).run(60)
    assert len(trial.served("web")) >= 24


def test_small_and_large_tries_in_turn_both_pass_while_the_bucket_is_nearly_full():
    tries = [(n / 2, {"x": 4096 if n % 2 else 100}) for n in range(22)]
    members = [Member("a", Callers(tries, timeout=0)), *(Member(f"idle{n}") for n in range(7))]
    trial = Trial(Case({"x": Resource(600_000, 100_000, per=60)}, members)).run(12)
    assert not any(call.refused for call in trial.records)


def test_a_rare_try_passes_in_an_idle_pool():
    members = [steady("a", {"x": 1}, every=61, until=250, timeout=0), Member("b")]
    trial = Trial(Case({"x": Resource(10, 10, per=60)}, members)).run(250)
    assert not any(call.refused for call in trial.records)


def test_one_refused_try_costs_a_neighbour_nothing():
    members = [busy("a", {"x": 50}), Member("b", Callers([(5.0, {"x": 20_000})], timeout=0))]
    trial = Trial(Case({"x": Resource(1000, 1000)}, members)).run(25)
    assert trial.rate("x", "a", 5, 25) > 970


def test_others_keep_their_floors_after_a_member_leaves_a_huge_debt():
    members = [busy("holder", CALL, share=Share(floors={"x": 0.4})), Member("debtor")]
    trial = Trial(Case({"x": Resource(600_000, 100_000, per=60)}, members)).run(3)
    trial.call("debtor", {"x": 100}, then=lambda permit: permit.settle({"x": 5_000_000}))
    trial.run(4).limiter.members["debtor"].leave()
    assert trial.run(24).rate("x", "holder", 4, 24) > 3800


def test_a_large_call_is_not_starved_by_what_is_kept_of_a_resource_that_is_not_scarce():
    triers = [steady(f"t{n}", {"x": 2000, "y": 10}, every=0.3, until=20, timeout=0) for n in range(3)]
    trial = Trial(Case(TOKENS | {"y": Resource(1000, 1000)}, [*triers, busy("large", {"y": 1200})]))
    assert trial.run(20).rate("y", "large", 5, 20) > 600


def test_a_call_of_the_whole_burst_does_not_wait_for_what_is_kept_for_others():
    trial = Trial(Case(TOKENS, [Member("a"), Member("b")])).run(0)
    trial.call("a", {"x": 10_000})
    tried = trial.run(0.1).call("b", {"x": 4000}, timeout=0)
    call = trial.run(2).call("a", {"x": 10_000})
    trial.run(5)
    assert tried.refused and call.wait < 0.01


def test_a_caller_that_only_tries_gets_its_due_between_the_debts_of_another():
    members = [
        busy("large", {"x": 100}, duration=0.1, uses=4, team="large"),
        steady("trying", {"x": 10}, every=1 / 55, until=30, timeout=0, team="trying"),
    ]
    trial = Trial(Case({"x": Resource(1000, 1000)}, members, {"large": Share(), "trying": Share()})).run(30)
    assert trial.rate("x", "trying", 5, 30) == approx(500, rel=0.05)


def test_small_weights_are_found_though_a_near_member_steps_alone_while_a_far_one_joins():
    members = [
        busy("near", CALL, depth=80, share=Share(0.001)),
        busy("far", CALL, depth=80, share=Share(0.003), round_trip=0.5),
    ]
    trial = Trial(Case(TOKENS, members)).run(20)
    assert trial.rate("x", "far", 10, 20) == approx(7500, rel=0.05)
