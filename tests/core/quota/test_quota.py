"""What a quota pool's users get, on a virtual clock. tests/quota compares it with a reference fair queue."""

import math

import pytest
from pytest import approx

from ldp_aimd_core.model.token_bucket import TokenBucket
from ldp_aimd_core.privacy.budget import Budget
from tests.quota.cases import Case, Member, Resource, Share, busy, steady
from tests.quota.trial import Trial

RATE = 10_000
POOL = {"x": Resource(RATE, RATE)}


def split(first, second, sizes, seconds):
    """Return what each of two busy agents gets, as parts of the quota, once the first burst is spent."""
    pairs = zip("ab", (first, second), sizes, strict=True)
    trial = Trial(Case(POOL, [busy(name, {"x": size}, share=share) for name, share, size in pairs]))
    return [trial.run(5 + seconds).rate("x", name, 5, 5 + seconds) / RATE for name in "ab"]


def test_one_busy_agent_takes_all_that_light_ones_leave():
    light = [steady(f"light{number}", {"x": 2000}, every=3, until=45, starts=number) for number in range(3)]
    trial = Trial(Case(POOL, [*light, busy("busy", {"x": 2000})])).run(45)
    assert trial.rate("x", None, 5, 45) > 0.99 * RATE


@pytest.mark.parametrize(("scale", "sizes"), [(1, (2000, 200)), (1e6, (200, 2000)), (1e-6, (25_000, 200))])
def test_busy_agents_share_by_weight_whatever_its_scale_and_their_calls(scale, sizes):
    assert split(Share(3 * scale), Share(scale), sizes, 40) == approx((0.75, 0.25), abs=0.02)


@pytest.mark.parametrize(
    ("first", "second", "shares"),
    [
        (Share(1, floors={"x": 0.4}), Share(9), (0.4, 0.6)),
        (Share(1, floors={"x": 0.2}), Share(3), (0.25, 0.75)),
        (Share(9, floors={"x": 0.3}), Share(1, floors={"x": 0.7}), (0.3, 0.7)),
        (Share(3, caps={"x": 0.2}), Share(1), (0.2, 0.8)),
        (Share(cost="-3*log(x)"), Share(1), (0.75, 0.25)),
        (Share(cost="(8000 - x)^2"), Share(cost="(4000 - x)^2"), (0.7, 0.3)),
        # What no cost wants still goes to the calls that wait, in proportion to the demands.
        (Share(cost="(3000 - x)^2"), Share(cost="(2000 - x)^2"), (0.6, 0.4)),
        (Share(cost="-3*x"), Share(cost="-x"), (1, 0)),
        (
            Share(cost="(8000 - x)^2", privacy=Budget(epsilon=3, delta=1e-5, sensitivity=20)),
            Share(cost="(4000 - x)^2"),
            (0.7, 0.3),
        ),
    ],
)
def test_bounds_and_costs_set_the_shares(first, second, shares):
    assert split(first, second, (200, 200), 15) == approx(shares, abs=0.02)


def test_a_floor_is_lent_out_while_its_agent_has_no_work():
    members = [Member("idle", share=Share(floors={"x": 0.9})), busy("busy", {"x": 500})]
    assert Trial(Case(POOL, members)).run(12).rate("x", "busy", 2, 12) == approx(RATE, rel=0.01)


def test_two_scarce_resources_are_both_used():
    members = [busy("long", {"x": 2000, "requests": 1}), busy("short", {"x": 50, "requests": 1})]
    trial = Trial(Case({**POOL, "requests": Resource(20, 20)}, members)).run(25)
    assert trial.rate("x", None, 5, 25) > 0.98 * RATE and trial.rate("requests", None, 5, 25) > 0.98 * 20


@pytest.mark.parametrize(("reserved", "duration"), [(4096, 0.4), (4000, 0.5), (4500, 0.44)])
def test_what_is_reserved_and_not_used_goes_to_other_calls(reserved, duration):
    members = [
        busy(name, {"x": reserved}, depth=16, duration=duration, uses=250 / reserved) for name in "abcd"
    ]
    assert Trial(Case(POOL, members)).run(35).rate("x", None, 15, 35) > 0.9 * RATE


@pytest.mark.parametrize("part", [0.5, 0.6])
def test_the_pool_backs_off_to_what_the_vendor_allows_and_recovers(part):
    trial = Trial(Case(POOL, [Member(name) for name in "abcd"])).run(0)
    vendor, served = TokenBucket(part * RATE, part * RATE, part * RATE, 0.0), []

    def call(name):
        trial.call(name, {"x": 250}, then=lambda permit: send(name, permit))

    def send(name, permit):
        if retry_after := vendor.wait(250, now := trial.world.now):
            trial.limiter.throttled(name, math.ceil(retry_after))
        else:
            vendor.add(-250, now)
        served.append(0 if retry_after else 250)
        trial.world.at(now + 0.05, lambda used=served[-1]: (permit.settle({"x": used}), call(name)))

    for name in "abcd" * 4:
        call(name)
    trial.run(50)
    assert served.count(0) < 0.05 * len(served) and sum(served) > 0.85 * part * RATE * 50
    vendor.resize(1.05 * RATE, 1.05 * RATE, 50)
    assert trial.run(112).rate("x", None, 110, 112) >= 0.95 * RATE


def test_a_few_calls_in_an_idle_pool_wait_for_no_refill():
    members = [*(Member(f"idle{number}") for number in range(11)), Member("one")]
    trial = Trial(Case({"x": Resource(1, 60)}, members)).run(30)
    calls = [trial.call("one", {"x": 1}) for _ in range(3)]
    trial.run(31)
    assert max(call.wait for call in calls) < 0.05
