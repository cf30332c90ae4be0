"""Floors and caps of several resources, with and without teams. Each answer can be worked out by hand."""

from dataclasses import replace

import pytest
from pytest import approx

from tests.quota.cases import Case, Resource, Share, busy
from tests.quota.fair_queue import FairQueue
from tests.quota.product import Product
from tests.quota.trial import Trial

# Tokens are scarce, and no case makes more than 100 requests a second.
LIMITS = {"tokens": Resource(10_000, 10_000), "requests": Resource(200, 200)}


@pytest.fixture(params=["agents", "teams", "reference"])
def tokens(request):
    """Return the tokens a second of busy members, each given as the size of its calls and its share.

    With `slots`, each call also holds one of them for a second.
    """

    def run(*flows, slots=0):
        limits, call = dict(LIMITS), {"requests": 1}
        if slots:
            limits["calls"], call["calls"] = Resource(slots, slots, per=0), 1
        members = [
            busy(f"m{number}", call | {"tokens": size}, share=share, duration=float(slots > 0))
            for number, (size, share) in enumerate(flows)
        ]
        case = Case(limits, members)
        if request.param == "teams":
            in_teams = [replace(each, share=Share(), team=each.name) for each in members]
            case = Case(limits, in_teams, {each.name: each.share for each in members})
        trial = Trial(case, FairQueue if request.param == "reference" else Product).run(20)
        return [trial.rate("tokens", each.name, 5, 20) for each in members]

    return run


def test_an_unreached_floor_of_a_plentiful_resource_wins_none_of_the_scarce_one(tokens):
    both = Share(1, floors={"tokens": 0.2, "requests": 0.2})
    assert tokens((500, both), (500, Share(3))) == approx([2500, 7500], rel=0.05)


def test_a_floor_of_the_scarce_resource_holds_when_that_of_a_plentiful_one_is_passed(tokens):
    both = Share(1, floors={"tokens": 0.5, "requests": 0.05})
    assert tokens((100, both), (500, Share(9))) == approx([5000, 5000], rel=0.05)


@pytest.mark.parametrize("size", [100, 500])
def test_a_floor_holds_beside_a_floor_of_another_resource(tokens, size):
    requests, scarce = Share(9, floors={"requests": 0.5}), Share(1, floors={"tokens": 0.6})
    assert tokens((500, requests), (size, scarce))[1] == approx(6000, rel=0.05)


@pytest.mark.parametrize("tokens", ["agents", "teams"], indirect=True)
@pytest.mark.parametrize("part", [0.3, 0.6])
def test_a_floor_of_requests_alone_brings_no_more_than_the_same_part_of_the_tokens(tokens, part):
    shares = tokens((500, Share(1, floors={"requests": part})), (500, Share(9)))
    assert shares == approx([10_000 * part, 10_000 * (1 - part)], rel=0.05)


def test_floors_that_cannot_all_be_reached_starve_neither_holder(tokens):
    first, second = (Share(weight, floors={"requests": 0.4}) for weight in (1, 9))
    assert min(tokens((500, first), (500, second))) > 900


def test_an_unreached_floor_of_slots_wins_no_tokens(tokens):
    shares = tokens((500, Share(1, floors={"calls": 0.2})), (500, Share(3)), slots=200)
    assert shares == approx([2500, 7500], rel=0.05)


def test_no_slots_are_kept_idle_for_one_that_is_at_its_cap_of_tokens(tokens):
    capped, other = tokens((1000, Share(1, caps={"tokens": 0.2})), (100, Share(1)), slots=32)
    assert capped == approx(2000, rel=0.05)
    assert other > 0.9 * 100 * (32 - 2)


def test_the_debts_of_calls_that_an_idle_pool_let_through_do_not_cost_a_team_its_floor():
    members = [
        busy("a", {"x": 10}, depth=100, duration=1, uses=2, team="a"),
        busy("b", {"x": 10}, starts=1, team="b"),
    ]
    teams = {"a": Share(floors={"x": 0.2}), "b": Share(9)}
    trial = Trial(Case({"x": Resource(200, 1000)}, members, teams)).run(22)
    assert trial.rate("x", "a", 7, 22) == approx(40, rel=0.05)
