"""A real Envoy, set up by examples/envoy.yaml, in front of a test server."""

import contextlib
import http.client
import subprocess

import pytest
from aiohttp import web

from tests.support.pools import Pool
from tests.support.programs import need
from tests.support.scenarios import EXAMPLES
from tests.support.services import Service, free_address, until
from tests.support.vendor import Vendor

pytestmark = pytest.mark.slow

POOLS = """
[pools.p]
kind = "quota"
resources.tokens = { capacity = 1000, per = "30d" }
resources.requests = { capacity = 30, per = "30d" }
"""


class Server(Vendor):
    def routes(self):
        async def answer(request):
            return web.Response(headers={"x-tokens": request.match_info["tokens"]})

        return [web.get("/{tokens}", answer)]


@contextlib.contextmanager
def site(folder, *edits):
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
        assert until(call).status == 200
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
