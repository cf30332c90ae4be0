"""The bill and its store, as an operator sees them."""

import contextlib
import csv
import io
import os
import re
import signal
import sqlite3
import subprocess
import sys
import time

import pytest
from pytest import approx

from ldp_aimd import Agent, ExhaustedError
from ldp_aimd._gate.permits import settle
from tests.support.bill import Billing
from tests.support.llm import budget
from tests.support.services import cli, free_address, until
from tests.support.stores import Kubernetes

pytestmark = pytest.mark.slow

DAY = 86_400
TEAMS = 'lease = "2s"\nteams.search.max = { usd = 100 }\nteams.ads = {}\n'
POOL = TEAMS + budget(1000)
PAUSED = """
import sys, ldp_aimd
with ldp_aimd.Agent(sys.argv[1], pool="p", team="ads") as agent:
    permit = agent.acquire({"usd": 10})
    print(flush=True)
    input()
    permit.settle({"usd": 4})
"""


@pytest.fixture
def serving(tmp_path):
    with Billing(tmp_path, POOL) as service:
        yield service
        assert "Traceback" not in service.log


def spend(serving, usd, team="search", model="", pool="p"):
    with Agent(serving.address, pool=pool, team=team) as agent:
        settle(agent.acquire({"usd": usd}, timeout=60), {"usd": usd}, model)


def serve_once(folder, *flags, **options):
    ports = "--listen", free_address(), "--http", free_address()
    return cli("serve", folder / "pools.toml", *ports, "--insecure", *flags, **options)


def test_the_bill_is_by_period_team_and_model_and_an_orderly_stop_forfeits_nothing(serving):
    spend(serving, 12.5, model="gpt-4o")
    assert serving.terminate() == 0 and (serving.folder / "pools.db").exists()
    serving.start()
    month = time.strftime("%Y-%m", time.gmtime())
    line = {"period": month, "pool": "p", "team": "search", "model": "gpt-4o", "resource": "usd"}
    assert serving.usage() == serving.usage("--period", month) == [line | {"amount": 12.5}]
    assert re.search(r"search +gpt-4o +usd +12.500000\n.* 12.500000 +total", serving.operate("usage").stdout)
    assert serving.usage("--period", "1999") == []


def test_an_idle_budget_forfeits_nothing_even_if_its_last_write_is_impossible(serving):
    spend(serving, 50)
    writes = serving.metrics()("ldp_aimd_store_writes_total")
    until(lambda: serving.metrics()("ldp_aimd_store_writes_total") > writes, pause=0.2)
    serving.kill()
    serving.start()
    assert serving.usd_by("kind") == {"metered": 50}


def test_an_adjustment_raises_a_cap_for_one_period_and_is_a_line_of_the_bill(serving):
    spend(serving, 90)
    done = serving.operate("adjust", "p", "usd=-200", "--team", "search", "--reason", "launch week")
    assert done.stdout == "search has spent -110 of usd, and has 210 left\n"
    serving.kill()
    serving.start()
    spend(serving, 205)
    with pytest.raises(ExhaustedError):
        spend(serving, 6)
    (line,) = [row for row in serving.usage() if row.get("kind") == "adjusted"]
    assert (line["team"], line["amount"], line["reason"]) == ("search", -200, "launch week")
    serving.move_clock(31 * DAY)
    with pytest.raises(ExhaustedError):
        spend(serving, 101)


def test_a_bad_command_names_its_cause_and_changes_nothing(serving):
    for arguments, cause in {
        ("adjust", "q", "usd=1"): "no pool",
        ("adjust", "p", "eur=1"): "no budget",
        ("adjust", "p", "usd=nan"): "give an amount",
        ("adjust", "p", "usd=$5"): "RESOURCE=AMOUNT",
        ("adjust", "p", "usd=1", "--team", "serch"): 'did you mean "search"',
        ("usage", "--period", "January"): "2027-01",
    }.items():
        done = serving.operate(*arguments)
        assert done.returncode == 2 and cause in done.stderr, done.stderr
    (wrong := serving.folder / "wrong").write_text("w" * 32)
    for arguments in ["usage"], ["adjust", "p", "usd=1", "--token-file", wrong]:
        done = cli(*arguments, "--aggregator", serving.address)
        assert done.returncode == 2 and "operator_token_file" in done.stderr
    assert serving.usage() == []


def test_names_stay_text_in_the_csv_and_the_table(serving):
    for model in "=1+1", 'a,"b"', "\x1b[2J\n@c":
        spend(serving, 1, model=model)
    serving.operate("adjust", "p", "usd=-0.5", "--reason", "+cmd")
    rows = list(csv.DictReader(io.StringIO(serving.operate("usage", "--csv").stdout)))
    assert (rows[0]["amount"], rows[0]["reason"]) == ("-0.5", "'+cmd")
    assert [row["model"] for row in rows[2:]] == ["'=1+1", 'a,"b"'] and rows[1]["model"].isprintable()
    assert "\x1b" not in serving.operate("usage").stdout


def test_a_member_that_was_taken_for_dead_and_settles_later_is_counted_once(serving):
    command, pipes = [sys.executable, "-c", PAUSED, serving.address], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipes, stdout=pipes) as member:
        try:
            member.stdout.readline()
            member.send_signal(signal.SIGSTOP)
            until(lambda: "lease has ended" in serving.log)
            assert serving.usd_by("team", "kind") == {("ads", "unsettled"): 10}
        finally:
            member.send_signal(signal.SIGCONT)
        member.communicate(b"\n")
    assert serving.usd_by("team", "kind") == {("ads", "metered"): 4}


