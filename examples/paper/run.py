"""Runs the paper's system: an aggregator and six private agents, each in a process of its own.

All that it prints of the run is scraped from their metrics. It goes on until Ctrl-C.
"""

import argparse
import contextlib
import math
import re
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
import urllib.request
from collections.abc import Callable
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from ldp_aimd.simulation import simulate

HERE = Path(__file__).parent
AGENTS, RESOURCES = ["a1", "a2", "a3", "a4", "a5", "a6"], ["r1", "r2"]
# The agents' files have the paper's Gaussian noise. This is its other setting.
LAPLACE = '{ scope = "event", mechanism = "laplace", epsilon = 0.1, sensitivity = { r1 = 5.9, r2 = 6.34 } }'
REPORT_SECONDS = 5
Metrics = Callable[..., float]


def scrape(port: int) -> Metrics:
    """Return a function that adds up the samples with a given name and labels."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=30) as answer:
        families = text_string_to_metric_families(answer.read().decode())
    samples = [sample for family in families for sample in family.samples]

    def metric(name: str, **labels: str) -> float:
        named = (each for each in samples if each.name == f"ldp_aimd_{name}")
        return sum(each.value for each in named if labels.items() <= each.labels.items())

    return metric


def start(stack: contextlib.ExitStack, *arguments: object) -> subprocess.Popen[bytes]:
    """Run a service until `stack` is closed."""
    command = [sys.executable, "-m", "ldp_aimd_services", *map(str, arguments), "--log-level", "error"]
    # It gets a process group of its own, so that Ctrl-C reaches only this program, which stops it in order.
    process = stack.enter_context(subprocess.Popen(command, process_group=0))
    stack.callback(process.terminate)
    return process


def await_metrics(port: int, process: subprocess.Popen[bytes]) -> None:
    while True:
        time.sleep(0.2)
        if process.poll() is not None:
            sys.exit("A service could not start. Its message is above.")
        with contextlib.suppress(OSError):
            scrape(port)
            return


def start_pool(stack: contextlib.ExitStack, noise: str, port: int) -> dict[str, int]:
    """Start the agents and then the aggregator, and return the port of each agent's metrics."""
    folder, aggregator = Path(stack.enter_context(tempfile.TemporaryDirectory())), f"127.0.0.1:{port}"
    for file in HERE.glob("*.toml"):
        text = file.read_text()
        if noise == "laplace":
            text = re.sub(r"(?m)^privacy = .*", f"privacy = {LAPLACE}", text)
        (folder / file.name).write_text(text)
    ports, processes = {name: port + 2 + number for number, name in enumerate(AGENTS)}, []
    for name, own in ports.items():
        addresses = "--aggregator", aggregator, "--listen", "127.0.0.1:0", "--http", f"127.0.0.1:{own}"
        processes.append(start(stack, "agent", folder / f"{name}.toml", *addresses))
    for own, process in zip(ports.values(), processes, strict=True):
        await_metrics(own, process)
    addresses = "--listen", aggregator, "--http", f"127.0.0.1:{port + 1}"
    await_metrics(port + 1, start(stack, "serve", folder / "pools.toml", *addresses))
    return ports


def optimum() -> dict[str, dict[str, float]]:
    """Return the best shares. Only this program can work them out, because it reads every agent's file."""
    costs = {name: tomllib.loads((HERE / f"{name}.toml").read_text())["cost"] for name in AGENTS}
    resources = tomllib.loads((HERE / "pools.toml").read_text())["pools"]["paper"]["resources"]
    capacities = {name: {"capacity": each["capacity"]} for name, each in resources.items()}
    scenario = {
        "pools": {"paper": {"kind": "load", "resources": capacities}},
        "agents": [{"name": name, "cost": cost, "privacy": "none"} for name, cost in costs.items()],
    }
    return {name: each["optimum"] for name, each in simulate(scenario, steps=1).to_dict()["agents"].items()}


def report(agents: dict[str, Metrics], pool: Metrics, best: dict[str, dict[str, float]]) -> None:
    steps, m, off = pool("steps_total"), len(RESOURCES), 0.0
    print(f"\nAfter {steps:,.0f} steps:")
    print("  agent", *(f"{resource} average (optimum)" for resource in RESOURCES), "epsilon spent", sep="   ")
    for name, metric in agents.items():
        pairs = [(metric("agent_average", resource=each), best[name][each]) for each in RESOURCES]
        off += sum(abs(average - share) for average, share in pairs)
        shares = (f"{average:10.3f} {f'({share:.3f})':>9}" for average, share in pairs)
        print(f"  {name:5}", *shares, f"{metric('agent_epsilon_spent'):13.1f}", sep="   ")
    heard = max(metric("agent_received_bits_total") for metric in agents.values())
    sent = pool("message_bytes_total", direction="sent", kind="answer")
    print(f"  error  the averages are {off / pool('capacity'):.1%} of the capacity from the optimum")
    print(
        f"  bits   {pool('broadcast_bits_total'):,.0f} broadcast, and at most {heard:,.0f} received", end=""
    )
    print(f" by an agent; m x K = {m} x {steps:,.0f} = {m * steps:,.0f}")
    print(f"  bytes  {sent:,.0f} in answers; those bits need {pool('allowed_answer_bytes_total'):,.0f}")
    sys.stdout.flush()


def main(stack: contextlib.ExitStack, noise: str, port: int, steps: float) -> None:
    print(f"Starting six agents with {noise.title()} noise, and an aggregator.", flush=True)
    ports, best, made = start_pool(stack, noise, port), optimum(), 0.0
    print(f"The status page is at http://127.0.0.1:{port + 1}")
    print(f"The metrics are at /metrics on ports {port + 1} to {max(ports.values())}. For the default ports:")
    print(f"  prometheus --config.file {HERE / 'prometheus.yaml'}", flush=True)
    while made < steps:
        time.sleep(REPORT_SECONDS)
        # The agents come first, since the pool goes on while they are scraped.
        agents, pool = {name: scrape(own) for name, own in ports.items()}, scrape(port + 1)
        if made := pool("steps_total"):
            report(agents, pool, best)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", choices=["gaussian", "laplace"], default="gaussian")
    parser.add_argument("--steps", type=int, default=math.inf, help="stop once the pool has made so many")
    parser.add_argument("--port", type=int, default=7070, help="the first of the eight ports that it uses")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.ExitStack() as services, contextlib.suppress(KeyboardInterrupt):
        main(services, options.noise, options.port, options.steps)
