"""The bill's bounds."""

import random

from pytest import approx

from ldp_aimd_core.model.stored import StoredBill, StoredCalendar, StoredPool
from ldp_aimd_core.quota.bill import MOST_LINES, MOST_MODELS, OTHER, Bill
from ldp_aimd_services.aggregator.past_bills import compact, within_bounds
from ldp_aimd_services.aggregator.state_format import encode, encode_bills, unpack_bill

DAY, CONFIGMAP = 86_400, 2**20


def full_bill(rng, ends_at):
    """Each of 200 teams has used each of 30 models, for amounts that don't compress."""
    teams = [f"team-{random.Random(number).getrandbits(64):x}" for number in range(200)]
    models = [f"vendor/model-{random.Random(-number).getrandbits(64):x}" for number in range(30)]
    lines = [(team, model, "metered", round(rng.uniform(0, 5000), 6)) for team in teams for model in models]
    return StoredBill("month", "UTC", ends_at, tuple(sorted(lines)))


def kept(bills):
    packed = within_bounds({(bill.ends_at, "p", "usd"): compact(bill) for bill in bills})
    size = len(encode_bills((*key[1:], each) for key, each in packed.items()))
    return [unpack_bill(each) for each in packed.values()], size


def test_13_months_of_200_teams_and_30_models_fit_one_configmap_whole():
    rng = random.Random(1)
    bills = [full_bill(rng, month * 31 * DAY) for month in range(14)]
    past, size = kept(bills[:13])
    lines = [(*line[:3], line[3] * rng.random()) for line in rng.sample(bills[13].lines, 6000)]
    teams = {line[0]: line[3] for line in lines}
    calendar = StoredCalendar("month", "UTC", 1e9, 1e6, teams, tuple(lines), bills[12])
    state = len(encode({"p": StoredPool({"usd": calendar})}, ""))
    assert past == bills[:13] and size + state < CONFIGMAP, (size, state)


def test_past_that_size_the_oldest_periods_lose_their_models_and_keep_their_teams_totals():
    rng = random.Random(2)
    bills = [full_bill(rng, day * DAY) for day in range(30)]
    past, size = kept(bills)
    assert size < CONFIGMAP and past[-10:] == bills[-10:] and len(past) == 30
    assert {line[1] for line in past[0].lines} == {OTHER}
    assert Bill(past[0].lines).entered == approx(Bill(bills[0].lines).entered)


def test_callers_cannot_grow_a_bill_without_bound_by_naming_models():
    bill = Bill()
    for number in range(50_000):
        bill.enter(f"team-{number % 499}", f"model-{number % 150}", "metered", 1.0)
    lines = bill.lines()
    assert len({line[1] for line in lines}) == MOST_MODELS + 1 and len(lines) <= MOST_LINES + 499
    assert sum(line[3] for line in lines) == 50_000
