"""Scenarios with teams, calls in flight and limits that reset."""

import heapq
import tomllib

import numpy as np
import pytest
from pytest import approx

from ldp_aimd import InputError
from ldp_aimd.simulation import simulate
from ldp_aimd_services.config.scenario import read_scenario
from tests.support.scenarios import EXAMPLES, run_json
from tests.support.services import cli

TOKENS = "resources.tokens = { capacity = 1000, burst = 200 }\n"
SLOTS = "resources.calls = { capacity = 8, in_flight = true }\n"
TEAMS = "teams = { search = { weight = 3 }, batch = {} }\n"
LOGGED = '[agent_defaults]\ncalls = "calls.csv"\n'
ALONE = '[[agents]]\nname = "a"\nweight = 1\nprivacy = "none"\n'


@pytest.fixture
def write(tmp_path):
    def write(pool, rest="", log="", top=""):
        (tmp_path / "calls.csv").write_text(log)
        (tmp_path / "teams.toml").write_text(f'{top}\n[pools.llm]\nkind = "quota"\n{pool}{rest}')
        return tmp_path / "teams.toml"

    return write


def test_teams_share_by_weight_whatever_their_replicas_and_follow_a_change(write):
    agents = '[[agents]]\nname = "search"\n[[agents]]\nname = "job"\nteam = "batch"\ncount = 4\n'
    change = '[[changes]]\nafter = "10s"\nteam = "batch"\nweight = 9\nmax.tokens = "60%"\n'
    result = simulate(write(TOKENS + TEAMS + 'step_interval = "20ms"\n', agents + change), 1000)
    search = result.grants[:, 0, 0].reshape(4, -1).sum(axis=1) / result.grants.reshape(4, -1).sum(axis=1)
    assert search[[1, 3]] == approx([0.75, 0.4], abs=0.02)
    assert result.to_dict()["teams"]["batch"]["used"]["tokens"] == approx(result.grants[:, 1:].sum())


def test_calls_wait_for_slots_as_they_would_at_a_semaphore(write):
    rng = np.random.default_rng(0)
    times, lengths = np.sort(rng.uniform(0, 60, 100)).round(3), rng.integers(1000, 9000, 100)
    log = "seconds,latency_ms\n" + "".join(f"{t},{ms}\n" for t, ms in zip(times, lengths, strict=True))

    def mean_wait(handover):
        free, waits = [0.0] * 8, []
        for time, length in zip(times, lengths / 1000, strict=True):
            start = max(time, heapq.heappop(free))
            waits.append(start - time)
            heapq.heappush(free, start + length + handover)
        return np.mean(waits)

    calls = 'calls = { file = "calls.csv", duration = "latency_ms" }'
    result = simulate(write(SLOTS + "teams.a = {}\n", "[agent_defaults]\n" + calls, log)).to_dict()
    agent = result["agents"]["a"]
    # A slot that is given back takes up to two steps of 20 ms to reach the next call.
    assert 1 < mean_wait(0.0) <= agent["wait_seconds"]["mean"] <= mean_wait(0.04) + 0.04
    assert agent["used"]["calls"] == approx(lengths.sum() / 1000) and result["peak_in_flight"] == {"calls": 8}


@pytest.mark.parametrize("command", ["simulate", pytest.param("demo", marks=pytest.mark.slow)])
def test_a_call_that_finds_no_slot_in_time_is_refused(write, command):
    pool = SLOTS.replace("8", "1") + 'resources.usd = { capacity = 5, resets = "day" }\n' + TEAMS
    calls = '[agent_defaults]\ncalls = { file = "calls.csv", duration = "2s", timeout = "1s" }\n'
    log = "seconds,team,usd\n0,search,1\n0.5,batch,1\n3,batch,1\n3,search,9\n"
    teams = run_json(command, write(pool, calls, log))["teams"]
    assert [[team[key] for key in ("served", "refused", "exhausted")] for team in teams.values()] == [
        [1, 1, 1],
        [1, 1, 0],
    ]


