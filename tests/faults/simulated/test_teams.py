"""Teams, calls in flight and limits that reset, under simulated faults."""

from dataclasses import replace

import pytest

from ldp_aimd_core.quota.budget import Budget
from tests.faults.simulated.call_storms import CALL_STORMS, POOL, WORKS
from tests.faults.simulated.promises import OverCapacityError
from tests.faults.simulated.teams import CALM, STORM, TeamSimulation, Work

QUICK = ("budgets that run out", "every settlement")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CALL_STORMS]
)
def test_no_limit_is_passed_and_no_settlement_is_lost_in_a_storm(name):
    storm = CALL_STORMS[name]
    pool = storm.run(0, 15 if name in QUICK else 40)
    assert all(pool.sources[source] for source in storm.needs) and len(+pool.tally.faults) >= 6


@pytest.mark.slow
def test_the_shares_are_right_again_after_a_storm():
    works = [replace(work, callers=12, seconds=(0, 0.01)) for work in WORKS]
    pool = TeamSimulation(1, STORM, POOL.replace("= 8", "= 80") % 1e6, works)
    pool.run(30)
    pool.faults.stop()
    pool.run(15)
    before = pool.calls.copy()
    pool.run(10)
    weights = {name: team.weight for name, team in pool.spec.teams.items()}
    due = {name: 300 * weight / sum(weights.values()) for name, weight in weights.items()}
    assert dict(pool.calls - before) == pytest.approx(due, abs=15)


def crash_while_the_store_stalls():
    works = [Work("a", {"tokens": 1, "calls": 1, "usd": 1}, refunds=False)]
    pool = TeamSimulation(0, replace(CALM, lease=2), POOL % 50, works)
    pool.run(1)
    pool.servers[pool.leader.name].storeless_until = 1e9
    pool.run(10)
    return pool


def test_a_grant_waits_for_its_write_and_without_that_the_limit_is_overspent(monkeypatch):
    assert 45 <= crash_while_the_store_stalls().spent.total() <= 50
    monkeypatch.setattr(Budget, "is_written", lambda *_: True)
    with pytest.raises(OverCapacityError, match="usd"):
        crash_while_the_store_stalls()


def test_each_period_gives_the_whole_limit_and_an_idle_pool_writes_nothing():
    pool = TeamSimulation(0, CALM, POOL % 40, [replace(work, refunds=False) for work in WORKS], period=5)
    for periods in 1, 2, 3:
        pool.run(4.9 if periods == 1 else 5)

        assert pool.spent.total() >= 39 * periods
    for node in pool.members.values():
        node.leave()
    pool.run(10)
    writes = pool.records.writes
    pool.run(60)
    assert pool.records.writes == writes
