"""No private example in the README, the docs, the examples or the manifests gives its secret away."""

import ast
import re
import tomllib

import numpy as np
import pytest
import yaml

from ldp_aimd import Budget
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.privacy.budget import sensitivity_of
from ldp_aimd_core.simulation.scenario import Scenario
from ldp_aimd_core.simulation.simulator import Simulation
from tests.docs.pages import blocks
from tests.support.scenarios import ROOT, pool

_COPIES = 200


def in_python(code):
    calls = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]

    def literals(call):
        return {
            each.arg: ast.literal_eval(each.value)
            for each in call.keywords
            if isinstance(each.value, ast.Constant | ast.Dict)
        }

    for budget in (literals(call) for call in calls if getattr(call.func, "id", "") == "Budget"):
        yield from ({"privacy": budget} | literals(call) for call in calls)


def in_toml(text):
    file = tomllib.loads(text)
    return [file.get("agent_defaults", {}) | agent for agent in file.get("agents", [file])]


def examples():
    files = [*ROOT.glob("examples/*.toml"), *ROOT.glob("services/**/*.toml")]
    found = [(each.id, in_python(each.values[0])) for each in blocks("python")]
    found += [(each.id, in_toml(each.values[0])) for each in blocks("toml")]
    found += [(str(file.relative_to(ROOT)), in_toml(file.read_text())) for file in sorted(files)]
    for file in sorted(ROOT.glob("k8s/examples/*.yaml")):
        values = yaml.safe_load(file.read_text())
        defaults = values.get("agentDefaults", {}).get("config", {})
        agents = [defaults | agent.get("config", {}) for agent in values.get("agents", {}).values()]
        found.append((str(file.relative_to(ROOT)), agents))
    return [
        pytest.param(agent, id=place)
        for place, agents in found
        for agent in agents
        if agent.keys() & {"cost", "weight"} and isinstance(budget := agent.get("privacy"), dict)
        if "epsilon" in budget and budget.get("scope") != "event"
    ]


def told_apart(example):
    """How often the best threshold on a grant tells it from its neighbour, with or without company."""
    budget, bounds = Budget(**example["privacy"]), [example.get(key, {}) for key in ("min", "max")]
    if "weight" in example:
        names = tuple(example.get("resources", bounds[0] | bounds[1] or ["tokens"]))
        costs = [Weight(example["weight"] * factor, names) for factor in (1, budget.factor)]
        moved = bounds
    else:
        text, names = example["cost"], parse(example["cost"]).resources
        shift = "".join(f" - {sensitivity_of(budget, name)}*{name}" for name in names)
        costs = [parse(text), parse(f"{budget.factor}*({text})" if budget.factor else text + shift)]
        # A bound that the cost repeats is a part of the secret, and moves with it.
        secret = set(map(float, re.findall(r"\d+\.?\d*", text)))
        moved = [{name: 1.02 * at if at in secret else at for name, at in each.items()} for each in bounds]
    if any(isinstance(at, str) for each in bounds for at in each.values()):
        bounds = moved = [{}, {}]
    specs = tuple(
        AgentSpec(name, cost, *own, budget, _COPIES)
        for name, cost, own in zip("ab", costs, (bounds, moved), strict=True)
    )
    best = 0.5
    for each in 50.0, 5e3, 5e5:
        least = max([0.0, *bounds[0].values()]) * 1.1
        run = Simulation(Scenario(pool(dict.fromkeys(names, 2 * _COPIES * max(each, least))), specs))
        run.run(40)
        for one, other in run.grant.T.reshape(len(names), 2, _COPIES).round(6):
            cuts = np.concatenate([one, other])[:, None]
            best = max(best, 0.5 + np.abs((one > cuts).mean(axis=1) - (other > cuts).mean(axis=1)).max() / 2)
    return best


@pytest.mark.slow
@pytest.mark.parametrize("example", examples())
def test_an_example_can_be_taken_for_its_neighbour(example):
    assert told_apart(example) < 0.94


def test_a_max_that_repeats_the_secret_would_be_caught():
    privacy = {"epsilon": 3, "delta": 1e-5, "sensitivity": 0.02}
    assert told_apart({"cost": "(20000 - x)^2 / 40000", "max": {"x": 20000}, "privacy": privacy}) > 0.94
    assert len(examples()) >= 7
