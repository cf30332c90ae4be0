"""Sites whose controllers go missing, on the shipped sessions and drivers, in simulated time."""

from dataclasses import replace

import pytest
from pytest import approx

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.rate.site import Site
from tests.faults.simulated.controllers import STRANDINGS, StrandingSimulation
from tests.faults.simulated.promises import OverCapacityError
from tests.faults.simulated.simulation import Tally

ROOT = "root-1:1"
CALM = replace(STRANDINGS["one aggregator"], members=0, between_faults=1e9, long_delays=0, drift=0)
ENDS = {"killed": lambda node: node.kill(), "stopped": lambda node: node.leave()}


@pytest.mark.slow
@pytest.mark.parametrize("name", STRANDINGS)
def test_what_is_really_drawn_stays_within_the_capacity_when_controllers_go_missing(name):
    tally, most_stranded = Tally(), 0.0
    for seed in range(2):
        (site := StrandingSimulation(seed, STRANDINGS[name], tally)).run(300)
        most_stranded = max(most_stranded, site.grants.most_stranded)
    assert 0.99 < tally.peak <= 1 + 1e-9 and most_stranded > 0.5
    assert min(tally.faults[fault] for fault in ("kill_member", "stop_member", "isolate", "kill_root")) > 0


@pytest.mark.slow
def test_the_storm_goes_over_the_capacity_if_missing_members_are_forgotten(monkeypatch):
    monkeypatch.setattr(Site, "note_end", lambda *_, **__: None)
    with pytest.raises(OverCapacityError):
        for seed in range(10):
            StrandingSimulation(seed, STRANDINGS["one aggregator"]).run(400)


def join(site, name):
    site.start_member(name, [AgentSpec(f"car of {name}", Weight(1.0, ("x",)))], ROOT)


def site_of(*names):
    site = StrandingSimulation(0, CALM)
    for name in names:
        join(site, name)
    site.wait(8)
    return site


def amps(site, name):
    return sum(grant[0] for grant in site.members[name].grants()[0].values())


def restart(site, how="kill"):
    getattr(site.leader, how)()
    site.wait(0.1)
    site.start_server(ROOT)


@pytest.mark.parametrize("end", ENDS)
def test_a_controller_that_is_gone_stays_counted_until_it_is_evicted(end):
    site = site_of("a", "b")
    ENDS[end](site.members["a"])
    site.wait(8)
    assert amps(site, "b") == approx(50, abs=1)
    assert {each.name for each in site.leader.driver.snapshot().members if each.missing} == {"a"}
    site.evict("a")
    site.wait(8)
    assert amps(site, "b") == approx(100, abs=1)


@pytest.mark.parametrize("end", ENDS)
def test_a_cut_comes_wholly_from_the_controllers_that_are_left(end):
    site = site_of("a", "b")
    ENDS[end](site.members["a"])
    site.wait(3)
    site.leader.driver.set_capacity({"x": 70.0}, 30)
    site.wait(0.05)
    assert amps(site, "b") == approx(20, abs=1)


@pytest.mark.parametrize("then", ["returns", "is evicted"])
def test_after_a_restart_no_grant_rises_until_each_missing_controller_is_accounted_for(then):
    site = site_of("a", "b")
    site.members["a"].kill()
    restart(site)
    join(site, "new")
    site.wait(8)
    assert (amps(site, "b"), amps(site, "new")) == (approx(50, abs=3), 0)
    assert site.leader.driver.snapshot().pause == "missing"
    join(site, "a") if then == "returns" else site.evict("a")
    site.wait(8)
    assert amps(site, "new") == approx(100 / 3 if then == "returns" else 50, abs=1)


def test_a_controller_that_dies_before_its_devices_have_followed_is_counted_at_what_they_had():
    site = site_of("a")
    join(site, "b")
    while site.root.roster.leases.records["a"].held[0] > 70:
        site.wait(0.01)
    site.members["a"].kill()
    site.wait(8)
    assert amps(site, "b") < 5


def test_a_fleet_that_has_removed_its_agents_frees_its_share_when_it_leaves():
    site = site_of("a", "b")
    (node := site.members["a"]).edit("remove", node.specs[0])
    site.grants.switch_off("a")
    node.leave()
    site.grants.switch_off("a")
    site.wait(8)
    assert amps(site, "b") == approx(100, abs=1)


def test_no_grant_rises_while_the_store_cannot_take_it():
    site = site_of("a")
    site.records.pause(8)
    join(site, "b")
    site.wait(6)
    assert amps(site, "b") == 0 and site.leader.driver.snapshot().pause == "store"
    site.wait(10)
    assert amps(site, "b") == approx(50, abs=1)


@pytest.mark.parametrize(
    ("names", "how", "waits"), [([], "stop", False), ([], "kill", True), (["a"], "stop", True)]
)
def test_only_an_orderly_stop_with_nobody_counted_spares_the_wait_after_a_start(names, how, waits):
    site = site_of(*names)
    restart(site, how)
    site.wait(0.2)
    assert (site.leader.driver.snapshot().pause == "start") == waits
    restart(site)
    site.wait(0.2)
    assert site.leader.driver.snapshot().pause == "start"
