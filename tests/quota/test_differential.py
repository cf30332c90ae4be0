"""Random cases on the product and on a central fair queue. benchmarks.quota_pools.differential runs more."""

import pytest

from tests.quota.checks import compare
from tests.quota.draws import draw, draw_slots


def seeds(quick, total):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, total))]


def faults(case, seed):
    """Every caller waits in the reference. One that only tries wins or loses whole calls beside that."""
    only_tries = any(member.callers.timeout == 0 for member in case.members)
    return compare(case, seed, tolerance=0.1 if only_tries else 0.05).faults


@pytest.mark.parametrize("seed", seeds(3, 24))
def test_a_random_pool_keeps_the_guarantee_and_gives_each_member_its_due(seed):
    assert faults(draw(seed), seed) == []


@pytest.mark.parametrize("seed", seeds(3, 24))
def test_a_random_pool_with_teams_does_so_too(seed):
    assert faults(draw(seed, teams=True), seed) == []


@pytest.mark.parametrize("seed", seeds(0, 3))
@pytest.mark.parametrize("teams", [False, True])
def test_a_random_pool_of_slots_is_never_exceeded_and_is_shared_likewise(seed, teams):
    assert compare(draw_slots(seed, teams), seed).faults == []