def test_a_call_across_the_turn_of_a_period_is_billed_in_the_old_one_and_refunds_the_new_one_nothing(serving):
    month, start = time.strftime("%Y-%m", time.gmtime()), time.time()
    turn = serving.metrics()("ldp_aimd_limit_reset_timestamp_seconds")
    with Agent(serving.address, pool="p", team="search") as agent:
        serving.move_clock(turn - start - 3)
        permit = agent.acquire({"usd": 96})
        until(lambda: serving.metrics()("ldp_aimd_limit_reset_timestamp_seconds") > turn, pause=0.2)
        agent.acquire({"usd": 100}).settle({})
        permit.settle({"usd": 1})
    with pytest.raises(ExhaustedError):
        spend(serving, 1)
    assert serving.usd_by("kind", period=month) == {"metered": 1}
    assert serving.usd_by("kind") == {"metered": 100}


def test_the_bill_keeps_13_months_and_is_put_back_with_the_spending_if_the_file_is_removed(serving):
    for month in range(16):
        serving.move_clock(month * 31 * DAY)
        spend(serving, month + 1)
    (store := serving.folder / "pools.db").unlink()
    until(store.exists)
    with contextlib.closing(sqlite3.connect(store)) as database:
        until(lambda: database.execute("SELECT count(*) FROM records").fetchall() == [(2,)])
    serving.kill()
    serving.start()
    amounts = list(serving.usd_by("period", period="all").values())
    assert amounts[-14:] == approx(list(range(3, 17)), abs=2.5) and amounts[-14:-1] == list(range(3, 16))
    assert len(amounts) < 16


def test_in_kubernetes_past_bills_are_in_a_configmap_that_calls_do_not_write(tmp_path, monkeypatch):
    with Kubernetes(tmp_path) as api:
        url, environment = api.via(api.address)
        for name in "KUBERNETES_SERVICE_HOST", "KUBERNETES_SERVICE_PORT":
            monkeypatch.setenv(name, environment[name])
        with Billing(tmp_path, POOL, "--election", url) as serving:
            for month in range(3):
                serving.move_clock(month * 31 * DAY)
                spend(serving, month + 1)
            assert list(serving.usd_by("period", period="all").values()) == [1, 2, 3]
            before = api.configmaps["ldp-aimd-store-bills"]
            spend(serving, 1)
            assert api.configmaps["ldp-aimd-store-bills"] is before


def test_a_budget_that_never_resets_stays_spent(tmp_path):
    with Billing(tmp_path, TEAMS + 'resources.usd = { capacity = 50, resets = "never" }') as serving:
        spend(serving, 50)
        serving.move_clock(800 * DAY)
        serving.terminate()
        serving.start()
        with pytest.raises(ExhaustedError, match="never resets"):
            spend(serving, 1)
        assert serving.usd_by("period") == {"lifetime": 50}
        assert "0 left, and it never resets" in cli("status", "--http", serving.http).stdout
        assert serving.metrics()("ldp_aimd_limit_left") == 0


def test_a_reload_or_a_start_that_would_drop_this_periods_spending_is_refused(serving):
    spend(serving, 90)
    serving.write(POOL, name="renamed")
    until(lambda: "reload failed" in serving.log and 'retired = ["p.usd"]' in serving.log)
    with pytest.raises(ExhaustedError):
        spend(serving, 20)
    serving.terminate()
    done = serve_once(serving.folder)
    assert done.returncode == 2 and "90 of usd has been spent in the pool p" in done.stderr
    serving.write(POOL, name="renamed", top='retired = ["p.usd"]')
    serving.start()
    spend(serving, 20, pool="renamed")
    assert serving.usd_by("pool") == {"p": 90, "renamed": 20}


def test_the_same_command_in_another_folder_does_not_start_from_nothing(tmp_path, monkeypatch):
    for name in "first", "second":
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "first")
    with Billing(tmp_path, POOL, "--store", "state.db") as serving:
        spend(serving, 90)
        serving.terminate()
        done = serve_once(tmp_path, "--store", "state.db", cwd=tmp_path / "second")
        assert done.returncode == 2 and str(tmp_path / "first" / "state.db") in done.stderr
        serving.start()
        assert serving.usd_by("pool") == {"p": 90}


def test_a_renamed_pools_file_does_not_start_from_nothing(serving):
    spend(serving, 90)
    serving.terminate()
    os.rename(serving.folder / "pools.db", serving.folder / "earlier.db")
    done = serve_once(serving.folder)
    assert done.returncode == 2 and "earlier.db has no pools file" in done.stderr
    os.rename(serving.folder / "earlier.db", serving.folder / "pools.db")
    serving.start()
    assert serving.usd_by("pool") == {"p": 90}


def test_no_store_is_made_until_a_reload_adds_a_budget(tmp_path):
    with Billing(tmp_path, TEAMS + "resources.usd = { capacity = 1000, burst = 1000 }") as serving:
        assert not list(tmp_path.glob("*.db")) and "keeps no bill" in serving.operate("usage").stderr
        serving.write(POOL)
        until(lambda: "reloaded" in serving.log)
        spend(serving, 7)
        serving.terminate()
        serving.start()
        assert serving.usd_by("pool") == {"p": 7}


def test_a_budget_beside_which_no_store_can_be_made_asks_for_one(serving):
    serving.kill()
    os.remove(store := serving.folder / "pools.db")
    store.symlink_to(serving.folder / "missing" / "state.db")
    done = serve_once(serving.folder)
    assert done.returncode == 2 and "--store FILE" in done.stderr
