"""How quick the queue is, with a real aggregator in a process of its own."""

import asyncio
import contextlib
import itertools
import os
import socket
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import grpc
import limits

from benchmarks.quota_pools.live import aggregator
from benchmarks.rules.data import table
from ldp_aimd import Agent
from ldp_aimd.v1 import queue_pb2 as pb
from ldp_aimd.v1.queue_pb2_grpc import QueueServiceStub
from tests.support.programs import need
from tests.support.services import Service, free_address, until

AMPLE = 1e9
IDLE_PING_SECONDS = 5.0  # twice in the default lease, as the client does in a pool without slots


def idle_wait() -> tuple[float, float]:
    """The median seconds of a call in an idle pool, and of a bare unary call to an asyncio server, in turn.

    The calls hold a slot, so that none is served from a block.
    """
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(
            aggregator(AMPLE, AMPLE, "resources.calls = { capacity = 9, in_flight = true }")
        )
        echo = stack.enter_context(
            subprocess.Popen([sys.executable, "-m", __name__, address := free_address()])
        )
        stack.callback(echo.terminate)
        bare = stack.enter_context(grpc.insecure_channel(address)).unary_unary("/bare/Echo")
        bare(b"", wait_for_ready=True, timeout=30)
        agent = stack.enter_context(Agent(pool.address, pool="p", name="a", weight=1, privacy="none"))
        times = [], []
        for _ in range(500):
            for own, call in zip(
                times, (lambda: agent.acquire({"calls": 1}), lambda: bare(b"call")), strict=True
            ):
                time.sleep(0.002)
                began, outcome = time.perf_counter(), call()
                own.append(time.perf_counter() - began)
                getattr(outcome, "release", tuple)()
    return median(times[0]), median(times[1])


def small_calls() -> tuple[float, float]:
    """One caller's calls a second, and those of `limits` on a local Redis."""
    host, _, port = free_address().partition(":")
    with contextlib.ExitStack() as stack:
        command = [need("redis-server"), "--bind", host, "--port", port, "--save", ""]
        stack.callback(stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL)).terminate)
        until(lambda: _listens(host, int(port)))
        theirs = limits.strategies.FixedWindowRateLimiter(
            limits.storage.RedisStorage(f"redis://{host}:{port}")
        )
        rate = limits.RateLimitItemPerSecond(10**9)
        pool = stack.enter_context(aggregator(AMPLE, AMPLE))
        agent = stack.enter_context(Agent(pool.address, pool="p", name="a", weight=1, privacy="none"))
        ours, base = (
            number / median(timeit.repeat(call, number=number, repeat=5))
            for call, number in (
                (lambda: agent.acquire({"tokens": 1}), 100_000),
                (lambda: theirs.hit(rate, "key"), 5000),
            )
        )
    return ours, base


def calls_for_a_core(
    members: int, callers: int, teams: int = 0, rate: float = AMPLE, seconds: float = 6
) -> float:
    """The calls that the aggregator grants and settles in a second of its processor time.

    Each member has a stream of its own, and asks for every call singly, with no blocks. With `teams`, each
    has a cap on the rate and on a budget, and the members' seats are spread over all of them.
    """
    with aggregator(rate, rate, _teams(teams)) as pool:
        spent, calls = asyncio.run(_load(pool, members, callers, teams, seconds))
    return calls / spent


def idle_load(members: int, teams: int, seconds: float = 10) -> float:
    """The part of a core that the aggregator spends on members that make no call, each on its own stream."""
    with aggregator(AMPLE, AMPLE, _teams(teams)) as pool:
        return asyncio.run(_load(pool, members, 0, teams, seconds))[0] / seconds


