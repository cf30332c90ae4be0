"""Random cases on the product and on a central fair queue. benchmarks.quota_pools.differential runs more."""

import pytest

from tests.quota.checks import compare
from tests.quota.draws import draw, draw_slots


def seeds(quick, total):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, total))]


@pytest.mark.parametrize("seed", seeds(3, 24))
def test_a_random_pool_keeps_the_guarantee_and_gives_each_member_its_due(seed):
    assert compare(draw(seed), seed).faults == []


@pytest.mark.parametrize("seed", seeds(3, 24))
def test_a_random_pool_with_teams_does_so_too(seed):
    assert compare(draw(seed, teams=True), seed).faults == []


@pytest.mark.parametrize("seed", seeds(0, 3))
@pytest.mark.parametrize("teams", [False, True])
def test_a_random_pool_of_slots_is_never_exceeded_and_is_shared_likewise(seed, teams):
    assert compare(draw_slots(seed, teams), seed).faults == []
