"""Measure every figure in the manual again, and write each benchmark's output to build/figures/NAME.txt.

Name benchmarks or groups to run only those. The command goes on past a benchmark that fails or misses a
target, and then exits with 1.
"""

import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click

FOLDER = Path("build/figures")

# These compare speeds or need both cores, so each has the machine to itself.
ALONE = {
    "speed": "python -m benchmarks.speed",
    "gateway-flood": "python -m benchmarks.proxy flood",
    "proxy-speed": "python -m benchmarks.proxy speed --portkey build/portkey",
    "kubernetes": "make test-cluster",
}
# These run in real time, one after another.
LIVE = {
    "quotas-live": "python -m benchmarks.quota_pools processes",
    "limiters": "python -m benchmarks.quota",
    "teams-live": "python -m benchmarks.teams shares usage hold",
    "teams-kills": "python -m benchmarks.teams sqlite etcd kubernetes",
    "proxy-rules": "python -m benchmarks.proxy rules",
    "proxy-old-sdk": "python -m benchmarks.proxy rules --case anthropic --sdk 'a year old'",
    "proxy-langchain": "python -m benchmarks.proxy rules --case azure --sdk langchain",
    "proxy-node": "python -m benchmarks.proxy rules --case openai --sdk node",
    "proxy-credit": "python -m benchmarks.proxy credit",
    "proxy-bodies": "python -m benchmarks.proxy bodies",
    "gateway-shares": "python -m benchmarks.proxy shares",
    "proxy-llama": "python -m benchmarks.proxy llama",
    "proxy-streams": "python -m benchmarks.proxy streams",
    "sites-live": "python -m benchmarks.site --only live",
    "sites-ocpp": "python -m benchmarks.site --only ocpp",
    "failover": "python -m benchmarks.failover",
    "memory": "python -m benchmarks.faults_memory",
    "proxy-bill": "python -m pytest -qs tests/services/agent/test_proxy_counting.py -k bill",
    "privacy-timing": "python -m benchmarks.privacy timing --draws 12",
}
# These have a virtual clock, so they use whatever processor time the live ones leave.
SIMULATED = {
    "rules": "python -m benchmarks.rules",
    "privacy": "python -m benchmarks.privacy weights shapes exact budgets quadratics --draws 12",
    "privacy-changes": "python -m benchmarks.privacy changes --draws 12",
    "paper": f"python -m ldp_aimd_services reproduce --out {FOLDER}/paper",
    "walkthroughs": "python -m benchmarks.walkthroughs",
    "sites-week": "python -m benchmarks.site --only week",
    "faults": "python -m benchmarks.faults",
    "quotas": "python -m benchmarks.quota_pools traces crowd light teams distance weights",
    "quotas-random": "python -m benchmarks.quota_pools.differential --draws 100",
    "teams-random": "python -m benchmarks.quota_pools.differential --teams --draws 100",
    "teams": "python -m benchmarks.teams slots crowd",
    "sites-settling": "python -m benchmarks.site --only settling",
    "sites-faults": "python -m benchmarks.site --only faults",
}
GROUPS = {"alone": ALONE, "live": LIVE, "simulated": SIMULATED}
BENCHMARKS = ALONE | LIVE | SIMULATED


def run(name: str) -> bool:
    """Run one benchmark, and return whether it ended well."""
    program, *arguments = shlex.split(BENCHMARKS[name])
    command = [sys.executable, "-u", *arguments] if program == "python" else [program, *arguments]
    nice = ["nice", "-n", "19"] if name in SIMULATED else []
    started = time.monotonic()
    with (FOLDER / f"{name}.txt").open("w") as file:
        print("$", BENCHMARKS[name], file=file, flush=True)
        status = subprocess.call([*nice, *command], stdout=file, stderr=file)
    click.echo(f"{name}: {'FAILED' if status else 'done'} after {(time.monotonic() - started) / 60:.1f} min")
    return status == 0


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice([*GROUPS, *BENCHMARKS]))
def main(names: tuple[str, ...]) -> None:
    if not os.environ.get("LDP_AIMD_DATA"):
        raise click.UsageError("set LDP_AIMD_DATA to the folder of the public data; see docs/development.md")
    FOLDER.mkdir(parents=True, exist_ok=True)
    alone, live, simulated = (
        [name for name in members if not names or name in names or group in names]
        for group, members in GROUPS.items()
    )
    passed = [run(name) for name in alone]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        beside = threads.map(run, simulated)
        passed += [run(name) for name in live]
        passed += beside
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
