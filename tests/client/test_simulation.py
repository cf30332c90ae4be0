"""`ldp_aimd.simulation`: scenarios from Python."""

import csv
import math
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from pytest import approx

import ldp_aimd
from ldp_aimd import Budget, CostError, InputError
from ldp_aimd.simulation import simulate
from tests.support.scenarios import EXAMPLES, run_json

PAPER = EXAMPLES / "paper.toml"
EVENT = {"scope": "event", "mechanism": "laplace", "epsilon": 0.5, "sensitivity": 1}


def scenario(*agents, kind="load", privacy="none", resources=("x",), **keys):
    limit = {"capacity": 10} | ({"burst": 10} if kind == "quota" else {})
    return {
        "pools": {"p": {"kind": kind, "resources": {name: dict(limit) for name in resources}}},
        "agent_defaults": {"privacy": privacy},
        "agents": [{"name": name, **agent} for name, agent in zip("abcd", agents, strict=False)],
        **keys,
    }


def recorder(calls, step=0.0):
    class Recorder:
        def move(self, demand, bits, marginal):
            calls.append((self, demand.copy(), bits.copy(), marginal))
            bits[:] = True  # it is a copy
            return demand + step

    return Recorder


def test_a_run_warns_if_the_papers_averages_never_moved_or_the_noise_outweighs_the_price():
    with pytest.warns(UserWarning, match="in 5 steps the demands for r1, r2 never reached the capacity"):
        simulate(PAPER, steps=5)
    noisy = {"epsilon": 0.1, "sensitivity": 1000}
    with pytest.warns(UserWarning, match="the noise outweighs the price"):
        simulate(scenario({"cost": "x^2"}, {"cost": "3*x^2"}, privacy=noisy), steps=300)


def test_the_arrays_and_the_dict_are_what_the_command_gives(tmp_path):
    result = simulate(PAPER, steps=300, seed=np.int64(1))
    printed = run_json("simulate", PAPER, "--steps", 300, "--seed", 1, "--trace", tmp_path / "trace.csv")
    assert result.to_dict() == printed
    assert (result.agents, result.resources) == (["a1", "a2", "a3", "a4", "a5", "a6"], ["r1", "r2"])
    with (tmp_path / "trace.csv").open() as file:
        traced = np.array([float(row["grant"]) for row in csv.DictReader(file)]).reshape(300, 6, 2)
    assert (result.grants == traced).all() and (result.grants[0] != result.grants[50]).all()
    assert result.bits.sum(axis=0).tolist() == list(printed["capacity_events"].values())
    assert result.averages[-1, 0].tolist() == list(printed["agents"]["a1"]["average"].values())


def test_a_dict_is_read_like_the_file_and_the_seed_decides_the_noise():
    values = tomllib.loads(PAPER.read_text())
    values["agent_defaults"]["privacy"] = Budget(**values["agent_defaults"]["privacy"])
    values["pools"]["paper"]["resources"]["r1"]["capacity"] = np.float32(5)
    same, other = (simulate(values, np.int32(300), seed).grants for seed in (np.uint8(1), 2))
    assert (same == simulate(str(PAPER), 300, 1).grants).all() and (same != other).any()


def test_each_agent_keeps_its_column_through_joins_and_leaves():
    agents = {"cost": "x^2", "leave": 200}, {"cost": "x^2", "max": {"x": 1}, "count": 2, "join": 100}
    result = simulate(scenario(*agents, {"cost": "x^2", "max": {"x": 3}}), 400)
    assert result.agents == ["a", "c", "b-1", "b-2"]
    expected = np.array([[7, 3, 0, 0], [5, 3, 1, 1], [0, 3, 1, 1]])
    assert result.grants[[99, 199, 399], :, 0] == approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "formula", "function", "keys"),
    [
        ("load", "x^2 + y^4", lambda s: {"x": 2 * s["x"], "y": 4 * s["y"] ** 3}, {}),
        ("load", "(x + y)^2 + x^2", lambda s: {"x": 4 * s["x"] + 2 * s["y"], "y": 2 * (s["x"] + s["y"])}, {}),
        ("supply", "-30 * log(1 + x)", lambda s: {"x": -30 / (1 + s["x"])}, {"resources": ["x"]}),
        ("supply", "-9 * log(1 + x + y)", lambda s: dict.fromkeys(s, -9 / (1 + sum(s.values()))), {}),
        ("supply", "(9 - x)^2", lambda s: {"x": 2 * s["x"] - 18, "y": 0}, {"uses": {"x": 1, "y": 2}}),
    ],
)
def test_a_cost_function_gives_the_optimum_and_the_grants_of_its_formula(kind, formula, function, keys):
    other = {"cost": "3 * x^2 + y^2" if kind == "load" else "(11 - x)^2 / 4 + (11 - y)^2 / 4"}
    written, called = (
        simulate(scenario(agent, other, kind=kind, resources="xy"), 400)
        for agent in ({"cost": formula, "uses": keys.get("uses")}, {"cost": function, **keys})
    )
    assert called.grants[-1] == approx(written.grants[-1], abs=0.05)
    found, expected = called.to_dict(), written.to_dict()
    assert found["agents"]["b"]["optimum"] == approx(expected["agents"]["b"]["optimum"], abs=1e-5)
    assert found["cost_gap"] is found["total_cost"] is None and found["misplaced"] < 0.02


