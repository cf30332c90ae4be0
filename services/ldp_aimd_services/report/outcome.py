"""Prints a run's result, as one JSON object or as tables."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.simulation.run import Result
from ldp_aimd_services.report import tables

_MOST_ROWS, _MOST_PRICES = 40, 6
_WIDEST = 400  # a file or a pipe has no edge at which to fold a table


def print_json(result: Result) -> None:
    """Prints `result.to_dict()` in pieces, so that a million agents need little memory."""
    sys.stdout.write(json.dumps(result.summary)[:-1] + ', "agents": {')
    agents, comma = result.agents(), ""
    while batch := dict(islice(agents, 1000)):
        sys.stdout.write(comma + json.dumps(batch)[1:-1])
        comma = ", "
    sys.stdout.write("}}\n")


def print_tables(result: Result, params: PoolParams, bits_from: str) -> None:
    """`bits_from` says how the broadcast bits were counted."""
    console, summary = Console(highlight=False, markup=False, emoji=False), result.summary
    if not console.is_terminal:
        console.width = _WIDEST
    if params.kind == "quota":
        teams = summary.get("teams")
        # Where each team is one agent of its own name, a second table would only repeat the first.
        if list(agents := dict(result.agents())) != list(teams or ()):
            _print(console, _calls_table("agent", agents))
        if teams:
            _print(console, _calls_table("team", teams))
        use = ", ".join(f"{part:.1%} of {key}" for key, part in summary["in_use"].items())
        lines = {"in use": f"{use}, over {summary['seconds']:,.1f} s"}
        if peaks := summary.get("peak_in_flight"):
            most = (f"{peak:,g} {key}" for key, peak in peaks.items())
            lines["in flight"] = f"at most {', '.join(most)} at once; the table has the mean"
        if spent := sum(agent["exhausted"] for agent in agents.values()):
            lines["exhausted"] = f"{spent:,} of the refused calls met a limit that was spent"
    else:
        # Only the paper's rule acts on the average of all grants so far.
        keys = ["grant", "optimum", *(["average"] if params.rule == "paper" else [])]
        for resource in params.resources:
            console.print(_shares_table(result, resource, keys))
        lines = _costs(summary)
    steps, m = summary["steps"], len(params.resources)
    if not summary.get("teams"):  # with teams there are no steps
        lines["bits"] = f"{summary['broadcast_bits']:,} {bits_from}; m x K = {m} x {steps:,} = {m * steps:,}"
    for label, line in lines.items():
        console.print(f"  {label:<10} {line}", soft_wrap=True)


def _print(console: Console, table: Table) -> None:
    """Narrows the gaps between columns if that saves the numbers from being folded."""
    if console.measure(table, options=console.options.update_width(_WIDEST)).maximum > console.width:
        table.padding = (0, 0, 0, 0)
    console.print(table)


def _costs(summary: dict[str, Any]) -> dict[str, str]:
    total, best = ("-" if (c := summary[k]) is None else f"{c:z,.8g}" for k in ("total_cost", "optimal_cost"))
    lines, gap = {"total cost": f"{total}; the optimum's is {best}"}, summary["cost_gap"]
    if left := ", ".join(f"{amount:,.8g} of {key}" for key, amount in summary["unserved"].items() if amount):
        lines["unserved"] = f"{left} can't be served: the maximums add up to less. The gap is of the rest."
    elif summary["price"] and summary["optimal_price"]:
        lines["price"] = "; ".join(
            f"{name} {price:z,.5g} (optimum {summary['optimal_price'][name]:z,.5g})"
            for name, price in islice(summary["price"].items(), _MOST_PRICES)
        )
    if off := summary["switched_off"]:
        lines["off"] = (
            f"{off:,} switched off, as not all minimums fit. The optimum is that of the agents that are on; "
            "priority says which those are."
        )
    return lines | {
        "cost gap": "undefined: the optimal cost is 0" if gap is None else f"{gap:z.3%} above the optimum",
        "misplaced": f"{summary['misplaced']:.3%} of the capacity",
        # Rounded down, so that a use just short of the capacity does not read as all of it.
        "peak use": f"{math.floor(max(summary['peak_use'].values()) * 1e5) / 1e5:.3%} of the capacity",
    }


def _shares_table(result: Result, resource: str, keys: Sequence[str]) -> Table:
    def cells(agent: dict[str, Any]) -> list[str]:
        spent = "-" if agent["epsilon_spent"] is None else f"{agent['epsilon_spent']:.4g}"
        return [*(_number(agent[key][resource]) for key in keys), spent]

    users = ((name, cells(agent)) for name, agent in result.agents() if resource in agent["grant"])
    totals = result.totals[resource]
    table = _table(["agent", *keys, "epsilon spent"], users, int(totals["agents"]))
    table.title = Text(f"  {resource}: capacity {result.summary['capacity'][resource]:,.12g}")
    table.add_row("(sum)", *(_number(totals[key]) for key in keys), style="bold")
    return table


def _calls_table(what: str, figures: dict[str, Any]) -> Table:
    def cells(own: dict[str, Any]) -> list[str]:
        waits = own["wait_seconds"]
        amounts = (own["grant" if key in own.get("peak_in_flight", ()) else "used"][key] for key in resources)
        return [
            *("-" if own[key] is None else f"{own[key]:,}" for key in counts),
            *(f"{waits[key]:,.2f} s" if waits else "-" for key in ("mean", "p99")),
            *(f"{amount:,.0f}" if amount >= 100 else f"{amount:.3g}" for amount in amounts),
        ]

    counts, resources = (
        ("served", "refused", "waiting"),
        [*next(iter(figures.values()), {"used": ()})["used"]],
    )
    rows = ((name, cells(own)) for name, own in figures.items())
    return _table([what, *counts, "mean wait", "p99 wait", *resources], rows, len(figures))


def _table(headings: Sequence[str], rows: Iterable[tuple[str, list[str]]], count: int) -> Table:
    shown = [[name, *cells] for name, cells in islice(rows, _MOST_ROWS)]
    return tables.table(headings, shown + [[f"({count - _MOST_ROWS:,} more)"]] * (count > _MOST_ROWS))


def _number(value: float) -> str:
    return f"{value:,.1f}" if 1000 <= abs(value) < 1e12 else f"{value:#.5g}" if value else "0"
