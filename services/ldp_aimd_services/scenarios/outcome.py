"""How a run ended, as one JSON object or as a table."""

import json
import math
from collections.abc import Sequence
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from ldp_aimd_core.run import Run

_MOST_ROWS = 40

Outcome = dict[str, Any]


def outcome(run: Run, broadcast_bits: int, events: Sequence[int]) -> Outcome:
    terms, specs = run.pool.terms, run.specs
    score = run.score() if specs else None

    def by_resource(values: Sequence[float]) -> dict[str, float]:
        return dict(zip(terms.resources, values, strict=True))

    rows = zip(
        run.grant.tolist(),
        run.average.tolist(),
        score.optimum.tolist() if score else [],
        run.epsilon_spent.tolist(),
        strict=True,
    )
    agents = {}
    for spec in specs:
        used = [(column, name) for column, name in enumerate(terms.resources) if name in spec.cost.resources]
        for name, (*shares, spent) in zip(spec.names, rows, strict=False):
            grant, average, optimum = ({resource: row[column] for column, resource in used} for row in shares)
            agents[name] = {
                "grant": grant,
                "average": average,
                "optimum": optimum,
                "epsilon_spent": _finite(spent),
            }
    return {
        "steps": run.pool.steps,
        "broadcast_bits": broadcast_bits,
        "capacity": by_resource(terms.capacity),
        "capacity_events": by_resource(events),
        "peak_use": by_resource(run.peak_use),
        "cost_gap": score and _finite(score.cost_gap),
        "misplaced": score and score.misplaced,
        "agents": agents,
    }


def show(result: Outcome, as_json: bool, bits_from: str) -> None:
    if as_json:
        click.echo(json.dumps(result, allow_nan=False))
        return
    console = Console(highlight=False, markup=False, emoji=False)
    for resource, capacity in result["capacity"].items():
        console.print(_table(result["agents"], resource, capacity))
    steps, resources, gap = result["steps"], len(result["capacity"]), result["cost_gap"]
    lines = {
        "cost gap": "none to give" if gap is None else f"{gap:.3%} above the optimal cost",
        "misplaced": f"{result['misplaced'] or 0:.3%} of the capacity",
        # Rounded down, so that a use just short of the capacity does not read as all of it.
        "peak use": f"{math.floor(max(result['peak_use'].values()) * 1e5) / 1e5:.3%} of the capacity",
        "bits": f"{result['broadcast_bits']:,} {bits_from}; m x K = {resources} x {steps:,} = {resources * steps:,}",
    }
    for label, line in lines.items():
        console.print(f"  {label:<10} {line}", soft_wrap=True)


def _table(agents: dict[str, Any], resource: str, capacity: float) -> Table:
    users = {name: agent for name, agent in agents.items() if resource in agent["grant"]}
    headings = ("grant", "optimum", "average", "epsilon spent")
    table = Table(
        Column("agent", overflow="fold"),
        *(Column(heading, justify="right") for heading in headings),
        title=Text(f"  {resource}: capacity {_number(capacity)}"),
        title_justify="left",
        box=box.SIMPLE_HEAD,
    )
    keys = ("grant", "optimum", "average")
    for name, agent in list(users.items())[:_MOST_ROWS]:
        spent = "-" if agent["epsilon_spent"] is None else f"{agent['epsilon_spent']:.4g}"
        table.add_row(Text(name), *(_number(agent[key][resource]) for key in keys), spent)
    if len(users) > _MOST_ROWS:
        table.add_row(f"({len(users) - _MOST_ROWS:,} more)")
    sums = (math.fsum(agent[key][resource] for agent in users.values()) for key in keys)
    table.add_row("(sum)", *map(_number, sums), style="bold")
    return table


def _number(value: float) -> str:
    return f"{value:,.1f}" if 1000 <= value < 1e12 else f"{value:#.5g}" if value else "0"


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
