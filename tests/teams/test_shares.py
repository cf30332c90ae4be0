"""Teams' shares on a real aggregator: who sets them, who may use them, and how they change."""

import contextlib
import http.client
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from ldp_aimd import Agent, AgentClient, RefusedError
from tests.services.aggregator.raw import Raw, hello
from tests.support.services import Service, until
from tests.support.traffic import Traffic, teams_file

pytestmark = pytest.mark.slow

TOKENS, CALL = {"tokens": "capacity = 10000, burst = 2000"}, {"tokens": 100}
IDENTITY = '[identities.{0}]\ntoken_file = "{0}"\npools = ["p"]\n'.format


def split(traffic, calls=500):
    """Return each team's fraction of the next so many calls, once the bucket's burst is gone."""
    start = len(traffic.served) + 100
    until(lambda: len(traffic.served) >= start + calls)
    teams = [team for _, team, *_ in traffic.served[start : start + calls]]
    return {team: teams.count(team) / calls for team in set(teams)}


def post(service, path, body):
    with contextlib.closing(http.client.HTTPConnection(service.http)) as connection:
        connection.request("POST", path, json.dumps(body), {"Content-Type": "application/json"})
        return connection.getresponse().read()


def test_twenty_replicas_get_no_more_than_one(tmp_path):
    with Service("serve", teams_file(tmp_path, TOKENS), "--fresh") as pool, Traffic() as traffic:
        for team in "a" + "b" * 20:
            traffic.replica(pool.address, team, CALL)
        assert split(traffic) == pytest.approx({"a": 0.5, "b": 0.5}, abs=0.04)


def test_a_team_gains_nothing_by_a_weight_of_its_own(tmp_path):
    (file := tmp_path / "agent.toml").write_text('team = "b"\npool = "p"\n')
    with Service("serve", teams_file(tmp_path, TOKENS), "--fresh") as pool, Traffic() as traffic:
        with Service("agent", file, "--aggregator", pool.address) as service:
            until(lambda: service.metrics()("ldp_aimd_agent_connected"))
            post(service, "/v1/update", {"weight": 1000})
            traffic.replica(pool.address, "a", CALL)
            with AgentClient(service.address) as client, ThreadPoolExecutor(8) as threads:
                calls = [threads.submit(client.acquire, CALL, 60) for _ in range(500)]
                calls[100].result()
                before = len(traffic.served)
                calls[400].result()
                assert len(traffic.served) - before == pytest.approx(300, rel=0.2)
        with pytest.raises(RefusedError, match="no weight"):
            traffic.replica(pool.address, "b", CALL, weight=1000)


def test_an_idle_teams_share_and_floor_are_lent_out_up_to_a_cap(tmp_path):
    teams = 'a = { weight = 9, min = { tokens = "75%" } }\nb = {}\nc = { max = { tokens = "20%" } }'
    with Service("serve", teams_file(tmp_path, TOKENS, teams), "--fresh") as pool, Traffic() as traffic:
        traffic.replica(pool.address, "a", CALL, callers=0)
        traffic.replica(pool.address, "b", CALL)
        traffic.replica(pool.address, "c", CALL)
        assert split(traffic) == pytest.approx({"b": 0.8, "c": 0.2}, abs=0.05)
        until(lambda: sum(traffic.rates("tokens", 2).values()) > 9500)


def test_a_reload_changes_the_shares_without_a_lost_call(tmp_path):
    with Service("serve", teams_file(tmp_path, TOKENS), "--fresh") as pool, Traffic() as traffic:
        for team in "ab":
            traffic.replica(pool.address, team, CALL)
        until(lambda: traffic.served)
        teams_file(tmp_path, TOKENS, "new = {}\nb = {}\na = { weight = 3 }")
        until(lambda: "reloaded" in pool.log)
        assert split(traffic) == pytest.approx({"a": 0.75, "b": 0.25}, abs=0.04)
        assert not traffic.errors and "reconnected" not in pool.log
        teams_file(tmp_path, TOKENS, "a = {}")
        until(lambda: 'the pool has no team "b"' in pool.log)
        assert split(traffic, 100) == {"a": 1}


def test_a_job_runs_at_once_beside_its_last_run_and_after_a_crash(tmp_path):
    job = (
        "import sys, ldp_aimd\n"
        "with ldp_aimd.Agent(sys.argv[1], pool='p', team='a') as agent:\n"
        "    agent.acquire({'tokens': 100}, timeout=60)\n"
        "    print(flush=True)\n"
        "    sys.stdin.read()"
    )
    with Service("serve", teams_file(tmp_path, TOKENS, extra='lease = "1h"'), "--fresh") as pool:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", job, pool.address], **pipes) as last:
            assert last.stdout.readline()
            for _ in "overlapping", "after the crash":
                with Agent(pool.address, pool="p", team="a") as agent:
                    agent.acquire(CALL, timeout=30)
                last.kill()


def test_the_team_comes_from_the_identity_and_no_other_can_be_claimed(tmp_path):
    file = teams_file(tmp_path, TOKENS)
    file.write_text(file.read_text() + IDENTITY("a") + IDENTITY("web") + 'team = "b"\n' + IDENTITY("nobody"))
    for name in "a", "web", "nobody":
        (tmp_path / name).write_text(f"the-long-token-of-{name}")
    with Service("serve", file, "--fresh") as pool:

        def call(token, **options):
            with Agent(pool.address, pool="p", token_file=tmp_path / token, **options) as agent:
                agent.acquire(CALL, timeout=30)

        call("a", team="a")
        call("web", team="b")
        call("web", name="any", weight=1, privacy="none")
        until(lambda: [pool.metrics()("ldp_aimd_team_used_total", team=team) for team in "ab"] == [100, 200])
        with pytest.raises(RefusedError, match='in the team "b", not "a"'):
            call("web", team="a")
        with pytest.raises(RefusedError, match='no team "nobody"'):
            call("nobody", team="nobody")


def test_an_unknown_team_no_team_and_an_old_member_are_refused_with_the_cause(tmp_path):
    file = teams_file(tmp_path, TOKENS, "search = {}")
    with Service("serve", file, "--fresh") as pool:
        with pytest.raises(RefusedError, match='did you mean "search"'):
            Agent(pool.address, pool="p", team="serach").start().acquire(CALL, timeout=30)
        with pytest.raises(RefusedError, match="team"):
            Agent(pool.address, pool="p", name="x", weight=1, privacy="none").start().acquire(
                CALL, timeout=30
            )
        assert pool.metrics()("ldp_aimd_refused_streams_total", code="FAILED_PRECONDITION") >= 2
        with Raw(pool.address, hello("from-a-release-without-the-queue")) as old:
            code, cause = old.ending()
            assert code == "FAILED_PRECONDITION" and "quota pool" in cause and "upgrade" in cause