def rehearsal() -> float:
    """The seconds of processor time that `simulate` takes for an hour of the steady trace in eight teams."""
    rows = table("azure_llm_conv.csv")
    tokens = [int(row["context_tokens"]) + int(row["generated_tokens"]) for row in rows]
    with tempfile.TemporaryDirectory() as folder:
        lines = (f"{row['seconds']},t{place % 8},{tokens[place]}\n" for place, row in enumerate(rows))
        Path(folder, "calls.csv").write_text("seconds,team,tokens\n" + "".join(lines))
        capacity = round(sum(tokens) / float(rows[-1]["seconds"]) * 60)
        (scenario := Path(folder, "hour.toml")).write_text(
            f'[pools.p]\nkind = "quota"\nresources.tokens = {{ capacity = {capacity}, window = "1m" }}\n'
            + "".join(f"teams.t{number} = {{ weight = {1 + number % 3} }}\n" for number in range(8))
            + '[agent_defaults]\ncalls = "calls.csv"\n'
        )
        before = os.times()
        command = [sys.executable, "-m", "ldp_aimd_services", "simulate", scenario]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return sum(os.times()[2:4]) - sum(before[2:4])


def _teams(count: int) -> str:
    caps = '{ max = { tokens = "50%", usd = 1e9 } }'
    teams = "".join(f"teams.t{number} = {caps}\n" for number in range(count))
    return f'resources.usd = {{ capacity = 1e12, resets = "month" }}\n{teams}' if count else ""


async def _load(pool: Service, members: int, callers: int, teams: int, seconds: float) -> tuple[float, int]:
    """Return the aggregator's processor time and the calls that it granted, after a warm-up."""
    granted, seats = [0], max(teams // members, 1)
    amounts = {"tokens": 1, "usd": 0.01} if teams else {"tokens": 1}

    async def member(number: int) -> None:
        async with grpc.aio.insecure_channel(
            pool.address, [("grpc.use_local_subchannel_pool", 1)]
        ) as channel:
            stream, ids, writing = QueueServiceStub(channel).Queue(), itertools.count(1), asyncio.Lock()
            needs = [[pb.Need(seat=seat, amounts=amounts)] for seat in range(seats)]

            async def send(items: Iterator[pb.MemberItem] | list[pb.MemberItem]) -> None:
                async with writing:
                    await stream.write(pb.QueueRequest(items=items))

            def ask() -> pb.MemberItem:
                return pb.MemberItem(ask=pb.Ask(id=(call := next(ids)), needs=needs[call % seats]))

            async def ping() -> None:
                await asyncio.sleep(IDLE_PING_SECONDS * number / members)
                while True:
                    await send([pb.MemberItem(ping=pb.Ping())])
                    await asyncio.sleep(0.5 if callers else IDLE_PING_SECONDS)

            joins = [
                pb.Join(
                    seat=seat,
                    pool="p",
                    name=f"m{number}.{seat}",
                    team=f"t{(number * seats + seat) % teams}" if teams else "",
                )
                for seat in range(seats)
            ]
            await send(
                [
                    pb.MemberItem(session=f"s{number}"),
                    *(pb.MemberItem(join=each) for each in joins),
                    *(ask() for _ in range(callers)),
                ]
            )
            pinging, sequences = asyncio.create_task(ping()), itertools.count(1)
            try:
                async for response in stream:
                    items = []
                    for call in (item.grant.id for item in response.items if item.HasField("grant")):
                        own = needs[call % seats]
                        items += (
                            pb.MemberItem(
                                settle=pb.Settle(sequence=next(sequences), id=call, reserved=own, used=own)
                            ),
                            ask(),
                        )
                    granted[0] += len(items) // 2
                    if items:
                        await send(items)
            finally:
                pinging.cancel()

    tasks = [asyncio.create_task(member(number)) for number in range(members)]
    await asyncio.sleep(IDLE_PING_SECONDS)
    spent, calls = _processor_time(pool), granted[0]
    await asyncio.sleep(seconds)
    spent, calls = _processor_time(pool) - spent, granted[0] - calls
    assert not any(task.done() for task in tasks), "a member has lost its stream"
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    return spent, calls


def _processor_time(pool: Service) -> float:
    fields = Path(f"/proc/{pool.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _listens(host: str, port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


async def _echo(address: str) -> None:
    async def echo(request: bytes, _: object) -> bytes:
        return request

    server = grpc.aio.server()
    handlers = {"Echo": grpc.unary_unary_rpc_method_handler(echo)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("bare", handlers)])
    server.add_insecure_port(address)
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    asyncio.run(_echo(sys.argv[1]))
