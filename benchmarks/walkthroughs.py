"""The waits in the manual's rehearsal, and how the paper's cost ratio varies with the seed."""

import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np

from ldp_aimd.simulation import simulate
from ldp_aimd_services.reproduce.experiment import simulation, with_sigmas
from tests.support.scenarios import EXAMPLES


def rehearsal(log: Path, **batch: object) -> dict:
    scenario = tomllib.loads((EXAMPLES / "rehearsal.toml").read_text())
    scenario["agent_defaults"]["calls"]["file"] = log
    scenario["pools"]["llm"]["teams"]["batch"] |= batch
    return simulate(scenario).to_dict()["teams"]


def seconds_a_call(calls: int = 5000) -> float:
    """Return the processor time of a replayed call that hardly waits."""
    arrivals = np.random.default_rng(0).exponential(1.5, calls).cumsum()
    rows = (f"{at:.3f},{('search', 'support', 'batch')[i % 3]},40,10,2000" for i, at in enumerate(arrivals))
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "calls.csv")
        log.write_text("\n".join(["seconds,team,prompt_tokens,completion_tokens,latency_ms", *rows]))
        started = time.process_time()
        served = sum(team["served"] for team in rehearsal(log).values())
        return (time.process_time() - started) / served


def cost_ratio(seed: int) -> float:
    run = simulation(with_sigmas((70.0, 110.0)), seed)
    run.run(100_000)
    return run.scorer.costs.value(run.average).sum() / run.scorer.optimum.cost


if __name__ == "__main__":
    for label, batch in ("as it is", {}), ("with the cap", {"max": {"calls": 6}}):
        teams = rehearsal(EXAMPLES / "logs/calls.csv", **batch)
        waits = ", ".join(f"{name} {team['wait_seconds']['p99']:.2f} s" for name, team in teams.items())
        print(f"the rehearsal {label}, 99th percentile waits: {waits}")
    print(f"a replayed call that hardly waits: {seconds_a_call() * 1e3:.2f} ms")
    print("cost ratios at sigma 70 and 110, seeds 1 to 7:", *(f"{cost_ratio(i):.3f}" for i in range(1, 8)))
