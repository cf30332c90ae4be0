"""Tables of agents with quadratic costs, as spreadsheets and people save them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ldp_aimd_core.costs.formula import Formula, quadratic
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config import columns
from ldp_aimd_services.config.numbers import Numbers
from ldp_aimd_services.config.sheet import LINES_ABOVE_HEADER, Sheet, word
from ldp_aimd_services.config.text import read_text

_STATES = ("in_service", "out_of_service")
_YES = ("true", "yes", "y", "on", "in", "inservice", "online", "active", "available", "operating", "op", "x")
_NO = (
    "false",
    "no",
    "n",
    "off",
    "out",
    "outofservice",
    "offline",
    "inactive",
    "unavailable",
    "retired",
    "outage",
    "os",
)
_MOST_LISTED = 12


@dataclass(frozen=True, slots=True)
class Row:
    """One agent of a table. A negative min becomes its `origin`, and its shares are counted up from there."""

    line: int
    name: str
    cost: Formula
    min: float | None
    max: float | None
    origin: float = 0.0


def read_table(path: Path, resource: str, named: Mapping[str, str]) -> tuple[list[Row], list[str]]:
    """Returns the rows, and warnings about how they were read."""
    text = read_text(path)
    if text.count("\n") > limits.AGENTS + LINES_ABOVE_HEADER:
        raise InputError(f"there are more lines than the limit of {limits.AGENTS:,} agents")
    needs = "a table needs the columns name, c2, c1 and may have c0, min, max"
    sheet = Sheet(text, lambda words: columns.known(words, named), 2, needs)
    with at(f"line {sheet.line}"):
        found = columns.find(sheet.header, named)
    rows = [(line, dict(zip(found, cells, strict=True))) for line, cells in sheet.rows(list(found.values()))]
    if not rows:
        raise InputError(f"line {sheet.line}: there is no agent below the header")
    line, last = rows[-1]
    if len(rows) > 1 and last["name"].lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
        raise InputError(
            f"line {line}: {quoted(last['name'])} may be a sum and not an agent; remove or rename it"
        )
    cells = (cell for _, row in rows for column, cell in row.items() if column != "name")
    numbers = Numbers(cells, sheet.separator)
    ignored = [
        quoted(title) for place, title in enumerate(sheet.header) if title and place not in found.values()
    ]
    notes = []
    if ignored:
        more = f" and {len(ignored) - _MOST_LISTED:,} more" if ignored[_MOST_LISTED:] else ""
        unlimited = "" if "max" in found else "; no unit has a limit, unless --column max=TITLE names one"
        notes.append(f"{path.name}: ignored the columns {', '.join(ignored[:_MOST_LISTED])}{more}{unlimited}")
    return [_row(line, row, numbers, resource) for line, row in rows], notes


def _row(line: int, cells: dict[str, str], numbers: Numbers, resource: str) -> Row:
    values: dict[str, float] = {}
    name, column, running = " ".join(cells["name"].split()), "name", True
    try:
        for column, cell in cells.items():
            if not cell and column in ("c2", "c1"):
                raise InputError("the cell is empty; write 0 if the cost has no such term")
            if column == "name" or not cell:
                continue
            if column in _STATES:
                running &= _is_running(column, cell, numbers)
            else:
                values[column] = (
                    math.inf
                    if column == "max" and cell.lower() in ("inf", "infinity")
                    else numbers.read(cell)
                )
        if not running:
            return Row(line, name, quadratic(resource, 0.0, 0.0, 0.0), 0.0, 0.0)
        low, high, column = values.get("min"), values.get("max"), "cost"
        if high is not None:
            low = values["min_pu"] * high if values.get("min_pu") else low
            high = values["max_pu"] and values["max_pu"] * high if "max_pu" in values else high
        c2, c1, c0 = (values.get(key, 0.0) for key in ("c2", "c1", "c0"))
        if low is None or low >= 0:
            return Row(line, name, quadratic(resource, c2, c1, c0), low, high)
        if high is not None and high < low:
            raise InputError(f"the min of {low:g} is above the max of {high:g}")
        cost = quadratic(resource, c2, c1 + 2 * c2 * low, c0 + (c1 + c2 * low) * low)
        return Row(line, name, cost, 0.0, None if high is None else high - low, low)
    except InputError as error:
        raise InputError(f"line {line}: {column}: {error}") from None


def _is_running(column: str, cell: str, numbers: Numbers) -> bool:
    if (plain := word(cell)) in _YES + _NO:
        return (plain in _YES) == (column == "in_service")
    try:
        return (numbers.read(cell) > 0) == (column == "in_service")
    except InputError:
        raise InputError(
            f"{quoted(cell)} does not say whether the unit runs; write 1 or 0, or ignore it with --column "
            f"{column}="
        ) from None
