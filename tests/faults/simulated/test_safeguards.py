"""The simulation can fail: without any one safeguard, it finds a promise broken."""

from dataclasses import replace

import numpy as np
import pytest

from ldp_aimd_core.protocol.election import Election
from ldp_aimd_core.protocol.leases import LeaseTable
from ldp_aimd_core.protocol.messages import unpack
from ldp_aimd_core.protocol.uplink import Uplink
from ldp_aimd_core.rate.counts import total_demand
from ldp_aimd_core.rate.handover import Handover
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.rate.root import RateRoot
from tests.faults.simulated.call_storms import CALL_STORMS
from tests.faults.simulated.promises import OverCapacityError
from tests.faults.simulated.simulation import FaultSimulation
from tests.faults.simulated.weather import STORM, STORMS

pytestmark = pytest.mark.slow


class KeepsItsGrantWhenAskingForLess(RateMember):
    def report(self, now):
        held = [(batch, batch.grant.copy()) for batch in self.batches.values()]
        report = super().report(now)
        for batch, grant in held:
            batch.grant[:] = grant
        return report


class RaisesItsGrantOnAnyBit(RateMember):
    def answer(self, answer, now, wall_time):
        super().answer(answer, now)
        if answer.bits:
            for batch in self.batches.values():
                batch.grant[:] = batch.reported


class RaisesItsGrantOnAMissedStep(RateMember):
    def answer(self, answer, now, wall_time):
        super().answer(answer, now)
        for bits in unpack(answer.bits, 2)[:-1]:
            for batch in self.batches.values():
                np.copyto(batch.grant, batch.reported, where=np.logical_not(bits))


class TimesItsLeaseFromTheAnswer(RateMember):
    def answer(self, answer, now, wall_time):
        super().answer(answer, now)
        self.pool.expires = now + self.params.lease


class RevivesALapsedGrant(RateMember):
    def expire(self, now):
        pass


class IgnoresCuts(RateMember):
    def cut(self, cut):
        pass


def counts_only_the_connected(leases, *arguments):
    connected = LeaseTable()
    connected.records = {name: record for name, record in leases.records.items() if record.connected}
    return total_demand(connected, *arguments)


def counts_no_reserve(leases, capacity, now, patience, reserves):
    return total_demand(leases, capacity, now, patience, {})


class DoesNotWaitAfterAStart(RateRoot):
    def __init__(self, spec, now, fresh, held_until, draws, durable):
        super().__init__(spec, now, fresh=True, draws=draws, durable=durable)


class AnswersReportsThatItHasNotPassedOn(Uplink):
    def answer(self, answer, now):
        self.in_flight = (self.in_flight or []) + self._roster.leases.close_step()
        return super().answer(answer, now)


class LeadsForEver(Election):
    def leads(self, now):
        self._led = getattr(self, "_led", False) or super().leads(now)
        return self._led


class RisesAtOnce(Handover):
    def allowed(self, grant):
        return grant


MEMBER = "ldp_aimd._session.session.RateMember"
STANDBYS = STORMS["standbys and reserves"]


@pytest.mark.parametrize(
    ("place", "broken", "weather"),
    [
        (MEMBER, KeepsItsGrantWhenAskingForLess, STORM),
        (MEMBER, RaisesItsGrantOnAnyBit, STORM),
        ("ldp_aimd_core.rate.counts.total_demand", counts_only_the_connected, STORM),
        (MEMBER, RaisesItsGrantOnAMissedStep, STORM),
        (MEMBER, TimesItsLeaseFromTheAnswer, STORM),
        (MEMBER, RevivesALapsedGrant, STORM),
        (MEMBER, IgnoresCuts, STORM),
        ("ldp_aimd_services.aggregator.driver.RateRoot", DoesNotWaitAfterAStart, STORM),
        ("ldp_aimd_core.rate.relay.Uplink", AnswersReportsThatItHasNotPassedOn, STORM),
        ("ldp_aimd_core.rate.counts.total_demand", counts_no_reserve, STANDBYS),
        ("ldp_aimd_core.rate.agent_batch.Handover", RisesAtOnce, STORMS["slow chargers"]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_breaking_a_rule_breaks_a_promise(monkeypatch, place, broken, weather):
    monkeypatch.setattr(place, broken)
    assert_broken(weather)


def test_a_leader_that_ignores_the_end_of_its_lease_breaks_a_promise(monkeypatch):
    monkeypatch.setattr("ldp_aimd_services.aggregator.campaign.Election", LeadsForEver)
    assert_broken(replace(STANDBYS, faults=("lose_store", "reset")))


def test_clocks_far_outside_the_stated_drift_break_a_promise():
    assert_broken(replace(STORM, drift=0.3))


@pytest.mark.parametrize(
    ("place", "storm", "complaint"),
    [
        ("resources.Rate.take", "reserves", "tokens"),
        ("member.calls.Calls.list_running", "caps", "calls|usd"),
    ],
)
def test_breaking_a_rule_of_quota_pools_breaks_a_promise(monkeypatch, place, storm, complaint):
    monkeypatch.setattr(f"ldp_aimd_core.quota.{place}", lambda *_: None)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(20):
            CALL_STORMS[storm].run(seed, 15)


def assert_broken(weather):
    with pytest.raises(OverCapacityError):
        for seed in range(20):
            FaultSimulation(seed, replace(weather, private=0)).run(400)
