"""`demo` and `simulate` on quota pools, and the CSV of calls that they replay."""

import pytest
from pytest import approx

from ldp_aimd import InputError
from ldp_aimd_core.simulation.quota_simulator import QuotaSimulation
from ldp_aimd_services.cli.scenario import play
from ldp_aimd_services.config.scenario import read_scenario
from tests.support.scenarios import run_json
from tests.support.services import cli

POOL = """
[pools.llm]
kind = "quota"
resources.tokens = { capacity = 60000, per = "1m", burst = 1000 }
resources.requests = { capacity = 50, burst = 50 }
[agent_defaults]
privacy = "none"
weight = 1
"""


def scenario(folder, agents, calls=""):
    (folder / "calls.csv").write_text(calls)
    (folder / "quota.toml").write_text(POOL + agents)
    return folder / "quota.toml"


@pytest.mark.parametrize("command", ["simulate", pytest.param("demo", marks=pytest.mark.slow)])
def test_a_replay_reports_what_was_served_refused_and_waited(tmp_path, command):
    agents = '[[agents]]\nname = "a"\ncalls = { file = "calls.csv", timeout = "2.5s" }\n'
    file = scenario(tmp_path, agents, "seconds,tokens\n0,1000\n0,1000\n0,1000\n0,5000\n")
    result = run_json(command, file, "--plot", tmp_path / "calls.png")
    agent = result["agents"]["a"]
    assert (agent["served"], agent["refused"], agent["used"]) == (3, 1, {"tokens": 3000, "requests": 3})
    assert agent["wait_seconds"]["max"] == approx(2, abs=0.45)
    assert result["broadcast_bits"] == 2 * result["steps"] > 0
    assert (tmp_path / "calls.png").stat().st_size


def test_agents_without_calls_always_have_work(tmp_path):
    agents = '[[agents]]\nname = "a"\nweight = 3\n[[agents]]\nname = "b"\n'
    result = run_json("simulate", scenario(tmp_path, agents), "--steps", 1500)
    assert [result["agents"][name]["grant"]["tokens"] for name in "ab"] == approx([45_000, 15_000], abs=2000)
    assert result["seconds"] == approx(30) and 0 < result["steps"] <= 1500


@pytest.mark.parametrize(
    ("calls", "keys"),
    [
        ("seconds,tokens,agent\n7,10,a\n5,20,a\n6,99,b\n", ', where.agent = "a"'),
        ("Calls of March\nTime;Tokens (all)\n2026-03-01T12:00:00Z;20,0\n2026-03-01 12:00:02;10\n", ""),
        ("seconds,in,out\n0,15,5\n2,1,9\n", ', amounts = { tokens = ["in", "out"], requests = 1 }'),
    ],
)
def test_calls_are_read_as_people_export_them(tmp_path, calls, keys):
    agents = f'[[agents]]\nname = "a"\ncalls = {{ file = "calls.csv"{keys} }}\n'
    read = read_scenario(scenario(tmp_path, agents, calls)).calls["a"]
    assert (read.times, read.amounts) == ([0, 2], [[20, 1], [10, 1]])


@pytest.mark.parametrize(
    ("calls", "message"),
    [
        ("when,tokens\n0,1\n", 'a column "seconds"'),
        ("seconds,context_tokens\n0,1\n", 'no column "tokens"'),
        ("seconds,tokens\n0,1\n1,-5\n", "line 3: must be a number from 0"),
        ("seconds,tokens\n0,many\n", 'line 2: "many" is not a number'),
        ("seconds,tokens,agent\n0,1,b\n", 'no call is for the agent "a"'),
        ("seconds,tokens\n", "no call below the header"),
    ],
)
def test_a_mistake_in_the_calls_is_named(tmp_path, calls, message):
    with pytest.raises(InputError, match=message):
        read_scenario(scenario(tmp_path, '[[agents]]\nname = "a"\ncalls = "calls.csv"\n', calls))


def test_a_cost_that_rises_in_a_supply_gets_a_warning(tmp_path):
    file = tmp_path / "rising.toml"
    file.write_text(
        '[pools.p]\nkind = "supply"\nresources.x.capacity = 10\n[[agents]]\nname = "a"\ncost = '
        '"3*x"\nprivacy = "none"'
    )
    done = cli("simulate", file, "--steps", 5)
    assert done.returncode == 0 and 'warning: the cost of "a" rises with x' in done.stderr


def test_calls_that_no_agent_replays_are_refused(tmp_path):
    agents = '[[agents]]\nname = "caf\u00e9"\ncalls = "calls.csv"\n'
    with pytest.raises(InputError, match=r'replays the 1 of 2 calls that are for "Search".*where = { "team"'):
        read_scenario(scenario(tmp_path, agents, "seconds,tokens,team\n0,1,cafe\u0301\n1,1,Search\n"))


@pytest.mark.parametrize(
    ("names", "times"), [(["search"], [[0, 1, 2]]), (["search", "Search", "SEARCH"], [[0], [1], [2]])]
)
def test_a_name_in_a_log_may_be_in_another_case_unless_that_tells_agents_apart(tmp_path, names, times):
    agents = "".join(f'[[agents]]\nname = "{name}"\ncalls = "calls.csv"\n' for name in names)
    read = read_scenario(
        scenario(tmp_path, agents, "seconds,tokens,team\n0,1,search\n1,1,Search\n2,1,SEARCH")
    )
    assert [read.calls[name].times for name in names] == times


def test_agents_that_pick_rows_of_one_log_stay_in_step(tmp_path):
    agents = "".join(
        f'[[agents]]\nname = "{x}"\ncalls = {{ file = "calls.csv", where.x = "{x}" }}\n' for x in "ab"
    )
    read = read_scenario(scenario(tmp_path, agents, "seconds,tokens,x\n5,1,a\n9,1,b\n"))
    assert [read.calls[name].times for name in "ab"] == [[0], [4]]


def test_idle_time_is_skipped_and_the_log_is_described(tmp_path):
    calls = "timestamp,tokens\n2026-03-01 12:00:00,1000\n2036-03-01 12:00:00,1000\n2036-03-01 12:00:00,1000\n"
    file = scenario(tmp_path, '[[agents]]\nname = "a"\ncalls = "calls.csv"\n', calls)
    result = run_json("simulate", file, "--plot", tmp_path / "calls.png")
    assert result["seconds"] == approx(3653 * 86_400, abs=3) and result["steps"] < 200
    assert result["agents"]["a"]["wait_seconds"]["max"] == approx(1, abs=0.1)
    said = 'calls.csv: 3 calls over 3,653.0 days from 2026-03-01 12:00:00 UTC; the time is "timestamp"'
    assert said in cli("simulate", file).stdout


def test_a_long_replay_says_how_far_it_is_without_a_terminal(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("ldp_aimd_services.cli.scenario._SECONDS_PER_LINE", 0.0)
    file = scenario(tmp_path, '[[agents]]\nname = "a"\ncalls = "calls.csv"\n', "seconds,tokens\n0,1\n600,1\n")
    play(QuotaSimulation(read_scenario(file)), None, None)
    assert "replayed 10.0 minutes of 10.0 minutes" in capsys.readouterr().err
