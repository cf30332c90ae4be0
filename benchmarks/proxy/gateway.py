"""Teams behind a gateway: their shares, and what one team's large bodies cost another."""

import contextlib
import gzip
import http.client
import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.proxy.bodies import filled
from benchmarks.speed.rows import peak, processor_time
from tests.support import proxy
from tests.support.gateway import Gateway, gateway_file, key_of
from tests.support.llm import chat_request
from tests.support.llm_vendor import LlmVendor
from tests.support.services import Service, until

# Each team's SDK, its model, by which the vendor tells it from the others, and its due. The weights are
# 3:2:1, and support has a cap.
CALLERS = {
    "search": ("chat", "gpt-4o", 0.5625),
    "support": ("messages", "claude-haiku-4-5", 0.25),
    "batch": ("chat", "gpt-4o-mini", 0.1875),
}
SHARED = 'resources.requests = { capacity = 10, per = "1s", burst = 2 }\nteams.support.max.requests = "25%"'
START = b'{"model": "gpt-4o", "messages": ['
FLOODS = {
    "20 MB of text": lambda: (filled(START + b'{"content": "', b"x", b'"}]}', 20 * 10**6), {}),
    "20 MB of text with an emoji": lambda: (
        filled(START + b'{"content": "', b"x", '\N{GRINNING FACE}"}]}'.encode(), 20 * 10**6),
        {},
    ),
    "12 MB of {} in gzip": lambda: (
        gzip.compress(filled(START, b"{},", b"{}]}", 12 * 10**6)),
        {"Content-Encoding": "gzip"},
    ),
    "1 MB of {}": lambda: (filled(START, b"{},", b"{}]}", 10**6), {}),
    "a form of headers without end": lambda: (
        filled(b"--", b'; name="model"\r\n', size=156_000),
        {"Content-Type": "multipart/form-data"},
    ),
}
BODIES = 200


def shares(replicas, seconds=20.0):
    """Return each team's part of the calls at the vendor. With no replicas, there is one process."""
    with contextlib.ExitStack() as stack:
        vendor = stack.enter_context(LlmVendor(output=lambda: 5))
        file = gateway_file(stack.enter_context(tempfile.TemporaryDirectory()), vendor, {"p": SHARED})
        aggregator = stack.enter_context(Service("serve", file, "--fresh")) if replicas else None
        gateways = [stack.enter_context(Gateway(file, aggregator)) for _ in range(replicas or 1)]
        balancer, programs = stack.enter_context(proxy.Proxy(*(each.http for each in gateways))), []
        for team, (api, model, _) in CALLERS.items():
            settings = {"sdk": "current", "api": api, "model": model, "max_tokens": 5, "system": 0}
            settings |= {"url": f"http://{balancer.address}/proxy/v", "key": f"{team}-token", "callers": 12}
            command = [sys.executable, "-P", Path(__file__).with_name("callers.py"), json.dumps(settings)]
            programs.append(stack.enter_context(subprocess.Popen(command, stdin=-1, stdout=-1, text=True)))
            stack.callback(programs[-1].kill)
        for program in programs:
            assert program.stdout.readline() == "ready\n"
        for program in programs:
            print(file=program.stdin, flush=True)
        until(lambda: len({call.model for call in vendor.calls}) == len(CALLERS))
        time.sleep(5)
        before = len(vendor.calls)
        time.sleep(seconds)
        served = Counter(call.model for call in vendor.calls[before:])
    return {team: served[model] / served.total() for team, (_, model, _) in CALLERS.items()}


def compare_shares():
    for replicas in 0, 3:
        parts = [f"{team} {part:.1%} of {CALLERS[team][2]:.1%}" for team, part in shares(replicas).items()]
        print(f"{replicas or 1} gateway: {', '.join(parts)}", flush=True)


def compare_floods(names):
    """`batch` is past its cap, so its calls wait for 5 s. `search` makes one small call after another."""
    pool = 'resources.requests = { capacity = 1e6, per = "1s" }\nteams.batch.max.requests = 0.001'
    for name in names:
        with (
            LlmVendor(output=lambda: 5) as vendor,
            tempfile.TemporaryDirectory() as folder,
            Gateway(gateway_file(folder, vendor, {"p": pool}, more='max_wait = "5s"')) as gateway,
        ):
            gateway.call("search"), gateway.call("batch"), gateway.call("batch")
            calm_until = time.monotonic() + 4
            calm = _slow_call(gateway, lambda end=calm_until: time.monotonic() > end)
            answers, flooded = _flood(gateway, name)
            megabytes = peak(gateway.process.pid)
        print(
            f"{name:30} 99th percentile {calm[0]:.0f} ms, then {flooded[0]:.0f} ms (on the gateway's clock, "
            f"{calm[1]:.0f} and {flooded[1]:.0f}); peak {megabytes:.0f} MB; answers {dict(answers)}",
            flush=True,
        )


def _flood(gateway, name):
    """The bodies come from another process, so that sending them does not slow the calls that are timed."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        process.submit(_send, gateway.http, name, 0).result()
        sending = process.submit(_send, gateway.http, name, BODIES)
        slow = _slow_call(gateway, sending.done)
    return sending.result(), slow


def _send(address, name, count):
    body, headers = FLOODS[name]()

    def send(_):
        with contextlib.closing(http.client.HTTPConnection(address)) as connection:
            connection.request("POST", chat_request()[0], body, headers | key_of("batch"))
            return connection.getresponse().status

    with ThreadPoolExecutor(count or 1) as threads:
        return Counter(threads.map(send, range(count)))


def _slow_call(gateway, is_over):
    """Return the 99th percentile of a call's milliseconds, and of the gateway's processor time meanwhile.

    Other work on the machine does not add to the second.
    """
    seconds, clocks = [], (time.monotonic, lambda: processor_time(gateway.process.pid))
    while not (seconds and is_over()):
        began = np.array([clock() for clock in clocks])
        assert gateway.call("search").status == 200
        seconds.append([clock() for clock in clocks] - began)
        time.sleep(0.01)
    return np.percentile(seconds, 99, axis=0) * 1000
