"""Real calls, beside a central fair queue. `python -m benchmarks.quota_pools` runs longer windows."""

import pytest

from benchmarks.quota_pools import compared
from benchmarks.quota_pools.compared import both, served, waits
from tests.quota.cases import Case, Resource, busy, steady
from tests.quota.fair_queue import FairQueue
from tests.quota.product import Product
from tests.quota.trial import Trial

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("trace", "start"), [("conv", 900), ("code", 540)])
@pytest.mark.parametrize(("agents", "quota", "burst"), [(4, 0.8, 1), (40, 2, 10)])
def test_real_calls_are_served_about_as_well_as_by_a_fair_queue(data, trace, start, agents, quota, burst):
    ours, its = both(compared.on_a_trace(trace, start, agents, quota, burst, 40), 40)
    assert served(ours, its, 40) > 0.998
    assert waits([ours])[0] < 1.05 * waits([its])[0] + 2 * compared.ROUND_TRIP


def test_a_light_member_waits_for_less_than_one_call_of_a_flood_more_than_in_a_fair_queue():
    members = [steady("light", {"x": 2000}, every=1.93, until=60), busy("flood", {"x": 2000})]
    ours, its = (
        Trial(Case({"x": Resource(10_000, 10_000)}, members), each).run(62) for each in (Product, FairQueue)
    )
    assert waits([ours], "light")[0] <= waits([its], "light")[0] + 2000 / 10_000


def test_a_light_member_does_not_wait_while_busy_ones_spend_their_credit(data):
    runs = [both(compared.beside_bursty_teams(0.8, 2160, part)) for part in range(2)]
    ours, its = (waits(trials, "light")[1] for trials in zip(*runs, strict=True))
    assert ours <= 1.05 * its + compared.ROUND_TRIP
