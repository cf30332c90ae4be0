"""Three teams share a mock vendor's rate limit. It needs no key, and runs until Ctrl-C.

It starts the vendor and a gateway. `search` and `batch` then call as fast as they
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
VENDOR, GATEWAY = "http://127.0.0.1:7080", "http://127.0.0.1:7073"
# Each team's number of callers, and how long a caller rests between calls.
TEAMS = {"search": (20, 0.0), "batch": (40, 0.0), "support": (1, 0.8)}
CALL = {
    "model": "gpt-4o",
    "max_tokens": 500,
    "messages": [{"role": "user", "content": "Why is the sky blue?"}],
}
REPORT_SECONDS = 5


async def keep_calling(
    http: aiohttp.ClientSession, base_url: str, team: str, rest: float, counts: Counter
) -> None:
    key = {"Authorization": f"Bearer {(HERE / 'keys' / team).read_text().strip()}"}
    while True:
        began = time.monotonic()
        async with http.post(f"{base_url}/chat/completions", json=CALL, headers=key) as answer:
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


async def start_gateway(stack: contextlib.ExitStack, http: aiohttp.ClientSession) -> None:
    store = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "usage.db"
    options = ["--store", store, "--log-level", "warning"]
    await start(stack, http, [*LDP_AIMD, "gateway", HERE / "gateway.toml", *options], f"{GATEWAY}/readyz")
    print("The status page is at http://127.0.0.1:7071", flush=True)


async def call_and_report(http: aiohttp.ClientSession, direct: bool, seconds: float) -> None:
    counts, tasks, began = {team: Counter() for team in TEAMS}, [], time.monotonic()
    async with asyncio.TaskGroup() as group:
        for team, (callers, rest) in TEAMS.items():
            url = f"{VENDOR}/v1" if direct else f"{GATEWAY}/proxy/openai/v1"
            tasks += [
                group.create_task(keep_calling(http, url, team, rest, counts[team])) for _ in range(callers)
            ]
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
            await start_gateway(stack, http)
        await call_and_report(http, direct, seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--direct", action="store_true", help="call the vendor without the gateway")
    parser.add_argument("--seconds", type=float, default=float("inf"), help="stop after this long")
    options = parser.parse_args()
    with contextlib.ExitStack() as services, contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(main(services, options.direct, options.seconds))