def test_a_change_may_bring_a_cost_function():
    change = {"step": 50, "agent": "a", "cost": lambda s: {"x": 8 * s["x"]}}
    result = simulate(scenario({"cost": "x^2"}, {"cost": "x^2"}, changes=[change]), 400)
    assert result.grants[-1, :, 0] == approx([2, 8], abs=0.05)


class Aimd:
    """The paper's Algorithm 2, written from the paper."""

    alpha, beta, gamma = np.array([0.01, 0.0125]), np.array([0.7, 0.6]), 0.001

    def __init__(self):
        self.sum, self.count = np.zeros(2), np.ones(2)

    def move(self, demand, bits, marginal):
        self.sum, self.count = self.sum + demand * bits, self.count + bits
        average = self.sum / self.count
        scale = np.minimum(1, self.gamma * np.abs(marginal(average, bits)) / np.maximum(average, 1e-300))
        return np.where(bits, (scale * self.beta + 1 - scale) * demand, demand + self.alpha)


def test_the_papers_rule_written_as_ones_own_repeats_the_built_in_one():
    values = tomllib.loads(PAPER.read_text())
    values["agent_defaults"]["privacy"] = "none"
    own, built_in = simulate(values, 400, rule=Aimd), simulate(values, 400)
    assert own.grants == approx(built_in.grants) and own.averages == approx(built_in.averages)
    assert (own.bits == built_in.bits).all() and own.bits.any()


@pytest.mark.filterwarnings("ignore:in 3 steps")
def test_ones_own_rule_is_charged_for_what_it_reads_as_the_built_in_one_is():
    def offset(values, scale, mechanism, rng):
        return values + scale

    own, built_in = (simulate(PAPER, 400, rule=rule, noise=offset) for rule in (Aimd, None))
    assert own.grants == approx(built_in.grants)

    class Reads:
        def move(self, demand, bits, marginal):
            first, second = marginal([1, 1], [True, False]), marginal([1, 1], [True, False])
            assert first[0] != second[0] and math.isnan(first[1])
            return demand

    agents = {"cost": "x^2 + y^2"}, {"cost": "x^2 + y^2", "privacy": {"epsilon": 0.25}}
    result = simulate(scenario(*agents, privacy=EVENT, resources="xy"), 3, rule=Reads).to_dict()
    assert [agent["epsilon_spent"] for agent in result["agents"].values()] == approx([3, 1.5], rel=0.01)


def test_a_rule_gets_one_object_for_each_agent_and_what_its_docs_say():
    calls = []
    agents = {"cost": "x^2", "min": {"x": 1}, "max": {"x": 4}, "leave": 5}, {"cost": "3 * x^2 + y", "join": 1}
    result = simulate(scenario(*agents, resources="xy"), 8, rule=recorder(calls, 2.0))
    first, second = dict.fromkeys(rule for rule, *_ in calls)
    assert [demand.tolist() for rule, demand, *_ in calls if rule is first] == [[1, 0], [3, 0], *[[4, 0]] * 3]
    assert [bits.tolist() for rule, _, bits, _ in calls if rule is second] == result.bits[1:].tolist()
    assert result.bits[:, 0].tolist() == [False] * 4 + [True, False, True, True]
    assert calls[-1][3]([2, 2]).tolist() == [12, 1] and calls[-1][3]([99, 2]).tolist() == [60, 1]


