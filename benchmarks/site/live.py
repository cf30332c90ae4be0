"""Real processes, with a meter that sets the capacity ten times a second."""

import contextlib
import math
import random
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ldp_aimd import Agent, set_capacity
from tests.support.scenarios import EXAMPLES
from tests.support.services import Service, until

_FALLBACK, _VALID_FOR = 40, 2.0


def metered(seconds: float = 40) -> str:
    """The capacity is a slow wave of 25%, with 1% of noise. Settings are the defaults."""
    noise, used = random.Random(0), []
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        (file := Path(folder) / "pools.toml").write_text(
            f'[pools.p]\nkind = "supply"\nresources.x = {{ capacity = 200, fallback = {_FALLBACK} }}'
        )
        site = stack.enter_context(Service("serve", file, "--fresh"))
        agents = [
            stack.enter_context(Agent(site.address, pool="p", name=f"a{n}", weight=1 + n, privacy="none"))
            for n in range(6)
        ]

        def granted() -> float:
            return sum(agent.grant["x"] for agent in agents)

        start, lines = time.monotonic(), len(site.log.splitlines())
        for tick in range(round(10 * seconds)):
            capacity = 100 + 25 * math.sin(tick / 50) + noise.uniform(-1, 1)
            set_capacity(site.address, pool="p", capacity={"x": capacity}, valid_for=_VALID_FOR)
            last = time.monotonic()
            while time.monotonic() < start + (tick + 1) / 10:
                time.sleep(0.01)
                used += [min(granted() / capacity, 1.0)] * (tick >= 50)
        lines = len(site.log.splitlines()) - lines
        until(lambda: granted() <= _FALLBACK, pause=0.001)
        lapse = time.monotonic() - last
        set_capacity(site.address, pool="p", capacity={"x": 100}, valid_for=60)
        until(lambda: granted() > 95)
        site.kill()
        site.start()
        last = time.monotonic()
        until(lambda: granted() <= _FALLBACK, pause=0.001)
        return (
            f"{statistics.fmean(used):.1%} in use, and {lines} log lines; within the fallback {lapse:.2f} s "
            f"after a last setting for {_VALID_FOR:g} s, and {time.monotonic() - last:.2f} s after a restart"
        )


def ocpp_example(reports: str) -> str:
    """The example's own summary, for chargers that report this."""
    command = [sys.executable, EXAMPLES / "ocpp_site/demo.py", "--reports", reports, "--speed", "1"]
    return "; ".join(subprocess.run(command, capture_output=True, text=True).stdout.splitlines()[-3:])
