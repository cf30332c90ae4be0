"""The agent service over HTTP, gRPC and Envoy's protocol, the proxy and the gateway, beside bare servers.

The times are those of the servers, with the aggregator's counted in.
"""

import asyncio
import contextlib
import tempfile
from functools import partial
from pathlib import Path

import aiohttp
import grpc

from benchmarks.proxy import speed as proxies
from benchmarks.speed import pool
from benchmarks.speed.bare import ECHO, bare
from benchmarks.speed.rows import Row, Usage, benchmark, in_turns, peak, repeated, used
from ldp_aimd.v1 import agent_pb2 as pb
from ldp_aimd.v1.agent_pb2_grpc import AgentServiceStub
from ldp_aimd_services.agent import envoy_pb2
from ldp_aimd_services.agent.envoy_api import SERVICE as ENVOY
from tests.support.pools import Pool
from tests.support.services import get

CALLS = 480  # in a round, of all the callers
CALLERS = 1, 16, 160


@contextlib.contextmanager
def _beside_bare(callers, connect):
    """Yield a function from our call and the bare server's to their usage. A call takes a connection."""

    async def load(server, call):
        async def caller():
            for _ in range(CALLS // callers):
                await call(connection)

        async with connect(server) as connection:
            await asyncio.gather(*(caller() for _ in range(callers)))

    def side(server, call, *pids):
        return lambda: used(lambda: asyncio.run(load(server, call)), *pids, times=CALLS // callers * callers)

    with (
        tempfile.TemporaryDirectory() as folder,
        pool.quota() as aggregator,
        Pool(aggregator, "p").sidecar(Path(folder), cost=None, weight=1) as service,
        bare() as server,
    ):
        pids = service.process.pid, aggregator.process.pid
        yield lambda ours, base: in_turns(side(service, ours, *pids), side(server, base, server.pid))


def _channel(server):
    return grpc.aio.insecure_channel(server.address)


def _echo(request, times=1):
    async def call(channel):
        for _ in range(times):
            await channel.unary_unary(ECHO)(request.SerializeToString())

    return call


@benchmark("callers", *CALLERS)
def http_agent(callers):
    def connect(server):
        connector = aiohttp.TCPConnector(limit=0)
        return aiohttp.ClientSession(f"http://{server.http}", connector=connector, raise_for_status=True)

    async def call(client):
        async with client.post("/v1/acquire", json={"amounts": {"tokens": 400}}) as answer:
            permit = (await answer.json())["permit"]
        async with client.post("/v1/settle", json={"permit": permit, "amounts": {"tokens": 300}}) as answer:
            await answer.read()

    async def read(client):
        async with client.get("/v1/grant") as answer:
            await answer.read()

    with _beside_bare(callers, connect) as compare:
        yield Row("`/v1/acquire` and `/v1/settle`", "two bare POSTs to aiohttp", *compare(call, call))
        yield Row("`/v1/grant`", "a bare GET", *compare(read, read))


@benchmark("teams", 10, 100, 1000)
def http_aggregator(teams):
    """The baseline sends the same answer ready-made, so the ratio says how much it costs to make one."""
    with pool.quota(teams) as service, bare() as server:
        for path in "/metrics", "/status.json":
            status, text = service.get(path)
            assert status == 200
            get(f"http://{server.http}{path}", data=text.encode())
            sides = ((service.http, service.process.pid), (server.http, server.pid))
            reads = (repeated(partial(get, f"http://{address}{path}"), 5, pid) for address, pid in sides)
            yield Row(f"`{path}`", "the same text, ready-made", *in_turns(*reads))


@benchmark("callers", *CALLERS)
def grpc_agent(callers):
    acquire, stubs = pb.AcquireRequest(amounts={"tokens": 400}, timeout_seconds=30, caller="c"), {}

    async def call(channel):
        stub = stubs.get(channel) or stubs.setdefault(channel, AgentServiceStub(channel))
        permit = (await stub.Acquire(acquire)).permit
        await stub.Settle(pb.SettleRequest(permit=permit, amounts={"tokens": 300}))

    with _beside_bare(callers, _channel) as compare:
        yield Row("`Acquire` and `Settle`", "two bare unary calls", *compare(call, _echo(acquire, 2)))


@benchmark("callers", *CALLERS)
def envoy_agent(callers):
    descriptor = envoy_pb2.Descriptor(entries=[envoy_pb2.Entry(key="resource", value="tokens")])
    request = envoy_pb2.RateLimitRequest(domain="p", descriptors=[descriptor], hits_addend=400)

    async def call(channel):
        answer = await channel.unary_unary(f"/{ENVOY}/ShouldRateLimit")(
            request.SerializeToString(), timeout=60
        )
        assert envoy_pb2.RateLimitResponse.FromString(answer).overall_code == envoy_pb2.OK

    with _beside_bare(callers, _channel) as compare:
        yield Row("`ShouldRateLimit`", "a bare unary call", *compare(call, _echo(request)))


def _proxied(name, kilobytes):
    with proxies.running() as targets:
        sides = {each: targets[each] for each in (name, "bare")}
        works = {"a call": f"{kilobytes} kB"} | (
            {"a stream of 200 events": "200 events"} if kilobytes == 1 else {}
        )
        for title, work in works.items():
            seconds = proxies.cpu_for_a_call(sides, work, rounds=2)
            usages = (Usage(seconds[each], peak(*target.pids)) for each, target in sides.items())
            yield Row(title, "a bare aiohttp proxy", *usages)


@benchmark("kB", 1, 40, 400)
def proxy_call(kilobytes):
    return _proxied("own proxy", kilobytes)


@benchmark("kB", 1, 40, 400)
def gateway_call(kilobytes):
    return _proxied("gateway", kilobytes)
