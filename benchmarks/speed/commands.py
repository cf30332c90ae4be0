"""The command line, beside the plainest programs that do the same jobs."""

import itertools
import random
from functools import partial

from benchmarks.rules.data import table
from benchmarks.speed import pool
from benchmarks.speed.bare import bare
from benchmarks.speed.rows import Row, benchmark, in_turns, python
from ldp_aimd import Agent

ours, plain = partial(python, "-m", "ldp_aimd_services"), partial(python, "-m", "benchmarks.speed.plain")
REPRODUCED_STEPS = 1_725_000  # in all the runs of `reproduce`


@benchmark("agents", 10_000, 100_000, 1_000_000)
def cli_simulate(agents):
    yield _simulated("`simulate` under the paper's rule with noise", agents, "paper", pool.PAPER_NOISE)
    yield _simulated("`simulate` under the adaptive rule", agents, "adaptive", '"none"')


@benchmark("agents", 100, 1000, 10_000)
def cli_private(agents):
    yield _simulated("`simulate` with lifetime budgets", agents, "adaptive", pool.LIFETIME)


def _simulated(work, agents, rule, privacy):
    """The run has 100 steps, its optimum and its table."""
    with pool.written(pool.scenario_text(agents, rule, privacy)) as file:
        made = ours("simulate", file, "--steps", 100)
    return Row(work, "the paper's rule in NumPy", made, plain("paper", agents, 100))


@benchmark("minutes", 6, 60, 600)
def cli_log(minutes):
    """The Azure conversation trace in eight teams, repeated as need be, with its mean as the quota."""
    rows = table("azure_llm_conv.csv")
    calls = [
        (float(row["seconds"]), int(row["context_tokens"]) + int(row["generated_tokens"])) for row in rows
    ]
    length = calls[-1][0]
    rate = sum(tokens for _, tokens in calls) / length
    scenario = (
        '[pools.p]\nkind = "quota"\n'
        f'resources.tokens = {{ capacity = {rate * 60:.0f}, per = "1m", burst = {rate * 10:.0f} }}\n'
        + "".join(f"teams.t{number} = {{ weight = {1 + number % 3} }}\n" for number in range(8))
        + '[agent_defaults]\ncalls = "calls.csv"\n'
    )
    endless = ((turn * length + at, tokens) for turn in itertools.count() for at, tokens in calls)
    with pool.written(scenario) as file:
        with (log := file.with_name("calls.csv")).open("w") as out:
            out.write("seconds,team,tokens\n")
            for place, (at, tokens) in enumerate(itertools.takewhile(lambda c: c[0] < minutes * 60, endless)):
                out.write(f"{at:.3f},t{place % 8},{tokens}\n")
        yield Row(
            "`simulate` on a log",
            "one bucket, with no fairness",
            ours("simulate", file),
            plain("bucket", log, rate),
        )


@benchmark("generators", 200, 2000, 20_000)
def cli_table(generators):
    draw = random.Random(0).uniform
    lines = (
        f"g{n},{draw(0.01, 0.1):.4f},{draw(10, 40):.2f},0,0,{draw(50, 200):.0f}\n" for n in range(generators)
    )
    with pool.written("") as file:
        (file := file.with_suffix(".csv")).write_text("name,c2,c1,c0,min,max\n" + "".join(lines))
        yield Row("`check` on a table", "the module `csv`", ours("check", file), plain("table", file))
        yield Row(
            "`simulate` on it, for 500 steps",
            "the paper's rule in NumPy",
            ours("simulate", file, "--capacity", 60 * generators, "--steps", 500),
            plain("paper", generators, 500),
        )


@benchmark("teams", 10, 100, 1000)
def cli_operator(teams):
    with pool.quota(teams) as service, bare() as server:
        for number in range(teams):
            with Agent(service.address, pool="p", team=f"t{number}") as agent:
                agent.acquire({"tokens": 100, "usd": 0.01}).settle({"tokens": 50, "usd": 0.005})
        token = "--token-file", service.file.with_name(pool.TOKEN)
        status = partial(ours, "status", "--http", service.http, *token)
        usage = partial(ours, "usage", "--aggregator", service.address, *token)
        get, call = partial(plain, "get", f"http://{server.http}"), partial(plain, "call", server.address)
        yield Row("`status`", "one GET", *in_turns(status, get, rounds=1))
        yield Row("`usage`", "one unary call", *in_turns(usage, call, rounds=1))


@benchmark("plan", 1)
def cli_privacy(_):
    plan = partial(ours, "privacy", "--weight", 3, "--weight", 3.75)
    yield Row("`privacy`", "`import numpy`", *in_turns(plan, partial(python, "-c", "import numpy"), rounds=1))


@benchmark("run", 1)
def cli_reproduce(_):
    base = plain("paper", 6, REPRODUCED_STEPS // 10)
    with pool.written("") as file:
        made = ours("reproduce", "--out", file.with_name("figures"))
    yield Row(
        "`reproduce`", "as many steps in NumPy, from a tenth", made, base._replace(seconds=10 * base.seconds)
    )
