"""One fault at a time in a quota pool, at the moments that a storm seldom hits."""

from dataclasses import replace

import pytest

from ldp_aimd import InputError
from tests.faults.simulated.call_storms import CALL, SLOTS, TOKENS, USD
from tests.faults.simulated.teams import CALM, FEE, TeamSimulation, Work

POOL = TOKENS + SLOTS + USD % 1e4 + FEE
IDLE = Work("a", CALL, callers=0)
LONG = Work("a", CALL, seconds=(4, 4), pause=0.01, fees=1)


def cut_off(node, seconds):
    node.deaf_until = node.mute_until = node.world.now + seconds


def test_holders_in_a_full_pool_spend_their_advances_while_no_aggregator_runs():
    works = [Work(team, {"tokens": 20, "usd": 1}, 8, on_expiry="hold") for team in "ab"]
    pool = TeamSimulation(0, replace(CALM, aggregators=1), POOL, works, counts_holders=True).run(12)
    pool.leader.kill()
    assert pool.run(20).sources["hold"] > 0.9 * 20 * 30
    pool.start_server(pool.leader.name)
    assert pool.run(5).audit() < 30


@pytest.mark.parametrize("start", [10, 11.5, 13])
def test_a_holder_keeps_its_rate_and_its_advance_though_the_store_fails_before_the_leader_does(start):
    works = [Work(team, {"tokens": 20, "usd": 1}, 8, on_expiry="hold") for team in "ab"]
    pool = TeamSimulation(0, replace(CALM, aggregators=1), POOL, works, counts_holders=True).run(start)
    pool.records.pause(100)
    pool.run(4).leader.kill()
    assert pool.run(10).sources["hold"] > 0.9 * 10 * 30


def test_what_a_holder_has_spent_alone_stays_spent_when_it_closes_before_it_is_back():
    works = [Work("a", {"tokens": 20, "usd": 1}, on_expiry="hold")]
    pool = TeamSimulation(0, CALM, POOL, works).run(12)
    cut_off(pool.members["a-1"], 6)
    assert pool.run(5).sources["hold"] > 20
    assert pool.audit() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("fault", ["kill", "stop", "freeze", "stop as a member leaves"])
def test_a_new_leader_grants_idle_slots_long_before_a_lease_has_passed(fault):
    pool = TeamSimulation(0, CALM, POOL, [IDLE] * 3).run(6)
    pool.leader.pause(100) if fault == "freeze" else getattr(pool.leader, fault.split()[0])()
    if "leaves" in fault:
        pool.run(0.01).members.pop("a-1").leave()
    pool.join(Work("b", CALL))
    assert pool.run(6).calls["b"]


@pytest.mark.parametrize("seed", range(5))
def test_a_new_leader_keeps_the_slots_of_a_member_that_joined_last_and_is_cut_off(seed):
    pool = TeamSimulation(seed, CALM, POOL, [IDLE]).run(1)
    pool.join(IDLE)
    last = pool.run(2 + seed / 2).join(replace(LONG, callers=8, seconds=(9, 9)))
    assert pool.run(0.4).held()["a"] == 8
    cut_off(last, 100)
    pool.leader.stop()
    pool.join(Work("b", CALL))
    assert not pool.run(8).calls["b"] and pool.run(5).calls["b"]


def test_the_calls_of_a_process_whose_name_was_taken_in_a_failover_still_count():
    pool = TeamSimulation(0, CALM, POOL, [replace(LONG, name="one")]).run(1)
    cut_off(old := pool.members.pop("one"), 2)
    pool.leader.stop()
    pool.join(replace(IDLE, name="one"))
    pool.run(8).members["old"] = old
    assert old.session.waits_its_turn and pool.fees > 4
    pool.audit()


def test_a_settlement_counts_once_though_another_agent_of_its_process_has_left():
    pool = TeamSimulation(0, CALM, POOL, [replace(LONG, guests=True)]).run(3.9)
    pool.records.pause(3)
    node = pool.run(2).members["a-1"]
    node.link.end.break_off()
    assert pool.fees > 4
    pool.run(1).audit()


