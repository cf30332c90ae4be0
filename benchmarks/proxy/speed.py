"""The processor time of a call through the gateway and through a team's own proxy, beside other proxies.

They take turns in each round, and every figure is a median over the rounds. Ours charge each call to two
pools, the model's rate and a monthly budget, and log it. Their time includes the aggregator's.
"""

import asyncio
import contextlib
import json
import resource
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from types import SimpleNamespace
from typing import NamedTuple

from benchmarks.speed.rows import peak, processor_time
from tests.support.gateway import Gateway, gateway_file
from tests.support.llm import Proxy, aggregator, buckets, budget
from tests.support.services import free_address, get, until

ROUNDS, CALLERS, LONE_CALLS = 5, 32, 30
POOLS = {"p": buckets(tokens=1e11, requests=1e6), "spend": budget(1e9)}
ROUTES = '{ "*" = ["p", "spend"] }'
_TEXT = 'Why is the sky “blue”? Air scatters short waves the most.\nSee "Rayleigh". '


def _conversation(turns, size):
    text = _TEXT * (size // turns // len(json.dumps(_TEXT, ensure_ascii=False).encode()))
    return [{"role": ("user", "assistant")[turn % 2], "content": f"{turn} {text}"} for turn in range(turns)]


# The calls that each caller makes in a round, and the fields of each.
WORK = {
    "1 kB": (25, {"messages": _conversation(1, 1000)}),
    "40 kB": (10, {"messages": _conversation(21, 40_000)}),
    "400 kB": (5, {"messages": _conversation(201, 400_000)}),
    "200 events": (1, {"messages": _conversation(1, 1000), "stream": True, "events": 200}),
}


class Target(NamedTuple):
    address: str
    pids: tuple[int, ...]
    prefix: str = ""
    headers: str = ""

    def request(self, **fields):
        fields = {"model": "gpt-4o", "max_tokens": 4096} | WORK["1 kB"][1] | fields
        body = json.dumps(fields, ensure_ascii=False).encode()
        return (
            f"POST {self.prefix}/v1/chat/completions HTTP/1.1\r\nHost: {self.address}\r\n{self.headers}"
            "Authorization: Bearer search-token\r\nContent-Type: application/json\r\n"
            f"Content-Length: {len(body)}\r\n\r\n"
        ).encode() + body


async def _call(connection, request):
    """Return the seconds to the first byte of the body. A client library would cost more than the proxies."""
    (reader, writer), began = connection, time.perf_counter()
    writer.write(request)
    head = (await reader.readuntil(b"\r\n\r\n")).lower()
    assert head.startswith(b"http/1.1 200"), head
    if b"content-length:" in head:
        await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
        return time.perf_counter() - began
    await reader.readline()
    first = time.perf_counter() - began
    await reader.readuntil(b"\r\n0\r\n\r\n")
    return first


@contextlib.asynccontextmanager
async def _connected(target):
    connection = await asyncio.open_connection(*target.address.split(":"))
    with contextlib.closing(connection[1]):
        yield connection


async def _cpu_for_a_call(target, work):
    async def keep_calling():
        async with _connected(target) as connection:
            for _ in range(calls):
                await _call(connection, request)

    calls, fields = WORK[work]
    request, before = target.request(**fields), processor_time(*target.pids)
    await asyncio.gather(*(keep_calling() for _ in range(CALLERS)))
    return (processor_time(*target.pids) - before) / (CALLERS * calls)


async def _latency(target):
    async with _connected(target) as connection:
        return median([await _call(connection, target.request()) for _ in range(LONE_CALLS)])


def cpu_for_a_call(targets, work, rounds=ROUNDS):
    """Return the processor seconds that each of these targets takes for a call. A first round warms up."""
    rows = [
        [asyncio.run(_cpu_for_a_call(each, work)) for each in targets.values()] for _ in range(rounds + 1)
    ]
    return dict(zip(targets, map(median, zip(*rows[1:], strict=True)), strict=True))


def compare(portkey, works=WORK, rounds=ROUNDS):
    with running(portkey) as targets:
        direct = asyncio.run(_latency(targets.pop("vendor")))
        for work in works:
            # Portkey's streams fail under Node 20.
            able = {name: each for name, each in targets.items() if (name, work) != ("Portkey", "200 events")}
            for name, seconds in (cpu := cpu_for_a_call(able, work, rounds)).items():
                line = f"{work:11}{name:10}{seconds * 1e3:6.2f} ms, {seconds / cpu['bare']:4.2f} times bare's"
                if "Portkey" in cpu:
                    line += f"; {cpu['Portkey'] / seconds:.2f} times Portkey's calls for a core"
                print(line, flush=True)
        for name, target in targets.items():
            added = asyncio.run(_latency(target)) - direct
            print(f"{name:10} adds {added * 1e3:.2f} ms to a lone call; peak {peak(*target.pids):.0f} MB")


def open_streams(count):
    async def stream(target, number):
        await asyncio.sleep(5 * number / count)
        async with _connected(target) as connection:
            await _call(connection, target.request(stream=True, seconds=20))

    async def streams(target):
        all_streams = asyncio.gather(*(stream(target, number) for number in range(count)))
        all_open = f"ldp_aimd_proxy_running_calls {count}.0"
        await asyncio.to_thread(
            until, lambda: all_open in get(f"http://{target.address}/metrics")[1], pause=0.5
        )
        await all_streams

    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with running() as targets:
        asyncio.run(streams(ours := targets["gateway"]))
        print(f"{count:,} open streams: {peak(*ours.pids):.0f} MB at the peak")


def is_cut_off():
    return [name for _, name in socket.if_nameindex()] == ["lo"]


@contextlib.contextmanager
def running(portkey=None):
    """Yield the targets by name. `portkey` is a folder in which npm has installed @portkey-ai/gateway."""

    def start(address, *command, **options):
        process = stack.enter_context(subprocess.Popen(command, **options))
        stack.callback(process.kill)
        until(lambda: get(f"http://{address}/")[0], pause=0.2)
        return Target(address, (process.pid,))

    assert not portkey or is_cut_off(), "Portkey listens on every address, so it needs a network of its own"
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        vendor, bare = free_address(), free_address()
        server = [sys.executable, "-m", "benchmarks.proxy.servers"]
        targets = {"vendor": start(vendor, *server, vendor), "bare": start(bare, *server, bare, vendor)}
        file = gateway_file(folder, SimpleNamespace(address=vendor), POOLS, ROUTES, rule="openai")
        gateway = stack.enter_context(Gateway(file))
        targets["gateway"] = Target(gateway.http, (gateway.process.pid,), "/proxy/v")
        serving = stack.enter_context(aggregator(folder, **POOLS))
        proxy = stack.enter_context(Proxy(serving, f"http://{vendor}", "openai", ROUTES))
        targets["own proxy"] = Target(proxy.http, (proxy.process.pid, serving.process.pid), "/proxy/v")
        if portkey:
            program = Path(portkey, "node_modules/@portkey-ai/gateway/build/start-server.js")
            flags = "--headless", f"--port={(address := free_address()).rpartition(':')[2]}"
            headers = f"x-portkey-provider: openai\r\nx-portkey-custom-host: http://{vendor}/v1\r\n"
            started = start(address, "node", program, *flags, stdout=subprocess.DEVNULL)
            targets["Portkey"] = started._replace(headers=headers)
        yield targets