def test_a_call_holds_what_it_reserved_until_it_ends(write):
    pool = 'resources.tokens = { capacity = 1000, per = "1d", burst = 1000 }\n'
    calls = 'calls = { file = "calls.csv", reserve.tokens = 800, duration = "5s" }'
    agent = simulate(write(pool, ALONE + calls, "seconds,tokens\n0,10\n0,10\n")).to_dict()["agents"]["a"]
    assert agent["wait_seconds"]["max"] == approx(5, abs=0.2) and agent["used"] == {"tokens": 20}


@pytest.mark.parametrize(("zone", "served"), [("UTC", 2), ("Europe/Berlin", 3)])
def test_a_daily_limit_resets_at_the_logs_own_midnight(write, zone, served):
    pool = f'resources.usd = {{ capacity = 10, resets = "day" }}\ntimezone = "{zone}"\n'
    # Berlin's summer time began that morning, so its midnight was at 22:00 UTC.
    log = "time,usd\n" + "".join(
        f"2026-03-29T{clock}:00Z,5\n" for clock in ("09:00", "10:00", "21:59", "22:01")
    )
    result = simulate(write(pool, ALONE + 'calls = "calls.csv"', log)).to_dict()
    agent = result["agents"]["a"]
    assert (agent["served"], agent["exhausted"]) == (served, 4 - served)
    assert result["in_use"]["usd"] == approx(1 if zone == "UTC" else 0.75)


