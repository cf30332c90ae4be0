"""Every ledger that a release has written opens whole. write.py says how they were made."""

import json
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest
from click.testing import CliRunner
from pytest import approx

from ldp_aimd import Agent, Budget
from ldp_aimd._ledger.ledger import read
from ldp_aimd_services.cli.privacy import command
from tests.stored.spenders import KINDS, spend_privacy

LEDGERS = {
    f"{archive.stem}-{file.stem}": file
    for archive in sorted(Path(__file__).parent.glob("*.zip"))
    for file in zipfile.Path(archive).iterdir()
    if file.suffix == ".ledger"
}


@pytest.fixture(params=LEDGERS)
def old(request, tmp_path):
    """A copy of the ledger, and what its own release said of each agent in it."""
    file = LEDGERS[request.param]
    (ledger := tmp_path / file.name).write_bytes(file.read_bytes())
    return ledger, json.loads((file.parent / f"{file.stem}.json").read_text())["agents"]


def shown(ledger):
    result = CliRunner().invoke(command, ["--ledger", str(ledger), "--json"])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)["agents"]


def test_every_kind_of_budget_has_a_ledger():
    assert {file.stem for file in LEDGERS.values()} == KINDS.keys()


def test_the_spending_is_what_its_own_release_showed(old):
    ledger, then = old
    now = shown(ledger)
    assert then and now.keys() == then.keys()
    for name, figures in then.items():
        assert figures["epsilon_spent"] > 0
        for key, value in figures.items():
            assert now[name][key] == approx(value), key


def test_the_readings_and_shares_are_all_there(old):
    ledger, _ = old
    with closing(sqlite3.connect(ledger)) as database:
        bodies = {name: json.loads(body) for name, body in database.execute("SELECT name, body FROM records")}
    records = read(ledger)
    for name, body in bodies.items():
        assert records[name].share == body["share"]
        assert json.loads(json.dumps(records[name].readings)) == body["readings"]


@pytest.mark.slow
def test_the_same_program_goes_on_from_what_was_spent(old, pool):
    ledger, then = old
    settings = KINDS[ledger.stem][2]
    if KINDS[ledger.stem][0] == "fleet":  # private fleets are gone, so an agent takes the ledger over
        budget = Budget(epsilon=1, factor=2, ledger=ledger)
        with Agent(pool.address, pool=pool.name, name="private", weight=1, privacy=budget) as agent:
            agent.wait_for_grant(30)
        assert then[""]["epsilon_spent"] - 1e-9 <= shown(ledger)[""]["epsilon_spent"] <= 1
        return
    spend_privacy(pool.address, pool.name, ledger.stem, ledger, steps=40)
    now = shown(ledger)
    assert now.keys() == then.keys()
    for name, before in then.items():
        after = now[name]
        assert all(after["releases"][resource] >= count for resource, count in before["releases"].items())
        assert after["epsilon_spent"] >= before["epsilon_spent"] - 1e-9
        if settings.get("scope") != "event" and ledger.stem != "renewed":
            assert after["epsilon_spent"] <= settings["epsilon"] + 1e-9
            assert after["period_end"] == before["period_end"]
            if not before["epsilon_remaining"]:
                assert after["releases"] == before["releases"]