@pytest.mark.parametrize(
    ("place", "complaint"),
    [
        ("pool.QuotaPool.is_new_settlement", "fees"),
        ("member.calls.Calls.repeat_settlements", "counted|usd|fees"),
    ],
)
def test_the_audit_finds_a_settlement_that_counts_twice_or_never(monkeypatch, place, complaint):
    def audit():
        pool = TeamSimulation(0, CALM, POOL, [replace(LONG, seconds=(0.5, 0.5))]).run(2)
        pool.records.pause(3)
        cut_off(pool.run(0.3).members["a-1"], 1)
        pool.run(10).audit()

    audit()
    monkeypatch.setattr(f"ldp_aimd_core.quota.{place}", lambda *_: True)
    with pytest.raises(AssertionError, match=complaint):
        audit()


def test_a_cap_that_is_lifted_while_the_stream_is_down_is_lifted():
    pool = TeamSimulation(0, CALM, POOL, [Work("a", {"tokens": 20}, seconds=(0, 0))])
    node = pool.members["a-1"]
    node.session.update("a-1", lambda spec: replace(spec, max={"tokens": 60.0}))
    assert pool.run(3).calls["a"] < 20
    cut_off(node, 0.1)
    node.session.update("a-1", lambda spec: replace(spec, max={}))
    assert pool.run(12).calls["a"] > 100


def test_a_pool_that_is_removed_during_a_write_is_not_written_again():
    pool = TeamSimulation(
        0, CALM, POOL, [Work("a", CALL)], other="resources.x = { capacity = 1, burst = 1 }"
    ).run(1)
    pool.records.pause(2)
    pool.run(1).members.pop("a-1").kill()
    pool.run(0.1).leader.driver.close("removed")
    writes = pool.run(2).records.writes
    assert pool.run(10).records.writes == writes


def test_a_call_that_waits_for_the_write_of_a_budget_goes_on_when_that_budget_is_removed():
    pool = TeamSimulation(0, CALM, POOL + USD.replace("usd", "eur") % 100, [IDLE]).run(1)
    pool.records.pause(2)
    node = pool.join(Work("b", {"tokens": 20, "eur": 1}, callers=1))
    pool.run(0.5).leader.reload(TeamSimulation(0, CALM, POOL, []).spec)
    with pytest.raises(InputError, match='no resource "eur"'):
        pool.run(5)
    assert not node.calls


def test_a_crash_does_not_let_the_refunds_of_a_slow_bucket_be_spent_twice():
    slow = 'resources.usd = { capacity = 400, per = "1d", burst = 400 }'
    pool = TeamSimulation(0, CALM, slow, [Work("a", {"usd": 0.2}, 2, (0, 0.004), worst_case=True)] * 2)
    pool.promises.check_rates = pool.promises.check_budget = lambda *_: None  # these count no refunds
    for _ in range(3):
        pool.run(2).leader.kill()
        pool.start_server(pool.leader.name)
        pool.run(4)
    assert 390 < pool.run(5).spent.total() <= 400 + pool.world.now * 400 / 86_400


@pytest.mark.parametrize("returns", [True, False])
def test_a_new_leader_calls_a_budget_spent_only_once_no_worst_case_can_come_back(returns):
    running = Work("a", {"usd": 90}, 1, seconds=(100, 100), worst_case=True)
    pool = TeamSimulation(0, replace(CALM, aggregators=1), USD % 100, [running]).run(8)
    holder = pool.members["a-1"]
    cut_off(holder, 2) if returns else holder.kill()
    pool.leader.kill()
    pool.start_server(pool.leader.name)
    pool.join(Work("b", {"usd": 50}, 1, worst_case=True))
    assert not pool.run(1.5).exhausted
    assert bool(pool.run(3 * CALM.lease).exhausted) != returns
