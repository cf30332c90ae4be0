"""Acquire, settle and throttled on the agent service, over HTTP and through its Python clients."""

import asyncio
import contextlib
import http.client
import json
import ssl
import subprocess
import sys
import urllib.request

import httpx2
import pytest
from pytest import approx

from ldp_aimd import AgentClient, AsyncAgentClient, InputError, RefusedError, Tls
from tests.support.certificates import Authority
from tests.support.programs import need
from tests.support.services import Service, cli, free_address, get, until

pytestmark = pytest.mark.slow


def team(pool, folder, **keys):
    folder.mkdir(exist_ok=True)
    return pool.sidecar(folder, **{"cost": None, "weight": 1} | keys)


def send(service, path, **body):
    connection = http.client.HTTPConnection(service.http, timeout=60)
    connection.request("POST", f"/v1/{path}", json.dumps(body), {"Content-Type": "application/json"})
    return connection


def post(service, path, **body):
    with contextlib.closing(send(service, path, **body)) as connection:
        response = connection.getresponse()
        return response.status, json.loads(response.read()), response.headers


def status(service):
    return json.loads(service.get("/v1/status")[1])


def test_a_try_gets_a_true_answer(slow_quota, tmp_path):
    with team(slow_quota, tmp_path) as service:
        until(lambda: service.get("/readyz")[0] == 200)
        codes = [post(service, "acquire", amounts={"x": 400}, timeout_seconds=0)[0] for _ in range(3)]
        assert codes == [200, 200, 429]


def test_http_acquires_settles_and_says_why_it_refuses(slow_quota, tmp_path):
    with team(slow_quota, tmp_path) as service:
        code, answer, _ = post(service, "acquire", amounts={"x": 900}, timeout_seconds=30)
        assert code == 200
        code, refusal, headers = post(service, "acquire", amounts={"x": 900}, timeout_seconds=0.3)
        assert (code, refusal["reason"]) == (429, "pool_full") and int(headers["Retry-After"]) > 0
        assert post(service, "settle", permit=answer["permit"], amounts={"z": 1})[0] == 400
        assert [post(service, "settle", permit=answer["permit"], amounts={"x": 50})[0] for _ in "12"] == [
            200,
            404,
        ]
        assert post(service, "acquire", amounts={"x": 900}, timeout_seconds=30)[0] == 200
        for bad in (
            {},
            {"amounts": {"x": -1}},
            {"amounts": {"x": 1}, "timeout_seconds": "1"},
            {"amounts": {}, "priority": "a"},
        ):
            assert post(service, "acquire", **bad)[0] == 400
        assert post(service, "throttled", retry_after_seconds=50)[0] == 200
        assert post(service, "acquire", amounts={"x": 1}, timeout_seconds=0.5)[1]["reason"] == "throttled"


def test_it_says_that_its_own_max_or_no_aggregator_holds_calls(quota, tmp_path):
    with team(quota, tmp_path, tables='max.x = "1%"') as service:
        assert post(service, "acquire", amounts={"x": 900})[0] == 200  # one call may overdraw a cap
        with contextlib.closing(send(service, "acquire", amounts={"x": 1})):
            until(lambda: status(service)["reason"] == "own_max")
    with (
        team(quota, tmp_path, aggregator=free_address()) as service,
        contextlib.closing(send(service, "acquire", amounts={})),
    ):
        until(lambda: status(service)["reason"] == "no_aggregator")
        until(lambda: "cannot reach" in status(service)["message"])


async def test_a_caller_that_goes_away_while_waiting_takes_nothing(slow_quota, tmp_path):
    with team(slow_quota, tmp_path) as service:
        async with AsyncAgentClient(service.address) as client:
            await client.acquire({"x": 1}, timeout=30)  # so the bucket is no longer full
            connection, call = (
                send(service, "acquire", amounts={"x": 1000}),
                asyncio.create_task(client.acquire({"x": 1000})),
            )
            await asyncio.to_thread(until, lambda: status(service)["waiting_calls"] == 2)
            connection.close()
            call.cancel()
            await asyncio.to_thread(until, lambda: status(service)["waiting_calls"] == 0)
            assert await client.acquire({"x": 999}, timeout=30)
            assert await client.try_acquire({"x": 10}) is None


def test_the_python_client_behaves_as_an_agent_does(slow_quota, tmp_path):
    with team(slow_quota, tmp_path) as service:
        with AgentClient(service.address) as client:
            permit = client.acquire({"x": 900}, timeout=30)
            with pytest.raises(TimeoutError, match="quota is used up"):
                client.acquire({"x": 900}, timeout=0.2)
            for call in client.acquire, permit.settle:
                with pytest.raises(InputError, match='no resource "z"'):
                    call({"z": 1})
            permit.settle({"x": 50})
            with pytest.raises(InputError, match="settled already"):
                permit.settle({"x": 50})
        assert service.metrics()("ldp_aimd_agent_refunded_total") == 850
    with AgentClient(service.address) as client, pytest.raises(TimeoutError, match="does not answer"):
        client.acquire({"x": 1}, timeout=0.3)