def test_a_teams_cap_on_a_monthly_limit_holds_until_it_is_raised(write):
    pool = 'resources.usd = { capacity = 100, resets = "month" }\nteams = { a = { max.usd = 2 }, b = {} }\n'
    change = '[[changes]]\nafter = "3.5d"\nteam = "a"\nmax.usd = 3\n'
    log = "days,team,usd\n" + "".join(f"{day},{team},1\n" for day in range(6) for team in "ab")
    calls = '[agent_defaults]\ncalls = { file = "calls.csv", time = "days" }\n'
    result = simulate(write(pool, calls + change, log))
    teams = result.to_dict()["teams"]
    assert [(team["served"], team["exhausted"]) for team in teams.values()] == [(3, 3), (6, 0)]
    assert [row[0] // 86_400 for row in result._run.replays["a"].log()] == [0, 1, 4]


def test_a_busy_agent_spends_each_days_limit_and_then_rests(write):
    pool = 'resources.usd = { capacity = 50, resets = "day" }\nstep_interval = "1s"\n'
    result = simulate(write(pool, ALONE), 2 * 86_400 + 3600).to_dict()
    assert result["agents"]["a"]["used"]["usd"] == 150 and result["steps"] < 1000


def test_dated_logs_keep_in_step_from_a_start(write, tmp_path):
    (tmp_path / "late.csv").write_text("time,tokens\n2026-03-01T00:00:09Z,1\n")
    agents = ALONE + 'calls = "calls.csv"\n' + ALONE.replace('"a"', '"b"') + 'calls = "late.csv"\n'
    log = "time,tokens\n2026-03-01T00:00:02Z,1\n"
    with pytest.raises(InputError, match=r"put start = 2026-03-01T00:00:02[+]00:00"):
        simulate(write(TOKENS, agents, log))
    result = simulate(write(TOKENS + 'step_interval = "100ms"\n', agents, log, "start = 2026-03-01"))
    assert result.grants[:, :, 0].argmax(axis=0) / 10 == approx([2, 9], abs=0.3)


@pytest.mark.parametrize(("keys", "late"), [("", [7]), (", keep_dates = false", [0])])
def test_dated_logs_that_overlap_keep_in_step_by_default(write, tmp_path, keys, late):
    (tmp_path / "late.csv").write_text("time,tokens\n2026-03-01T00:00:09Z,1\n")
    agents = ALONE + 'calls = "calls.csv"\n' + ALONE.replace('"a"', '"b"')
    log = "time,tokens\n2026-03-01T00:00:02Z,1\n2026-03-01T00:00:12Z,1\n"
    calls = read_scenario(write(TOKENS, f'{agents}calls = {{ file = "late.csv"{keys} }}\n', log)).calls
    assert (calls["a"].times, calls["b"].times) == ([0, 10], late)


@pytest.mark.slow
def test_the_example_shows_what_a_cap_does_for_the_other_teams(tmp_path, monkeypatch):
    printed = cli("simulate", EXAMPLES / "rehearsal.toml", "--plot", tmp_path / "teams.svg").stdout
    assert "in flight  at most 12 calls" in printed and "usd this day" in (tmp_path / "teams.svg").read_text()
    monkeypatch.chdir(EXAMPLES)
    values = tomllib.loads((EXAMPLES / "rehearsal.toml").read_text())
    before = simulate(values).to_dict()["teams"]
    values["pools"]["llm"]["teams"]["batch"]["max"] = {"calls": 6}
    after = simulate(values).to_dict()["teams"]
    assert after["batch"]["peak_in_flight"] == {"calls": 6} and after["batch"]["served"] == 24
    assert after["search"]["wait_seconds"]["p99"] < before["search"]["wait_seconds"]["p99"] / 2


@pytest.mark.parametrize(
    ("pool", "rest", "log", "message"),
    [
        (TOKENS + TEAMS, '[[agents]]\nname = "serch"', "", 'no team "serch" .did you mean "search"'),
        (TOKENS + TEAMS, '[[agents]]\nname = "search"\nweight = 2', "", "weight: in a pool with teams"),
        (TOKENS, ALONE + 'team = "x"', "", "the pool has no teams"),
        (TOKENS + TEAMS, LOGGED, "seconds,tokens\n0,1\n", "no column says whose each call is"),
        (TOKENS + TEAMS, LOGGED, "seconds,tokens,team\n0,1,other\n", "no call is for any of the teams"),
        (
            TOKENS + TEAMS,
            LOGGED + '[[agents]]\nname = "batch"\n[[agents]]\nname = "b"\nteam = "batch"',
            "seconds,tokens,team\n0,1,batch\n",
            "another agent already replays",
        ),
        (SLOTS, ALONE, "", "say how long a call lasts"),
        (
            SLOTS,
            ALONE + 'calls = { file = "calls.csv", duration = "took" }',
            "seconds,took\n0,1\n",
            "no unit",
        ),
        (TOKENS, ALONE + 'calls = { amounts.tokens = "in" }', "", "names a column, so add the log"),
        (TOKENS, ALONE + "calls = { amounts.tokens = 0 }", "", "a call must take something"),
        (TOKENS + TEAMS, '[[changes]]\nstep = 5\nteam = "batch"', "", "gives its weight, min or max"),
        (
            TOKENS + TEAMS,
            '[[changes]]\nstep = 5\nteam = "batch"\nmin.tokens = 2000',
            "",
            "change 1: .*floors",
        ),
        (TOKENS + TEAMS, '[[changes]]\nstep = 5\nafter = 5\nteam = "batch"', "", "step or after"),
    ],
)
def test_a_mistake_is_named(write, pool, rest, log, message):
    with pytest.raises(InputError, match=message):
        simulate(write(pool, rest, log), 1)


@pytest.mark.parametrize(
    ("start", "message"), [("2026-03-02", "before the scenario's start"), ("3", "start: ")]
)
def test_a_wrong_start_is_named(write, start, message):
    file = write(
        TOKENS, ALONE + 'calls = "calls.csv"', "time,tokens\n2026-03-01T00:00:02Z,1\n", f"start = {start}"
    )
    with pytest.raises(InputError, match=message):
        simulate(file)
