"""A real Envoy, set up by examples/envoy.yaml, in front of a test server."""

import contextlib
import http.client
import json
import re
import subprocess
import time

import grpc
import pytest
from aiohttp import web

from ldp_aimd_services.agent import envoy_pb2 as pb
from ldp_aimd_services.agent.envoy_api import SERVICE
from tests.support.pools import Pool
from tests.support.programs import need
from tests.support.scenarios import EXAMPLES
from tests.support.services import Service, free_address, until
from tests.support.vendor import Vendor

pytestmark = pytest.mark.slow

POOLS = """
[pools.p]
kind = "quota"
resources.tokens = { capacity = 1000, per = "30d", burst = 1000 }
resources.requests = { capacity = 30, per = "30d", burst = 30 }
"""


class Server(Vendor):
    def routes(self):
        async def answer(request):
            return web.Response(headers={"x-tokens": request.match_info["tokens"]})

        return [web.get("/{tokens}", answer)]


@contextlib.contextmanager
def site(folder, *edits, limits=None, first=200):
    """Gives the agent service, and a function that makes a call."""

    def call(tokens=0):
        with (
            contextlib.suppress(OSError),
            contextlib.closing(http.client.HTTPConnection(front, timeout=30)) as it,
        ):
            it.request("GET", f"/{tokens}", headers={"x-size": str(tokens)})
            return it.getresponse()

    with contextlib.ExitStack() as stack:
        (folder / "pools.toml").write_text(POOLS)
        pool = Pool(stack.enter_context(Service("serve", folder / "pools.toml", "--fresh")), "p")
        agent = stack.enter_context(pool.sidecar(folder, cost=None, weight=1))
        server, front = stack.enter_context(Server()), free_address()
        config = (EXAMPLES / "envoy.yaml").read_text().replace("0.5s", "2s")
        for port, address in (8080, front), (8000, server.address), (7072, agent.address):
            config = config.replace(f"port_value: {port}", f"port_value: {address.partition(':')[2]}")
        if limits:
            start, end = config.index("rate_limits:"), config.index("                http_filters:")
            config = f"{config[:start]}rate_limits: [{', '.join(limits)}]\n{config[end:]}"
        for old, new in edits:
            config = config.replace(old, new)
        (folder / "envoy.yaml").write_text(config)
        until(lambda: agent.get("/readyz")[0] == 200)
        command = [
            need("envoy"),
            "-c",
            folder / "envoy.yaml",
            "--disable-hot-restart",
            "--concurrency",
            "1",
            "-l",
            "error",
        ]
        stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        assert until(call).status == first
        yield agent, call


def taken(agent, resource):
    return agent.metrics()("ldp_aimd_agent_taken_total", resource=resource)


def test_envoy_lets_through_what_the_pool_has_and_no_more(tmp_path):
    with site(tmp_path) as (_, call):
        answers = [call() for _ in range(31)]
    assert [answer.status for answer in answers] == [200] * 29 + [429] * 2
    assert int(answers[-1].headers["Retry-After"]) > 0


def test_what_an_answer_took_is_charged_afterwards_even_past_the_quota(tmp_path):
    with site(tmp_path) as (agent, call):
        assert call(700).status == 200
        until(lambda: taken(agent, "tokens") == 700)
        assert call(700).status == 200
        until(lambda: taken(agent, "tokens") == 1400)
        assert call().status == 429


def test_hits_are_charged_before_a_call(tmp_path):
    edits = (
        ("RESP(x-tokens)", "REQ(x-size)"),
        ("done: true", "done: false"),
        ("value: after", "value: before"),
    )
    with site(tmp_path, *edits) as (agent, call):
        assert [call(tokens).status for tokens in (700, 700, 200)] == [200, 429, 200]
        assert (taken(agent, "tokens"), taken(agent, "requests")) == (900, 3)


@pytest.mark.parametrize(("deny", "status"), [("true", 500), ("false", 200)])
def test_without_the_agent_envoy_does_what_its_failure_mode_says(tmp_path, deny, status):
    with site(tmp_path, ("deny: true", f"deny: {deny}")) as (agent, call):
        agent.kill()
        assert call().status == status


def descriptor(hits, after=False, **entries):
    """One item of Envoy's `rate_limits`."""
    actions = [
        {"generic_key": {"descriptor_key": key, "descriptor_value": value}} for key, value in entries.items()
    ]
    return json.dumps({"actions": actions, "hits_addend": hits, "apply_on_stream_done": after})