async def test_a_replica_with_many_calls_gets_no_more_than_one_with_few(quota, tmp_path):
    async def keep_calling(place):
        while True:
            await clients[place].acquire({"x": 20})
            served[place] += 1

    with team(quota, tmp_path) as service:
        clients, served = [AsyncAgentClient(service.address) for _ in "ab"], [0, 0]
        calls = [asyncio.create_task(keep_calling(place)) for place in [0] * 60 + [1] * 6]
        await asyncio.to_thread(until, lambda: sum(served) > 100)
        served[:] = 0, 0
        await asyncio.to_thread(until, lambda: sum(served) > 200)
        for call in calls:
            call.cancel()
    assert served[0] == approx(served[1], rel=0.1)


def test_both_ports_speak_tls_and_follow_a_new_certificate(quota, tmp_path):
    (tmp_path / "token").write_text("t")
    tables = '[service_tls]\ncert = "agent.crt"\nkey = "agent.key"\n'
    file = quota.file(tmp_path, tables, cost=None, weight=1, service_token_file="token")
    first, second = (Authority(tmp_path, name) for name in ("first", "second"))
    first.issue("agent", "127.0.0.1")
    with SecureService("agent", file) as service:
        for authority in first, second:
            authority.issue("agent", "127.0.0.1")
            with AgentClient(
                service.address, token_file=tmp_path / "token", tls=Tls(ca=authority.file)
            ) as client:
                assert client.acquire({"x": 1}, timeout=30)
            handler = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=authority.file))
            opener = urllib.request.build_opener(handler, urllib.request.ProxyHandler({}))
            assert opener.open(f"https://{service.http}/healthz", timeout=30).status == 200
        with AgentClient(service.address, tls=Tls(ca=second.file)) as client, pytest.raises(RefusedError):
            client.acquire({"x": 1}, timeout=30)


def test_a_sidecar_speaks_tls_to_the_network_and_plainly_to_its_program(quota, tmp_path):
    (tmp_path / "token").write_text("t")
    (authority := Authority(tmp_path, "authority")).issue("agent", "127.0.0.1")
    bare, outside = {"cost": None, "weight": 1, "service_token_file": "token"}, free_address()
    assert "add [service_tls]" in cli("agent", quota.file(tmp_path, **bare), "--https", outside).stderr
    file = quota.file(tmp_path, '[service_tls]\ncert = "agent.crt"\nkey = "agent.key"\n', **bare)
    assert "in the clear" in cli("agent", file, "--https", outside, "--http=0.0.0.0:0").stderr
    with SecureService("agent", file, "--https", outside) as service:
        with AgentClient(service.address, token_file=tmp_path / "token") as client:
            assert client.acquire({"x": 1}, timeout=30)
        assert service.get("/metrics", "t")[0] == 200
        assert get(f"http://{outside}/healthz")[0] is None
        trust = ssl.create_default_context(cafile=authority.file)
        with httpx2.Client(base_url=f"https://{outside}", verify=trust, trust_env=False, timeout=30) as far:
            assert far.get("/metrics").status_code == 401
            assert far.get("/metrics", headers={"Authorization": "Bearer t"}).status_code == 200


class SecureService(Service):
    def _listening(self):
        return "listening on https" in self.log


PYTHON = """
import os, sys, threading
from ldp_aimd import AgentClient

client = AgentClient(sys.argv[1])
for _ in range(int(sys.argv[2]) - 1):
    if not os.fork():
        break

def call():
    while True:
        client.acquire({"x": 50})

for _ in range(3):
    threading.Thread(target=call, daemon=True).start()
sys.stdin.read()
os._exit(0)
"""
NODE = """
const { AgentClient } = await import(process.argv[1]);
for (let replica = 0; replica < process.argv[3]; replica++) {
  const client = new AgentClient(process.argv[2]);
  for (let each = 0; each < 3; each++) (async () => { for (;;) await client.acquire({ x: 50 }); })();
}
process.stdin.on("end", () => process.exit()).resume();
"""


@pytest.mark.parametrize("language", ["python", "node", "curl"])
def test_ten_replicas_of_one_team_get_what_one_of_another_does(quota, tmp_path, language, request):
    def replicas(service, count):
        if language == "python":  # pre-fork workers
            return [sys.executable, "-c", PYTHON, service.address, count]
        if language == "node":
            package = request.getfixturevalue("package")["packed"]
            return [need("node"), "--input-type=module", "-e", NODE, package, service.address, count]
        post = ["--json", '{"amounts": {"x": 50}}', f"{service.http}/v1/acquire?[1-5000]"]
        return [need("curl"), "--silent", "--noproxy", "*", "--parallel", "--parallel-max", 3 * count, *post]

    def taken():
        return [service.metrics()("ldp_aimd_agent_taken_total") or 0 for service in teams]

    with contextlib.ExitStack() as stack:
        teams = [stack.enter_context(team(quota, tmp_path / name, name=name)) for name in "ab"]
        for service, count in zip(teams, (10, 1), strict=True):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            process = stack.enter_context(subprocess.Popen(list(map(str, replicas(service, count))), **pipes))
            stack.callback(process.kill)
        until(lambda: min(taken()) > 1000, pause=0.2)
        before = taken()
        until(lambda: sum(taken()) > sum(before) + 15000, pause=0.2)
        many, one = (new - old for new, old in zip(taken(), before, strict=True))
    print(f"{many / (many + one):.1%} to ten replicas")
    assert many / (many + one) == approx(0.5, abs=0.03)
