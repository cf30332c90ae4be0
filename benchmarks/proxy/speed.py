"""Calls a second, time added and memory, beside a bare aiohttp proxy and LiteLLM's proxy.

Each proxy is one process. They take turns in each round, and every figure is a median over the rounds.
Our proxy charges each call to two pools: the model's rate, and dollars.
"""

import asyncio
import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import NamedTuple

from tests.support.llm import Proxy, aggregator
from tests.support.services import free_address, get, until

ROUNDS, CALLERS, SECONDS, LONE_CALLS = 5, 32, 1.5, 30
RATE = "resources = { tokens = { capacity = 1e9, burst = 1e9 }, requests = { capacity = 1e6, burst = 1e6 } }"


class Target(NamedTuple):
    address: str
    pid: int
    prefix: str = ""

    def request(self, **fields):
        messages = [{"role": "user", "content": "word " * 200}]
        body = json.dumps({"model": "gpt-4o", "messages": messages, "max_tokens": 4096} | fields)
        return (
            f"POST {self.prefix}/v1/chat/completions HTTP/1.1\r\nHost: {self.address}\r\n"
            f"Authorization: Bearer sk-key\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
            f"\r\n\r\n{body}"
        ).encode()

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_megabytes(self):
        return int(Path(f"/proc/{self.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000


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


async def _throughput(target):
    async def keep_calling():
        async with _connected(target) as connection:
            while time.monotonic() < began + SECONDS:
                times.append(await _call(connection, request))

    request, times, began, cpu = target.request(), [], time.monotonic(), target.cpu_seconds()
    await asyncio.gather(*(keep_calling() for _ in range(CALLERS)))
    return len(times) / (time.monotonic() - began), (target.cpu_seconds() - cpu) / len(times)


async def _latency(target, **fields):
    async with _connected(target) as connection:
        return median([await _call(connection, target.request(**fields)) for _ in range(LONE_CALLS)])


def compare(litellm):
    with _targets(litellm) as targets:
        rounds = defaultdict(list)
        for _ in range(ROUNDS + 1):
            for name, target in targets.items():
                lone = (asyncio.run(_latency(target, stream=stream)) for stream in (False, True))
                rounds[name].append((*asyncio.run(_throughput(target)), *lone))
        figures = {
            name: [median(each) for each in zip(*rows[1:], strict=True)] for name, rows in rounds.items()
        }
        *_, direct, direct_first = figures.pop("vendor")
        for name, (rate, cpu, call, first) in figures.items():
            print(
                f"{name:9}{rate:7,.0f} calls a second, {cpu * 1e3:6.2f} ms of CPU each; adds "
                f"{(call - direct) * 1e3:.2f} ms to a call and {(first - direct_first) * 1e3:.2f} ms to a "
                f"first byte; {targets[name].peak_megabytes():.0f} MB"
            )


def open_streams(count):
    async def stream(target, number):
        await asyncio.sleep(5 * number / count)
        async with _connected(target) as connection:
            await _call(connection, target.request(stream=True, seconds=20))

    async def streams(target):
        running = asyncio.gather(*(stream(target, number) for number in range(count)))
        all_open = f"ldp_aimd_proxy_running_calls {count}.0"
        await asyncio.to_thread(
            until, lambda: all_open in get(f"http://{target.address}/metrics")[1], pause=0.5
        )
        await running

    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with _targets(None) as targets:
        asyncio.run(streams(ours := targets["ldp-aimd"]))
        print(f"{count:,} open streams: {ours.peak_megabytes():.0f} MB at the peak")


@contextlib.contextmanager
def _targets(litellm):
    def start(address, *command, **options):
        process = stack.enter_context(subprocess.Popen(command, **options))
        stack.callback(process.kill)
        until(lambda: get(f"http://{address}/health/liveliness")[0], timeout=150, pause=0.2)
        return Target(address, process.pid)

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        vendor, bare, server = (
            free_address(),
            free_address(),
            [sys.executable, "-m", "benchmarks.proxy.servers"],
        )
        targets = {"vendor": start(vendor, *server, vendor), "bare": start(bare, *server, bare, vendor)}
        serving = stack.enter_context(
            aggregator(folder, p=RATE, spend="resources.usd = { capacity = 1e6, burst = 1e6 }")
        )
        proxy = stack.enter_context(Proxy(serving, f"http://{vendor}", "openai", '{ "*" = ["p", "spend"] }'))
        targets["ldp-aimd"] = Target(proxy.http, proxy.process.pid, "/proxy/v")
        if litellm:
            model = {"model": "openai/gpt-4o", "api_base": f"http://{vendor}/v1", "api_key": "sk-key"}
            config = {"model_list": [{"model_name": "gpt-4o", "litellm_params": model}]}
            (folder / "litellm.yaml").write_text(json.dumps(config))
            host, port = (address := free_address()).split(":")
            flags = ["--config", folder / "litellm.yaml", "--host", host, "--port", port]
            environment = os.environ | {
                "LITELLM_LOCAL_MODEL_COST_MAP": "True",
                "LITELLM_MASTER_KEY": "sk-key",
            }
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            targets["LiteLLM"] = start(address, litellm, *flags, env=environment, **quiet)
        yield targets