def test_under_a_lifetime_budget_a_rule_reads_an_estimate_and_stays_within_the_budget():
    class Greedy:
        def move(self, demand, bits, marginal):
            assert marginal(demand) == marginal(demand)
            return np.where(bits, demand * 0.9, demand + 0.3)

    privacy = {"epsilon": 2, "delta": 1e-5, "sensitivity": 1}
    result = simulate(scenario({"cost": "x^2"}, {"cost": "2 * x^2"}, privacy=privacy), 200, rule=Greedy)
    assert all(0 < agent["epsilon_spent"] <= 2 for agent in result.to_dict()["agents"].values())


def test_ones_own_noise_gets_the_budgets_scale_and_earns_no_epsilon():
    seen = set()

    def uniform(values, scale, mechanism, rng):
        seen.update((mechanism, round(each, 1)) for each in scale)
        return values + rng.uniform(-scale, scale)

    first, again, other = (simulate(PAPER, 200, seed, noise=uniform) for seed in (1, 1, 2))
    assert seen == {("gaussian", 20.5), ("gaussian", 39.3)}
    assert (first.grants == again.grants).all() and (first.grants != other.grants).any()
    assert {agent["epsilon_spent"] for agent in first.to_dict()["agents"].values()} == {None}


def test_a_quota_pools_arrays_add_up_to_what_was_served(tmp_path):
    (tmp_path / "calls.csv").write_text("seconds,x\n0,10\n0,10\n5,3\n")
    agents = {"weight": 1, "calls": tmp_path / "calls.csv"}, {"weight": 1, "leave": 100}
    result = simulate(scenario(*agents, kind="quota"), 400)
    summary = result.to_dict()
    assert result.grants.shape == (400, 2, 1) and result.bits.shape == (400, 1)
    assert result.grants.sum(axis=0)[:, 0] == approx([23, summary["agents"]["b"]["used"]["x"]])
    assert result.grants[249:260, 0].sum() == 3
    assert result.bits.sum() == summary["capacity_events"]["x"] > 0


class Wrong:
    def move(self, demand, bits, marginal):
        return [np.nan]


@pytest.mark.parametrize(
    ("given", "arguments", "message"),
    [
        (3, {}, "must be a path or a dict"),
        ("missing.toml", {}, "missing.toml: no such file"),
        (EXAMPLES / "generators.csv", {}, "a table has no pool"),
        (scenario({"cots": "x"}), {}, 'agent "a": unknown key "cots" .did you mean "cost"'),
        ({1: 2}, {}, "every key must be a string"),
        (PAPER, {"seed": 1.5}, "seed: must be a whole number"),
        (PAPER, {"seed": -1}, "seed: must be a whole number"),
        (PAPER, {"seed": np.arange(2)}, "seed: must be a whole number"),
        (PAPER, {"steps": 0}, "steps: must be a whole number"),
        (PAPER, {"steps": 10**9}, "run fewer steps"),
        (PAPER, {"rule": Wrong()}, "pass the class"),
        (PAPER, {"rule": lambda demand, bits, marginal: demand}, "pass the class"),
        (scenario({"cost": "x^2"}), {"rule": Wrong}, r"move must return 1 finite number, not \[nan\]"),
        (scenario({"weight": 1}, kind="quota"), {"rule": Wrong}, "needs a supply or load pool"),
        (PAPER, {"noise": lambda *_: None}, "noise: the function must return 6 finite numbers"),
        (scenario({"cost": "x^2"}), {"noise": lambda *_: 0}, "no agent has a privacy budget"),
    ],
)
def test_a_mistake_is_named(given, arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(given, **arguments)


def test_a_function_that_returns_the_cost_itself_is_refused():
    with pytest.raises(CostError, match="must return a dict"):
        simulate(scenario({"cost": lambda share: share["x"] ** 2}), 5)


def test_the_commands_warnings_are_python_warnings():
    with pytest.warns(UserWarning, match="rises with x"):
        simulate(scenario({"cost": "x^2"}, kind="supply"), 1)


def test_the_client_alone_imports_it_and_says_what_to_install(monkeypatch):
    code = "import sys, ldp_aimd; assert 'ldp_aimd_core.simulation' not in sys.modules; "
    code += "import ldp_aimd.simulation; assert 'ldp_aimd_services' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "ldp_aimd_services", None)
    with pytest.raises(ldp_aimd.Error, match="install ldp-aimd in place of ldp-aimd-client"):
        simulate(PAPER)
