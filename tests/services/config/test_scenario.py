from dataclasses import replace

import pytest

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.model import limits
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.simulation.scenario import Change
from ldp_aimd_services.config.scenario import read_scenario
from tests.services.config.samples import SCENARIO, TABLE

BUDGET = Budget(epsilon=1, delta=1e-5, sensitivity={"x": 1, "y": 2}, releases=40)
WITH_TABLE = """\
table = "units.csv"
[pools.p]
kind = "load"
rule = "paper"
resources.mw = { capacity = 100, alpha = 0.5, beta = 0.7, gamma = 0.2 }
[agent_defaults]
privacy = { epsilon = 1, delta = 1e-5, sensitivity = 2 }
"""


def test_a_scenario_becomes_agents_and_changes_in_order_of_step(save):
    scenario = read_scenario(save(SCENARIO))
    first = AgentSpec("Zürich", parse("x^2 + y^2"), {"x": 2}, {"x": 8, "y": 9}, BUDGET)
    many = AgentSpec(
        "many", parse("2*x^2"), {}, {"x": 8}, replace(BUDGET, epsilon=5, sensitivity={"x": 1}), 3
    )
    changed = replace(first, cost=parse("y^4 + x^4"), max={"x": 8, "y": 5})
    assert (scenario.steps, scenario.agents) == (500, (first, many))
    assert scenario.changes == (
        Change(50, update=(changed,)),
        Change(100, join=(replace(first, name="late", min={"x": 7}, privacy=None),)),
        Change(200, capacity=(10, 30)),
        Change(300, leave=(changed,)),
    )


def test_an_agents_own_privacy_drops_the_defaults_that_it_rules_out(save):
    text = SCENARIO.replace("epsilon = 5", 'scope = "event", range = [0, 4]')
    assert read_scenario(save(text)).agents[1].privacy == Budget(
        epsilon=1, delta=1e-5, scope="event", range=(0, 4)
    )


def test_a_change_at_the_step_of_joining_is_part_of_the_join(save):
    text = SCENARIO.replace('step = 50\nagent = "Zürich"', 'step = 100\nagent = "late"')
    change = read_scenario(save(text)).changes[0]
    assert (change.step, change.join[0].max["y"], change.update) == (100, 5, ())


def test_a_leaver_makes_room_for_a_joiners_minimum(save, refusal):
    text = SCENARIO.replace("x = 2 }\nleave = 300", "x = 8 }\nleave = 100")
    assert read_scenario(save(text)).changes[1].leave
    message = refusal(read_scenario, save(text.replace("leave = 100", "leave = 101")))
    assert message.startswith("at step 100 the minimums of x add up to 15, past its capacity of 10")


def test_a_cut_may_go_below_the_minimums(save):
    assert read_scenario(save(SCENARIO.replace("{ y = 30 }", "{ x = 1 }"))).changes[2].capacity == (1, 20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "count = 3",
            "count = 3\nmin = { x = 3 }",
            "the minimums of x add up to 11, past its capacity of 10",
        ),
        ('"late"', '"many"', 'the name "many" is taken by an earlier agent'),
        ('"late"', '"many-3"', 'agent "many-3": the name "many-3" is taken by agent "many"'),
        ('name = "late"', "", 'agent 3: "name" is missing'),
        ("count = 3", "cuont = 3", 'agent "many": unknown key "cuont" (did you mean "count"?)'),
        ("count = 3", "count = 0", "count: must be a whole number from 1"),
        ("count = 3", "count = true", "not true"),
        ("count = 3", f"count = {limits.AGENTS}", "the limit is 2,000,000"),
        ("count = 3", 'pool = "q"', 'pool: must be "p"'),
        ("2*x^2", "2*z^2", 'agent "many": cost: the pool has no resource "z" (known: x, y)'),
        ("2*x^2", "2*x^", 'agent "many": cost: column 4: '),
        ("join = 100", "join = 100\nleave = 100", "leave (100) must come after join (100)"),
        ('"none"', "false", 'privacy: must be "none" or a table'),
        ("privacy = { epsilon = 1", "# ", 'agent "Zürich": privacy is not stated'),
        ("x = 8, y = 9", "x = 8, z = 9", 'agent_defaults.max: the pool has no resource "z"'),
        ("x = 8, y = 9", "x = nan", "agent_defaults.max.x: must be a number"),
        ("x = 1, y = 2", "x = 1, z = 2", 'agent_defaults.privacy.sensitivity: the pool has no resource "z"'),
        (
            'agent = "Zürich"',
            'agent = "Zurich"',
            'change 2: there is no agent "Zurich" (did you mean "Zürich"?)',
        ),
        ('agent = "Zürich"', 'agent = "late"', "absent at step 50: it joins at step 100"),
        ('agent = "Zürich"', 'agent = "many-2"', "which change together"),
        ("step = 50\n", "step = 300\n", "absent at step 300: it leaves at step 300"),
        ("y^4 + x^4", "y^4", "must name the same resources as before"),
        ("y^4 + x^4", "(1 - y)^3 + x", "change 2: cost: the term (1 - y)^3 is not convex"),
        ("{ y = 30 }", "{ y = -1 }", "change 1: capacity.y: must be a number"),
        ("{ y = 30 }", '{ y = 30 }\nagent = "late"', "change 1: give either capacity"),
        ("{ y = 30 }", "{ y = 30 }\nsteps = 5", "move it above the first [table]"),
        ("steps = 500", '[pools.q]\nkind = "load"\nresources.x.capacity = 1', "a scenario has one pool"),
        ("steps = 500", 'table = "units.csv"', "its costs are for one resource"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(save, refusal, old, new, message):
    assert message in refusal(read_scenario, save(SCENARIO.replace(old, new)))


def test_a_scenario_needs_an_agent(save, refusal):
    assert "there is no agent" in refusal(read_scenario, save(SCENARIO.partition("[[agents]]")[0]))


def test_a_scenario_gives_a_table_its_rule_and_privacy(save, refusal):
    assert refusal(read_scenario, save(WITH_TABLE)) == 'table "units.csv": no such file'
    save(TABLE, "units.csv")
    scenario = read_scenario(save(WITH_TABLE))
    assert scenario.pool.params.rule == "paper"
    assert scenario.agents[1] == AgentSpec(
        "Café", parse("1.75*mw - 3"), {"mw": 20}, {"mw": 80}, Budget(epsilon=1, delta=1e-5, sensitivity=2)
    )


def test_the_capacity_argument_goes_with_tables_only(save, refusal):
    assert "--capacity is for tables" in refusal(read_scenario, save(SCENARIO), 5)
    assert "add --capacity" in refusal(read_scenario, save(TABLE, "units.csv"))
    assert "--capacity: must be a number" in refusal(read_scenario, save(TABLE, "units.csv"), float("nan"))
