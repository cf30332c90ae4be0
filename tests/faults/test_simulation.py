"""The real state machines under simulated faults. benchmarks/faults.py runs the same for a million steps."""

from dataclasses import replace

import numpy as np
import pytest

from ldp_aimd_core.protocol.member import Member
from ldp_aimd_core.protocol.membership import Membership
from ldp_aimd_core.protocol.messages import unpack
from ldp_aimd_core.protocol.relay import RelayCoordinator
from ldp_aimd_core.protocol.root import RootCoordinator
from tests.faults.simulation import FAULTS, FaultSimulation, OverCapacityError, Tally, Weather

STORM = Weather(lease=2, between_faults=1, long_delays=0.003)


def storm(seeds, steps, weather=STORM):
    tally = Tally()
    for seed in seeds:
        FaultSimulation(seed, weather, tally).run(steps)
    return tally


@pytest.mark.parametrize(("kind", "rule"), [("supply", "adaptive"), ("load", "adaptive"), ("load", "paper")])
def test_grants_never_pass_the_capacity_in_a_storm_of_faults(kind, rule):
    tally = storm(range(3), 400, replace(STORM, kind=kind, rule=rule))
    assert 0.99 < tally.peak <= 1
    assert set(+tally.faults) == set(FAULTS)


@pytest.mark.slow
def test_members_of_killed_relays_move_without_passing_the_capacity():
    weather = replace(STORM, faults=("kill_relay", "resize", "reset"), members=6)
    tally = storm(range(2), 400, weather)
    assert 0.99 < tally.peak <= 1
    assert tally.faults["kill_relay"] > 10


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["supply", "load"])
def test_the_capacity_is_in_use_outside_outages(kind):
    tally = storm([1], 2000, Weather(kind=kind))
    assert tally.seconds[False] > tally.seconds[True] > 0
    assert tally.used[False] / tally.seconds[False] > 0.98


def test_a_seed_gives_the_same_run_again():
    assert storm([7], 150) == storm([7], 150)


class KeepsItsGrantWhenAskingForLess(Member):
    def report(self, now):
        held = [(batch, batch.grant.copy()) for batch in self.batches.values()]
        report = super().report(now)
        for batch, grant in held:
            batch.grant[:] = grant
        return report


class RaisesItsGrantOnAnyBit(Member):
    def answer(self, answer, now):
        super().answer(answer, now)
        if answer.bits:
            for batch in self.batches.values():
                batch.grant[:] = batch.reported


class RaisesItsGrantOnAMissedStep(Member):
    def answer(self, answer, now):
        super().answer(answer, now)
        for bits in unpack(answer.bits, 2)[:-1]:
            for batch in self.batches.values():
                np.copyto(batch.grant, batch.reported, where=np.logical_not(bits))


class TimesItsLeaseFromTheAnswer(Member):
    def answer(self, answer, now):
        super().answer(answer, now)
        self.expires = now + self.params.lease


class RevivesALapsedGrant(Member):
    def expire(self, now):
        pass


class IgnoresCuts(Member):
    def cut(self, capacity):
        pass


class CountsOnlyTheConnected(Membership):
    def demand(self, capacity):
        connected = Membership()
        connected.records = {name: record for name, record in self.records.items() if record.connected}
        return connected.demand(capacity)


class DoesNotWaitAfterAStart(RootCoordinator):
    def __init__(self, spec, now, fresh):
        super().__init__(spec, now, fresh=True)


class AnswersReportsThatItHasNotPassedOn(RelayCoordinator):
    def answer(self, answer, now):
        self._reporters = (self._reporters or []) + self.membership.close_step()
        return super().answer(answer, now)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("place", "broken"),
    [
        pytest.param("tests.faults.nodes.Member", KeepsItsGrantWhenAskingForLess, id="rule 1"),
        pytest.param("tests.faults.nodes.Member", RaisesItsGrantOnAnyBit, id="rule 2"),
        pytest.param("ldp_aimd_core.protocol.coordinator.Membership", CountsOnlyTheConnected, id="rule 3"),
        ("tests.faults.nodes.Member", RaisesItsGrantOnAMissedStep),
        ("tests.faults.nodes.Member", TimesItsLeaseFromTheAnswer),
        ("tests.faults.nodes.Member", RevivesALapsedGrant),
        ("tests.faults.nodes.Member", IgnoresCuts),
        ("tests.faults.nodes.RootCoordinator", DoesNotWaitAfterAStart),
        ("tests.faults.nodes.RelayCoordinator", AnswersReportsThatItHasNotPassedOn),
    ],
)
def test_breaking_a_rule_takes_the_grants_over_capacity(monkeypatch, place, broken):
    monkeypatch.setattr(place, broken)
    with pytest.raises(OverCapacityError):
        storm(range(40), 400)


def test_clocks_far_outside_the_stated_drift_take_the_grants_over_capacity():
    with pytest.raises(OverCapacityError):
        storm(range(40), 400, replace(STORM, drift=0.3))


def settled(relayed):
    """Three members that have found their shares, all behind one relay or none."""
    weather = Weather(members=0, between_faults=1e9, long_delays=0, drift=0, lease=4)
    simulation = FaultSimulation(0, weather)
    coordinators = [
        simulation.root,
        simulation.root,
        simulation.relays["relay-1"] if relayed else simulation.root,
    ]
    for name, coordinator in zip("abc", coordinators, strict=True):
        simulation.start_member(
            name, [simulation.agent(private=False)], lambda coordinator=coordinator: coordinator
        )
    simulation.run(150)
    assert simulation.check() > 0.99
    return simulation


@pytest.mark.parametrize("relayed", [False, True])
def test_a_stalled_member_slows_the_others_by_one_deadline(relayed):
    simulation = settled(relayed)
    start, spec = simulation.world.now, simulation.spec
    simulation.members["c"].pause(100)
    simulation.run(30)
    delay = simulation.world.now - start - 30 * spec.step_interval
    assert 0.5 * spec.step_deadline < delay < 1.1 * spec.step_deadline


@pytest.mark.parametrize("relayed", [False, True])
def test_a_member_that_leaves_holds_up_nobody_and_its_share_is_free_at_once(relayed):
    simulation = settled(relayed)
    start = simulation.world.now
    simulation.members.pop("c").leave()
    simulation.run(3)
    assert simulation.root.coordinator.membership.agents == 2
    assert simulation.world.now - start < 3.5 * simulation.spec.step_interval


@pytest.mark.parametrize("relayed", [False, True])
def test_a_dead_members_share_is_back_within_a_lease_and_100_steps(relayed):
    simulation = settled(relayed)
    simulation.members.pop("c").kill()
    steps_per_lease = round(simulation.weather.lease / simulation.spec.step_interval)
    simulation.run(steps_per_lease // 2)
    assert simulation.check() < 0.9
    simulation.run(steps_per_lease // 2 + 100)
    assert simulation.check() > 0.99
