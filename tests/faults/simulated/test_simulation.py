"""The shipped code under simulated faults. benchmarks/faults.py runs the same for longer."""

import pytest

from tests.faults.simulated.simulation import FaultSimulation, Tally
from tests.faults.simulated.weather import ALL_FAULTS, STORM, STORMS, Weather

QUICK = ("supply", "paper")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in STORMS]
)
def test_the_promise_holds_in_a_storm_and_the_pool_is_right_again_after_it(name):
    weather = STORMS[name]
    tally = Tally()
    for seed in range(1 if name in QUICK else 3):
        (simulation := FaultSimulation(seed, weather, tally)).run(400)
    assert 0.99 < tally.peak <= 1 + 1e-9
    assert len(+tally.faults) >= len(ALL_FAULTS) - 2
    if name != "paper":  # whose grants swing for ever
        assert simulation.recover() < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["supply", "load"])
def test_the_capacity_is_in_use_outside_outages(kind):
    tally = FaultSimulation(1, Weather(kind=kind)).run(2000)
    assert tally.seconds[False] > tally.seconds[True] > 0
    assert tally.used[False] / tally.seconds[False] > 0.98


def test_a_seed_gives_the_same_run_again():
    assert FaultSimulation(7, STORM).run(60) == FaultSimulation(7, STORM).run(60)


def settled(relayed):
    """Three members that have found their shares, one of them behind a relay or none."""
    weather = Weather(members=0, between_faults=1e9, long_delays=0, drift=0, lease=4)
    simulation = FaultSimulation(0, weather)
    for name in "abc":
        address = "relay-1:1" if relayed and name == "c" else "root-1:1"
        simulation.start_member(name, [weather.agent(name, simulation.random)], address)
    simulation.run(100)
    assert simulation.grants.use > 0.99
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
    assert simulation.root.roster.leases.agents == 2
    assert simulation.world.now - start < 3.5 * simulation.spec.step_interval


@pytest.mark.parametrize("relayed", [False, True])
def test_a_dead_members_share_is_back_within_a_lease_and_100_steps(relayed):
    simulation = settled(relayed)
    (dead := simulation.members.pop("c")).kill()
    simulation.changed(dead)
    steps_per_lease = round(simulation.weather.lease / simulation.spec.step_interval)
    simulation.run(steps_per_lease // 2)
    assert simulation.grants.use < 0.9
    simulation.run(steps_per_lease // 2 + 100)
    assert simulation.grants.use > 0.99
