"""`ldp-aimd usage`: prints the bill."""

import csv
import json
import re
import sys
from typing import Any

import click

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError, printable
from ldp_aimd_services.cli.remote import Remote, remote_options

_COLUMNS = ("period", "pool", "team", "model", "resource", "amount", "kind", "reason")
_PERIOD = re.compile(r"|all|lifetime|[0-9]{4}(-W[0-5][0-9]|-(0[1-9]|1[0-2])(-[0-3][0-9])?)?")

Row = dict[str, Any]


@click.command("usage")
@click.option(
    "--period",
    default="",
    metavar="PERIOD",
    help="Such as 2027, 2027-01, 2027-W04, 2027-01-31 or all.  [default: the present one]",
)
@click.option("--json", "as_json", is_flag=True, help="Print a JSON list.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
@remote_options()
def command(period: str, as_json: bool, as_csv: bool, remote: Remote) -> None:
    """Show what has been spent, by period, team and model."""
    if as_json and as_csv:
        raise InputError("give only one of --json and --csv")
    if not _PERIOD.fullmatch(period):
        raise InputError(f"--period: must be like 2027-01, 2027-W04 or 2027-01-31, not {quoted(period)}")
    lines = remote.operate("GetUsage", period=period).lines
    rows = [{column: getattr(line, column) for column in _COLUMNS} for line in lines]
    if as_json:
        # Only the lines that are shown apart have a kind, and only adjustments a reason.
        usual = {("kind", "metered"), ("reason", "")}
        click.echo(json.dumps([dict(each for each in row.items() if each not in usual) for row in rows]))
    elif as_csv:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerows([_COLUMNS, *(map(_cell, row.values()) for row in rows)])
    else:
        click.echo(_table(rows) if rows else f"Nothing has been spent in {period or 'this period'}.")


def _cell(value: str | float) -> str:
    """A spreadsheet would take a name that starts with one of these signs for a formula."""
    if not isinstance(value, str):
        return f"{value:.9f}".rstrip("0").rstrip(".")
    return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value)


def _table(rows: list[Row]) -> str:
    """Lay out the lines and each budget's total. The library of `status` is too slow for a year's bill."""
    budgets: dict[tuple[str, str, str], list[Row]] = {}
    for row in rows:
        budgets.setdefault((row["period"], row["pool"], row["resource"]), []).append(row)
    table = [[*_COLUMNS[:-2], "note"]]
    for lines in budgets.values():
        total = lines[0] | {"team": "", "model": "", "kind": "total", "reason": ""}
        total["amount"] = sum(row["amount"] for row in lines)
        decimals = 0 if all(row["amount"].is_integer() for row in lines) else 6
        for row in (*lines, total):
            note = ": ".join(filter(None, (row["kind"].replace("metered", ""), row["reason"])))
            names = [row[column] for column in _COLUMNS[:5]]
            table.append([*map(printable, names), f"{row['amount']:,.{decimals}f}", printable(note)])
    *widths, amount_width, _ = (max(map(len, column)) for column in zip(*table, strict=True))
    return "\n".join(
        "  ".join([*map(str.ljust, names, widths), amount.rjust(amount_width), note]).rstrip()
        for *names, amount, note in table
    )
