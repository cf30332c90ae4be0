"""What the status tests put into a pool, and how they read it."""

import json
import subprocess
import sys

from ldp_aimd import Agent


def agent(service, name):
    return Agent(service.address, pool="p", name=name, cost="(80 - x)^2", privacy="none")


def doomed_agent(service):
    """In a process of its own, to be killed. It ends by itself if the test does."""
    program = (
        "import sys, ldp_aimd\n"
        "with ldp_aimd.Agent(sys.argv[1], pool='p', name='doomed', cost='(80 - x)^2', privacy='none'):\n"
        "    sys.stdin.read()"
    )
    return subprocess.Popen([sys.executable, "-c", program, service.address], stdin=subprocess.PIPE)


def status(service):
    return json.loads(service.get("/status.json")[1])


def pool(service):
    return status(service)["pools"]["p"]


def many_pools(folder):
    """`wide` has the most resources that a pool may have, and 40 more have the longest names."""
    file = folder / "pools.toml"
    wide = "".join(f"resources.r{i} = {{ capacity = {i + 1} }}\n" for i in range(1024))
    small = "".join(
        f'[pools.{f"small{i}_":w<128}]\nkind = "load"\nresources.{"x" * 128} = {{ capacity = 1e18 }}\n'
        for i in range(40)
    )
    file.write_text(f'[pools.wide]\nkind = "supply"\n{wide}{small}')
    return file
