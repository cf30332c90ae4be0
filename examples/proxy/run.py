"""Three teams share a mock vendor's rate limit. It needs no key, and runs until Ctrl-C.

It starts the vendor, an aggregator and each team's proxy. `search` and `batch` then call as fast as they
can, and `support` calls about once a second.
"""

import argparse
import asyncio
import contextlib
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import aiohttp

HERE = Path(__file__).parent
LDP_AIMD = [sys.executable, "-m", "ldp_aimd_services"]
VENDOR = "http://127.0.0.1:7080"
# Each team's port, its number of callers, and how long a caller rests between calls.
TEAMS = {"search": (7073, 20, 0.0), "batch": (7074, 40, 0.0), "support": (7075, 1, 0.8)}
CALL = {
    "model": "gpt-4o",
    "max_tokens": 500,
    "messages": [{"role": "user", "content": "Why is the sky blue?"}],
}
REPORT_SECONDS = 5


async def keep_calling(http: aiohttp.ClientSession, base_url: str, rest: float, counts: Counter) -> None:
    while True:
        began = time.monotonic()
        async with http.post(f"{base_url}/chat/completions", json=CALL) as answer:
            await answer.read()
        if answer.ok:
            counts.update(served=1, seconds=time.monotonic() - began)
        else:
            counts.update(refused=1)
        await asyncio.sleep(rest if answer.ok else 1)


async def start(stack: contextlib.ExitStack, http: aiohttp.ClientSession, command: list, url: str) -> None:
    """Run a service until `stack` is closed, and wait until it answers at `url`."""
    # It gets a process group of its own, so that Ctrl-C reaches only this program, which stops it in order.
    process = stack.enter_context(subprocess.Popen(command, process_group=0))
    stack.callback(process.terminate)
    while process.poll() is None:
        await asyncio.sleep(0.2)
        with contextlib.suppress(aiohttp.ClientError):
            async with http.get(url) as answer:
                if answer.status != 503:
                    return
    sys.exit("A service could not start. Its message is above.")


async def start_pool(stack: contextlib.ExitStack, http: aiohttp.ClientSession) -> None:
    store, quiet = (
        Path(stack.enter_context(tempfile.TemporaryDirectory())) / "usage.db",
        ["--log-level", "warning"],
    )
    aggregator = [*LDP_AIMD, "serve", HERE / "pools.toml", "--store", store, *quiet]
    ports = ["--listen", "127.0.0.1:7070", "--http", "127.0.0.1:7071"]
    await start(stack, http, [*aggregator, *ports], "http://127.0.0.1:7071/readyz")
    for team, (port, _, _) in TEAMS.items():
        ports = ["--listen", "127.0.0.1:0", "--http", f"127.0.0.1:{port}"]
        proxy = [*LDP_AIMD, "agent", HERE / f"{team}.toml", *ports, *quiet]
        await start(stack, http, proxy, f"http://127.0.0.1:{port}/readyz")
    print("The status page is at http://127.0.0.1:7071", flush=True)


async def call_and_report(http: aiohttp.ClientSession, direct: bool, seconds: float) -> None:
    counts, tasks, began = {team: Counter() for team in TEAMS}, [], time.monotonic()
    async with asyncio.TaskGroup() as group:
        for team, (port, callers, rest) in TEAMS.items():
            url = f"{VENDOR}/v1" if direct else f"http://127.0.0.1:{port}/proxy/openai/v1"
            tasks += [group.create_task(keep_calling(http, url, rest, counts[team])) for _ in range(callers)]
        while time.monotonic() - began < seconds:
            await asyncio.sleep(REPORT_SECONDS)
            print(f"\nAfter {time.monotonic() - began:.0f} s:")
            for team, count in counts.items():
                each = f", {count['seconds'] / count['served']:.1f} s each" if count["served"] else ""
                print(f"  {team:8}{count['served']:4} served, {count['refused']:4} refused{each}", flush=True)
                count.clear()
        for task in tasks:
            task.cancel()


async def main(stack: contextlib.ExitStack, direct: bool, seconds: float) -> None:
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, asyncio.current_task().cancel)
    async with aiohttp.ClientSession() as http:
        await start(stack, http, [sys.executable, HERE / "vendor.py"], VENDOR)
        if not direct:
            await start_pool(stack, http)
        await call_and_report(http, direct, seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--direct", action="store_true", help="call the vendor without the proxies")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="stop after this long")
    options = parser.parse_args()
    with contextlib.ExitStack() as services, contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(main(services, options.direct, options.seconds))
