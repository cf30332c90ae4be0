"""Acquires through the agent service, beside a bare grpc.aio unary call."""

import asyncio
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median, quantiles

import grpc

from benchmarks.quota_pools.live import aggregator
from benchmarks.speed import row
from ldp_aimd.v1.agent_pb2 import AcquireRequest, AcquireResponse
from ldp_aimd.v1.agent_pb2_grpc import AgentServiceStub
from tests.support.pools import Pool
from tests.support.services import free_address

CALLERS, CALLS, ROUNDS = 16, 400, 5


async def _load(address: str) -> tuple[float, float]:
    """Calls a second, and their 99th percentile in milliseconds."""
    request, times = AcquireRequest(amounts={"tokens": 400}, timeout_seconds=5, caller="c"), []

    async def call() -> None:
        for _ in range(CALLS):
            began = time.perf_counter()
            assert (await stub.Acquire(request, wait_for_ready=True)).permit
            times.append(time.perf_counter() - began)

    async with grpc.aio.insecure_channel(address) as channel:
        stub, began = AgentServiceStub(channel), time.perf_counter()
        await asyncio.gather(*(call() for _ in range(CALLERS)))
        return len(times) / (time.perf_counter() - began), quantiles(times, n=100)[-1] * 1e3


async def _serve_bare(address: str) -> None:
    async def acquire(*_: object) -> AcquireResponse:
        return AcquireResponse(permit="0" * 24)

    method = grpc.unary_unary_rpc_method_handler(
        acquire, AcquireRequest.FromString, AcquireResponse.SerializeToString
    )
    server = grpc.aio.server(
        handlers=[grpc.method_handlers_generic_handler("ldp_aimd.v1.AgentService", {"Acquire": method})]
    )
    server.add_insecure_port(address)
    await server.start()
    await server.wait_for_termination()


def measure() -> None:
    bare = free_address()
    with (
        tempfile.TemporaryDirectory() as folder,
        aggregator(1e9, 1e9) as pool,
        Pool(pool, "p").sidecar(Path(folder), cost=None, weight=1) as service,
        subprocess.Popen([sys.executable, "-m", __name__, bare]) as process,
    ):
        try:
            rounds = [
                (*asyncio.run(_load(service.address)), *asyncio.run(_load(bare))) for _ in range(ROUNDS)
            ]
        finally:
            process.kill()
    rate, tail, base_rate, base_tail = map(median, zip(*rounds, strict=True))
    row(
        "acquires a second through the agent service; 99th percentile",
        f"{rate:,.0f}; {tail:.1f} ms",
        f"{base_rate:,.0f}; {base_tail:.1f} ms, a bare unary call",
        f"{rate / base_rate:.0%}",
        "70% or more",
    )


if __name__ == "__main__":
    asyncio.run(_serve_bare(sys.argv[1]))
