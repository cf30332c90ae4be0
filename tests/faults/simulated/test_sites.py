"""Charging sites on the shipped sessions and drivers, in simulated time."""

from dataclasses import replace

import pytest
from pytest import approx

from ldp_aimd_core.agents.describe import changed_spec
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.rate.totals import Totals
from tests.faults.simulated.devices import SITES, SiteSimulation
from tests.faults.simulated.promises import OverCapacityError
from tests.faults.simulated.simulation import RELAYS, FaultSimulation, Tally
from tests.faults.simulated.weather import Weather

ROOT, RELAY = "root-1:1", "relay-1:1"


@pytest.mark.slow
@pytest.mark.parametrize("name", SITES)
def test_what_is_really_drawn_stays_within_the_capacity_in_a_storm(name):
    tally, most_silent = Tally(), 0.0
    for seed in range(3):
        (site := SiteSimulation(seed, SITES[name], tally)).run(300)
        most_silent = max(most_silent, site.grants.most_silent)
    assert 0.99 < tally.peak <= 1 + 1e-9 and most_silent > 0.5
    assert min(tally.faults[fault] for fault in ("silence", "revive", "change_phases")) > 5


@pytest.mark.slow
def test_the_storm_goes_over_the_capacity_if_pinned_devices_are_ordinary_minimums(monkeypatch):
    profile = Totals.profile
    monkeypatch.setattr(Totals, "profile", lambda *given: replace(profile(*given), pinned={}))
    monkeypatch.setattr("tests.faults.simulated.devices._is_acknowledged", lambda *_: True)
    with pytest.raises(OverCapacityError):
        for seed in range(10):
            SiteSimulation(seed, SITES["silent chargers"]).run(300)


def car(name, least=6.0, most=16.0, **settings):
    return AgentSpec(name, Weight(1.0, ("x",)), {"x": least} if least else {}, {"x": most}, **settings)


def site(members, fallback=None, address=ROOT, **weather):
    """A pool of 100 with no faults but those that the test brings about."""
    pool = FaultSimulation(0, Weather(members=0, between_faults=1e9, long_delays=0, drift=0, **weather))
    if fallback is not None:
        pool.faults._reload(replace(pool.spec, fallback={"x": float(fallback)}))
    for number, specs in enumerate(members):
        pool.start_member(f"m{number}", specs, address)
    pool.wait(15 if "aggregators" in weather else 1)
    return pool


def amps(pool):
    return {name: grant[0] for node in pool.members.values() for name, grant in node.grants()[0].items()}


def meter(pool, capacity):
    leader = pool.leader
    leader.after(0, lambda: leader.driver and leader.driver.set_capacity({"x": float(capacity)}, 30))


@pytest.mark.parametrize("members", ["one each", "a fleet", "relayed", "with a standby"])
@pytest.mark.parametrize("switched", [True, False])
def test_no_charger_stops_in_a_restart_when_the_fallback_fits_the_minimums(members, switched):
    cars = [car(f"car{n}", most=32.0 if n else 6.5, switched=switched) for n in range(4)]
    standby = {"aggregators": 2} if members == "with a standby" else {}
    address = RELAY if members == "relayed" else ROOT + ",root-2:1" * bool(standby)
    pool = site([cars] if members == "a fleet" else [[each] for each in cars], 24, address, **standby)
    meter(pool, 70)
    pool.wait(8)
    assert sum(amps(pool).values()) == approx(70, rel=0.02)
    old = pool.leader
    old.kill()
    if not standby:
        pool.start_server(ROOT)
    seen = []
    for tick in range(500):
        pool.wait(0.05)
        if tick >= 120 and tick % 20 == 0:
            meter(pool, 70 - tick % 3)
        seen.append(amps(pool))
    assert pool.leader is not old
    assert all(len(each) == 4 and min(each.values()) >= 6 for each in seen)
    assert min(sum(each.values()) for each in seen) <= 24 and sum(seen[-1].values()) > 65


def test_a_restart_scales_minimums_that_do_not_fit_the_fallback():
    pool = site([[car(f"car{n}", least=5.0)] for n in range(4)], 24)
    meter(pool, 50)
    pool.wait(1)
    pool.start_member("late", [car("late", least=10.0)], ROOT)
    pool.wait(8)
    pool.leader.kill()
    pool.start_server(ROOT)
    pool.wait(4)
    assert min(amps(pool).values()) > 0 and sum(amps(pool).values()) <= 24


def test_a_member_that_knows_of_more_minimums_corrects_those_that_came_back_before_it():
    pool = site([[car("early", least=20.0, most=30.0)]], 24)
    for relay in RELAYS:  # they would remember the later minimums too
        pool.servers[relay].kill()
    meter(pool, 50)
    pool.wait(3)
    (early := pool.members["m0"]).pause(5.5)
    early.link.end.swallowed = early.link.end.far.swallowed = True
    pool.start_member("late", [car("late", least=20.0, most=20.0, switched=True), car("small", 5.0)], ROOT)
    pool.wait(3)
    pool.members["late"].pause(5)
    pool.leader.kill()
    pool.start_server(ROOT)
    pool.wait(4.5)
    assert amps(pool)["early"] == 20
    pool.grants.check = lambda: None  # the correction is on its way for the time of one message
    pool.wait(1.5)
    assert sum(amps(pool).values()) <= 24


@pytest.mark.parametrize("address", [ROOT, RELAY])
@pytest.mark.parametrize("least", [0.0, 2.0])
def test_after_a_deep_cut_a_member_that_is_cut_off_counts_at_what_it_had(least, address):
    pool = site([[car(f"a{n}", least, 100.0)] for n in range(5)], address=address)
    pool.wait(10)
    pool.members["m0"].pause(100)
    meter(pool, 15)
    pool.wait(1.5)
    meter(pool, 100)
    pool.wait(2.5)
    assert sum(amps(pool).values()) - amps(pool)["a0"] == approx(80, abs=3)


def test_pins_and_priorities_pass_through_a_relay():
    specs = [
        car("gone", switched=True),
        car("urgent", switched=True, priority=1),
        car("spare", switched=True),
    ]
    pool = site([[each] for each in specs], address=RELAY)
    pool.members["m0"].edit("update", changed_spec(specs[0], min={"x": 13.0}, max={"x": 13.0}))
    pool.wait(2)
    meter(pool, 20)
    pool.wait(0.1)
    assert amps(pool) == approx({"gone": 13, "urgent": 6.5, "spare": 0}, abs=0.5)
    pool.wait(8)
    assert amps(pool) == approx({"gone": 13, "urgent": 7, "spare": 0}, abs=0.01)


@pytest.mark.parametrize(("fuse", "expected"), [(63, [9] * 7), (66, [9] * 4 + [10] * 3)])
def test_seven_cars_on_streams_of_their_own_fill_the_fuse_in_whole_amps(fuse, expected):
    pool = site([[car(f"car{n}", switched=True, increment={"x": 1.0})] for n in range(7)])
    meter(pool, fuse)
    pool.wait(15)
    assert sorted(amps(pool).values()) == expected
