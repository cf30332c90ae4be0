import json
from contextlib import closing

import pytest
from click.testing import CliRunner

from ldp_aimd._runtime.ledger import Ledger
from ldp_aimd_core.errors import Error
from ldp_aimd_core.privacy.account import Record
from ldp_aimd_services.cli.privacy import command
from tests.core.privacy.mechanisms import budget, mechanism_for, spend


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
        ("--epsilon 3", "delta"),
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
