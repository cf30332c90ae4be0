import json
from contextlib import closing
from pathlib import Path

import pytest
from click.testing import CliRunner

from ldp_aimd._ledger.ledger import Ledger
from ldp_aimd_core.model.errors import Error
from ldp_aimd_core.privacy.account import Record
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.simulation.scenario import Scenario
from ldp_aimd_core.simulation.simulator import Simulation
from ldp_aimd_services.cli.privacy import command
from tests.core.privacy.mechanisms import budget, mechanism_for, spend
from tests.support.scenarios import agent, pool, run_json
from tests.support.services import cli


def run(line):
    result = CliRunner().invoke(command, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) if "--json" in line else result.stdout


@pytest.mark.parametrize("mechanism", ["gaussian", "laplace"])
def test_the_noise_shown_is_the_noise_that_an_agent_adds(mechanism):
    line = f"--epsilon 3 --delta 1e-5 --sensitivity 0.02 --sensitivity 8 --mechanism {mechanism}"
    deviation = mechanism_for(budget(sensitivity={"a": 0.02, "b": 8}, mechanism=mechanism)).deviation[0]
    assert [each["deviation"] for each in run(f"{line} --json")["noise"]] == deviation.tolist()
    assert f"{deviation[1]:.6g}" in run(line)


def test_the_papers_setting_adds_up_to_hundreds():
    line = "--scope event --epsilon 0.2 --delta 0.01 --sensitivity 1.32 --sensitivity 2.53"
    (total,) = run(f"{line} --releases 5e4 --json")["totals"]
    assert total == {"releases": 50_000, "epsilon": pytest.approx(293.005, abs=1e-3), "delta": 1e-5}
    assert "100,000" in run(line)


def test_a_ledger_is_read_while_it_is_held_and_names_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    daily, event = mechanism_for(budget(renew="24h")), mechanism_for(budget(scope="event", epsilon=0.5))
    for day, releases in (0, 100), (1, 25):
        daily.tick(86400 * day)
        spend(daily, releases)
    spend(event, [True, False])
    with closing(Ledger("x")) as ledger:
        assert "Nothing" in run("--ledger x")
        ledger.save({"[/b]": Record(daily.account(0)), "event": Record(event.account(0))})
        agents, table = run("--ledger x --json")["agents"], run("--ledger x")
    assert agents["[/b]"] == {
        "epsilon_spent": pytest.approx(daily.spent()[0]),
        "delta": 1e-5,
        "releases": {"a": 125, "b": 125},
        "epsilon": 3,
        "epsilon_remaining": pytest.approx(daily.remaining()[0], abs=1e-6),
        "period_end": "1970-01-03T00:00:00+00:00",
    }
    assert agents["event"]["epsilon_spent"] == pytest.approx(event.spent()[0])
    assert agents["event"]["epsilon_remaining"] is None
    assert "[/b]" in table
    assert "per event" in table


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "--epsilon"),
        ("--epsilon 3 --mechanism gaussian", "delta"),
        ("--epsilon nan --delta 1e-5", "epsilon"),
        ("--epsilon 3 --delta 1e-5 --sensitivity 1 --sensitivity 0", "sensitivity"),
        ("--scope event --epsilon 2 --delta 1e-5", "unproven"),
        ("--scope event --epsilon 1 --delta 1e-5 --releases 0", "--releases"),
        ("--ledger x --epsilon 3", "drop --epsilon"),
        ("--ledger x", "no ledger"),
    ],
)
def test_bad_input_is_one_message_and_creates_no_file(line, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(Error, match=message):
        run(line)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "hidden", "guess", "error"),
    [
        (["--weight", 3.75, "--weight", 3], {"factor": 1.25}, 0.8884, 0.074),
        (["--cost", "5*x^4", "--cost", "5.5*x^4", "--max", "x=6"], {"factor": 1.1}, 0.8884, 0.014),
        (
            ["--cost", "(20000-t)^2/40000", "--cost", "(20400-t)^2/40000", "--max", "t=30000"],
            {"delta": 1e-5, "sensitivity": {"t": 0.02}},
            0.8884,
            0.012,
        ),
    ],
)
def test_two_weights_or_costs_give_the_budget_that_confuses_them(arguments, hidden, guess, error):
    found = run_json("privacy", *arguments, "--epsilon", 3)
    assert found["privacy"] == hidden
    assert found["budgets"] == [
        {
            "epsilon": 3,
            "best_guess": pytest.approx(guess, abs=2e-4),
            "share_error": pytest.approx(error, rel=0.3),
        }
    ]


@pytest.mark.parametrize("epsilon", [3, 10])
def test_the_forecast_for_a_coupled_cost_is_near_what_its_pool_then_gets(epsilon):
    costs = "(a+0.5*b)^2 + b^2", "2*(a+b)^2 + 3*a^2 + b^2", "(0.5*a+b)^2 + 2*a^2", "3*(a+0.2*b)^2 + 2*b^2"
    both = "--cost", costs[1], "--cost", f"1.2*({costs[1]})", "--max", "a=10", "--max", "b=10"
    found = run_json("privacy", *both, "--epsilon", epsilon)
    privacy = Budget(epsilon=epsilon, **found["privacy"])
    agents = tuple(agent(str(n), cost, privacy=privacy, count=25) for n, cost in enumerate(costs))
    simulation = Simulation(Scenario(pool({"a": 250, "b": 250}, "load"), agents))
    simulation.run(150)
    assert 1 / 1.5 < found["budgets"][0]["share_error"] / simulation.score().misplaced < 1.5


def test_simulate_warns_when_the_noise_outweighs_the_price_and_a_factor_mends_it(tmp_path):
    file = Path(__file__).with_name("cases") / "private-weights.toml"
    assert "the noise outweighs the price" in cli("simulate", file, "--seed", 2, "--steps", 300).stderr
    (tmp_path / "a.toml").write_text(
        file.read_text().replace("delta = 1e-5, sensitivity = 0.02", "factor = 1.1")
    )
    agents = run_json("simulate", tmp_path / "a.toml", "--seed", 2, "--steps", 300)["agents"]
    assert agents["search"]["grant"]["tokens"] == pytest.approx(750_000, rel=0.1)


def test_tiers_that_end_apart_take_a_sensitivity_and_are_forecast_at_their_worst():
    found = run("--cost max(-5*amps,-50) --cost max(-5*amps,-60) --max amps=32 --epsilon 3 --json")
    assert found["privacy"]["sensitivity"] == {"amps": 5}
    line = "--cost max(-5*x,-40-x,-70) --cost max(-6*x,-50-x,-80) --max x=32 --epsilon 3 --json"
    assert run(line)["budgets"][0]["share_error"] > 0.15  # halfway between its bounds it is under 1%
