"""Charging sites in the simulator: pinned devices, priorities, whole amps, dips and changes of phase."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from ldp_aimd import InputError
from ldp_aimd.simulation import simulate

CASES = Path(__file__).parents[1] / "services/cli/cases"
CAR = {"weight": 1, "privacy": "none", "uses": {"l1": 1}, "min": {"l1": 6}, "max": {"l1": 16}}
CAR["below_min"] = "off"
WHOLE = {"increment": {"l1": 1}}


def case(name, **pool):
    scenario = tomllib.loads((CASES / f"{name}.toml").read_text())
    scenario["pools"]["site"].update(pool)
    return scenario


def site(capacity, agents, changes=(), **pool):
    capacity = capacity if isinstance(capacity, dict) else {"l1": capacity}
    resources = {name: {"capacity": amps} for name, amps in capacity.items()}
    agents = [{"name": f"a{number}"} | CAR | each for number, each in enumerate(agents)]
    pools = {"site": {"kind": "supply", "resources": resources} | pool}
    return {"pools": pools, "agents": agents, "changes": list(changes)}


def amps(scenario, steps=None):
    """By step and agent, on the first resource. Row 0 is after the first step."""
    result = simulate(scenario, steps=steps)
    return result.grants[:, np.argsort(result.agents), 0]


def pin(step, agent, drawn):
    return {"step": step, "agent": agent, "min": {"l1": drawn}, "max": {"l1": drawn}}


def cut(step, capacity):
    return {"step": step, "capacity": {"l1": capacity}}


@pytest.mark.parametrize("turn", ["15m", "2s"])
def test_a_pinned_charger_keeps_its_place_through_a_cut_and_through_turns(turn):
    rows = amps(case("offline-charger", turn=turn))
    assert (rows[50:, 2] == 13).all() and rows[150:, :2].sum(axis=1).max() <= 7
    assert sorted(rows[-1]) == approx([0, 7, 13], rel=0.15 if turn == "2s" else 1e-3)


def test_other_minimums_are_scaled_into_what_a_pinned_device_leaves():
    fixed = {"below_min": "refuse"}
    agents = [fixed | {"min": {"l1": 13}, "max": {"l1": 13}}, fixed, fixed]
    rows = amps(site(40, agents, [cut(50, 20)]), 150)
    assert (rows[5:, 0] == 13).all() and rows[50:, 1:].sum(axis=1).max() <= 7
    assert rows[-1] == approx([13, 3.5, 3.5])


@pytest.mark.parametrize("below_min", ["off", "refuse"])
@pytest.mark.parametrize(("drawn", "left"), [(16, 14), (27, 3), (45, 0)])
def test_the_others_make_room_at_once_for_a_device_that_is_pinned_above_its_grant(below_min, drawn, left):
    rows = amps(site(30, [{"below_min": below_min}] * 3, [pin(50, "a0", drawn)]), 200)
    assert rows[50:, 1:].sum(axis=1).max() <= left + 1e-9
    assert drawn > 30 or rows[-1, 0] == drawn


def test_a_charger_that_is_unpinned_goes_on_charging_and_can_be_switched_off_again():
    back = {"step": 80, "agent": "a0", "min": {"l1": 6}, "max": {"l1": 16}}
    rows = amps(site(20, [{}, {"priority": 1}], [pin(40, "a0", 10), back, cut(120, 8)]), 160)
    assert rows[30:120, 0].min() >= 6 and rows[-1] == approx([0, 8], rel=1e-3)


def test_a_charger_can_be_pinned_at_0_and_between_increments():
    rows = amps(site(20, [WHOLE] * 3, [pin(40, "a0", 0), pin(40, "a1", 7.5)]), 120)
    assert rows[-1].tolist() == [0, 7.5, 12]


def test_heaters_of_a_fixed_size_and_cars_whose_max_has_tapered_still_take_turns():
    taper = {"step": 5, "agent": "a1", "max": {"l1": 6}}
    rows = amps(site(8, [{"max": {"l1": 6}}, {}], [taper], turn="3s"), 300)
    assert (rows > 0).mean(axis=0).min() > 0.4


@pytest.mark.parametrize("headroom", [-3, -1e9, 1e-15])
def test_a_headroom_below_0_means_0(headroom):
    (scenario := case("building-over-fuse"))["changes"][0]["capacity"]["l1"] = headroom
    rows = amps(scenario)
    assert rows[49] == 16 and not rows[50:].any()


def test_a_higher_priority_stays_on_and_takes_no_turns():
    scenario = case("cut-ignores-weight", turn="20s")
    scenario["agents"][0]["priority"] = 2
    rows = amps(scenario)
    assert rows[5:, 1].min() >= 6 and not rows[100:, 0].any() and rows[-1, 1] == approx(10, rel=1e-3)


def test_a_higher_priority_takes_the_place_of_a_lower_when_it_arrives_or_is_raised():
    raised = {"step": 80, "agent": "a0", "priority": 5}
    rows = amps(site(10, [{"priority": -1}, {"join": 40}], [raised]), 120)
    assert (rows[[39, 45, 85]] > 0).tolist() == [[True, False], [False, True], [True, False]]


@pytest.mark.parametrize(("delay", "each"), [(None, 1), ("0s", 0), ("30s", 30)])
def test_a_short_dip_stops_a_car_for_its_length_and_the_restart_delay(delay, each):
    off = (amps(case("short-dips", restart_delay=delay))[50:] == 0).sum()
    assert 8 * (5 + each) <= off <= 8 * (5 + each + 1)


def test_by_default_a_capacity_that_wavers_soon_stops_switching_the_car():
    changes = [cut(step, 5.5 if step % 4 else 9) for step in range(10, 602, 2)]
    rows = amps(site(9, [{}], changes, step_interval="1s"), 620)[:, 0]
    assert ((rows[:-1] > 0) & (rows[1:] == 0)).sum() <= 4 and rows[-1] > 0


def test_a_car_that_has_just_arrived_does_not_wait_for_the_restart_delay():
    assert amps(site(9, [{"join": 20}, {"leave": 5}], [cut(8, 0), cut(15, 9)], restart_delay="30s"), 30)[
        -1, 0
    ]


@pytest.mark.parametrize("whole", [{}, WHOLE])
def test_an_even_split_is_exact(whole):
    (scenario := case("even-split-rounds-down"))["agents"][0] |= whole
    assert (amps(scenario)[200:] == 8).all()


@pytest.mark.parametrize(("cars", "fuse"), [(7, 63), (7, 66), (7, 66.9), (20, 125), (3, 47), (50, 437)])
def test_whole_amps_fill_the_fuse_evenly_and_then_stand_still(cars, fuse):
    rows = amps(site(fuse, [WHOLE | {"count": cars}], handover="2s"), 400)
    assert (rows % 1 == 0).all() and (rows[200:] == rows[-1]).all()
    assert rows[-1].sum() == int(fuse) and np.ptp(rows[-1]) <= 1


def test_increments_follow_weights_bounds_and_proportions():
    three = {"uses": {"l1": 1, "panel": 3}, "increment": {"panel": 6}, "min": {"l1": 5}, "max": {"l1": 99}}
    free = {"uses": None, "resources": ["l1"], "below_min": None, "min": None, "increment": {"l1": 0.25}}
    agents = [three | {"weight": 3}, free, WHOLE | {"weight": 9, "max": {"l1": 10.7}}]
    grants = simulate(site({"l1": 42, "panel": 500}, agents), steps=300)
    assert dict(zip(grants.agents, grants.grants[-1].tolist(), strict=True)) == {
        "a0": [24, 72],
        "a1": [8, 0],
        "a2": [10, 0],
    }


def test_a_cut_takes_no_more_whole_amps_than_it_must():
    rows = amps(site(70, [WHOLE | {"count": 7}], [cut(100, 68.5)]), 101)
    assert rows[99].sum() == 70 and sorted(rows[100]) == [9, 9, 10, 10, 10, 10, 10]


def test_a_cut_of_capacity_that_nobody_holds_takes_nothing():
    assert (amps(site(63, [{}, {}], [cut(50, 40), cut(60, 32)]), 70)[40:] == 16).all()


@pytest.mark.parametrize("phase", [0, 1])
def test_a_car_that_drops_to_one_phase_frees_the_others_and_goes_on_charging(phase):
    scenario = case("phase-change", handover="1s")
    scenario["changes"][0]["uses"] = {f"l{1 + phase}": 1}
    scenario["agents"].append(CAR | {"name": "b", "uses": {"l3": 1}, "min": {"l3": 6}, "max": {"l3": 16}})
    grants = simulate(scenario).grants
    assert grants[45:, 0, phase].min() >= 6
    assert grants[-1].tolist() == [[16 * (column == phase) for column in range(3)], [0, 0, 16]]


def test_a_car_that_takes_more_phases_waits_until_it_has_them_all():
    other = {"uses": {"l2": 1}, "min": {"l2": 6}, "max": {"l2": 16}}
    change = {"step": 50, "agent": "a0", "uses": {"l1": 1, "l2": 1}}
    grants = simulate(site({"l1": 16, "l2": 16}, [WHOLE, other], [change]), steps=200).grants
    assert (grants[50:, 0, 0] == grants[50:, 0, 1]).all() and grants.sum(axis=1).max() <= 16
    assert grants[-1].ravel() == approx([8, 8, 0, 8], abs=1)


@pytest.mark.parametrize(
    ("agent", "change", "message"),
    [
        ({"increment": {"l1": 0}}, {}, "increment.l1: must be an amount above 0"),
        ({"increment": {"l1": "5%"}}, {}, "increment.l1: must be an amount above 0"),
        ({"increment": {"l1": "1"}}, {}, "increment.l1: must be a number"),
        ({"increment": 1}, {}, "increment: must give a number for each resource"),
        ({"increment": {"l9": 1}}, {}, 'increment: .*"l9"'),
        ({"increment": {"l1": 20}}, {}, "no multiple of 20 is between the min of 6 and the max of 16"),
        ({"uses": {"l1": 1, "l2": 1}, "increment": {"l1": 1, "l2": 2}}, {}, "proportions of uses"),
        ({"priority": 1.5}, {}, "priority: must be a whole number"),
        ({"priority": 1, "below_min": "refuse"}, {}, 'needs below_min = "off"'),
        ({}, {"uses": {"l9": 1}}, 'no resource "l9"'),
        ({}, {"uses": {"l2": 0}}, "uses.l2: must be a number"),
        ({}, {"uses": {}}, "not added or removed"),
        ({"weight": None, "cost": "-log(l1)"}, {"uses": {"l2": 1}}, 'the cost names "l1"'),
        ({"privacy": {"epsilon": 3, "factor": 2}}, {"uses": {"l2": 1}}, "budget is spent on l1"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(agent, change, message):
    changes = [{"step": 5, "agent": "a0"} | change] if change else []
    with pytest.raises(InputError, match=message):
        simulate(site({"l1": 32, "l2": 32}, [agent], changes), steps=10)


def test_a_device_that_joins_pinned_is_counted_at_a_site_and_must_fit_elsewhere():
    agents = [{"below_min": "refuse"}, {"below_min": "refuse", "min": {"l1": 16}, "join": 50}]
    assert amps(site(20, agents, handover="0.5s"), 200)[-1] == approx([4, 16], abs=0.01)
    with pytest.raises(InputError, match="add up to 22"):
        amps(site(20, agents, handover=0))