ANSWERED = {"format": "%RESP(x-tokens)%"}


def test_negative_hits_are_given_back(tmp_path):
    refund = descriptor(ANSWERED | {"is_negative_hits": True}, after=True, resource="tokens", charge="after")
    with site(tmp_path, limits=[descriptor({"number": 200}, resource="tokens"), refund]) as (agent, call):
        for calls in range(1, 11):
            assert call(180).status == 200
            until(
                lambda n=calls: agent.metrics()("ldp_aimd_agent_refunded_total", resource="tokens") == 180 * n
            )
        assert taken(agent, "tokens") == 11 * 200


def test_a_descriptor_that_asks_with_0_is_charged_later_even_past_the_quota(tmp_path):
    limits = [descriptor({"number": 0}, tokens="rule-0"), descriptor(ANSWERED, after=True, tokens="rule-0")]
    with site(tmp_path, limits=limits) as (agent, call):
        assert call(3000).status == 200
        until(lambda: taken(agent, "tokens") == 3000)
        assert call().status == 429


def test_a_misspelt_resource_is_logged_once(tmp_path):
    with site(tmp_path, ("value: requests", "value: reqests"), first=500) as (agent, call):
        call()
        assert agent.log.count('no resource "reqests" (did you mean "requests"?)') == 1


def test_clients_get_rate_limit_headers(tmp_path):
    with site(tmp_path) as (_, call):
        headers = call().headers
    assert headers["RateLimit-Policy"] == '"tokens";q=1000;w=2592000, "requests";q=30;w=2592000'
    assert re.fullmatch(r'"tokens";r=\d+, "requests";r=\d+', headers["RateLimit"])


def test_clients_are_told_truly_what_is_left_when_to_come_back_and_when_the_bucket_is_full(tmp_path):
    day, began = 86400, time.monotonic()  # the pool gains one request a day
    edit = "failure_mode_deny:", f"enable_x_ratelimit_headers: DRAFT_VERSION_03\n{' ' * 22}failure_mode_deny:"
    with site(tmp_path, edit) as (_, call):
        answers = [call().headers for _ in range(31)]
    late = time.monotonic() - began
    for taken, headers in enumerate(answers[:29], 2):
        # From the fourth quick call on, the agent may have a block of 3, and have asked for the next.
        block = 3 * (taken >= 4)
        assert 30 - taken - 2 * block <= int(headers["X-RateLimit-Remaining"]) <= 30 - taken
        assert abs(int(headers["X-RateLimit-Reset"]) - taken * day) <= late + 1 + block * day
    for headers in answers[29:]:
        assert day - late <= (seconds := int(headers["Retry-After"])) <= day
        assert f'"requests";r=0;t={seconds}' in headers["RateLimit"]
        assert abs(int(headers["X-RateLimit-Reset"]) - 30 * day) <= late + 1 + 3 * day


def test_a_charge_counts_at_another_replica_than_the_one_that_was_asked(tmp_path):
    def passes(service, hits):
        request = pb.RateLimitRequest(domain="p")
        descriptor = request.descriptors.add(entries=[pb.Entry(key="tokens", value="rule-0")])
        descriptor.hits_addend.value = hits
        descriptor.hits_addend.SetInParent()
        with grpc.insecure_channel(service.address) as channel:
            method = channel.unary_unary(f"/{SERVICE}/ShouldRateLimit")
            answer = method(request.SerializeToString(), timeout=4, wait_for_ready=True)
        return pb.RateLimitResponse.FromString(answer).overall_code == pb.OK

    (pools := tmp_path / "pools.toml").write_text(POOLS + "teams.a = {}")
    with Service("serve", pools, "--fresh") as serving:
        (file := tmp_path / "a.toml").write_text(f'team = "a"\npool = "p"\naggregator = "{serving.address}"')
        with Service("agent", file) as asked, Service("agent", file) as charged:
            until(lambda: asked.get("/readyz")[0] == charged.get("/readyz")[0] == 200)
            for calls in range(1, 6):
                assert passes(asked, 0)
                passes(charged, 210)
                until(lambda n=calls: taken(charged, "tokens") == 210 * n)
            until(lambda: not passes(asked, 0))
