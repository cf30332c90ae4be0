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
from ldp_aimd_services.config.numbers import Numbers, is_number
from ldp_aimd_services.config.sheet import LINES_ABOVE_HEADER, Sheet, word
from ldp_aimd_services.config.text import read_text

_FLAGS = ("in_service", "out_of_service", "committable", "controllable")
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
    # Without a max, a column that we don't know may be the limit.
    unknown = [] if "max" in found or "max" in named else columns.unknown(sheet.header, found)
    rows = []
    for line, cells in sheet.rows([*found.values(), *unknown]):
        for place, cell in zip(unknown, cells[len(found) :], strict=True):
            if is_number(cell):
                raise InputError(
                    f'line {sheet.line}: there is no column "max", and {quoted(sheet.header[place])} may be '
                    f"the units' limit; {columns.how_to_name('max')}"
                )
        rows.append((line, dict(zip(found, cells, strict=False))))
    if not rows:
        raise InputError(f"line {sheet.line}: there is no agent below the header")
    line, last = rows[-1]
    if len(rows) > 1 and last["name"].lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
        raise InputError(
            f"line {line}: {quoted(last['name'])} may be a sum and not an agent; remove or rename it"
        )
    amounts = (cell for _, row in rows for column, cell in row.items() if column != "name")
    numbers = Numbers(amounts, sheet.separator)
    ignored = [
        quoted(title) for place, title in enumerate(sheet.header) if title and place not in found.values()
    ]
    notes = []
    if ignored:
        more = f" and {len(ignored) - _MOST_LISTED:,} more" if ignored[_MOST_LISTED:] else ""
        notes.append(f"{path.name}: ignored the columns {', '.join(ignored[:_MOST_LISTED])}{more}")
    return [_row(line, row, numbers, resource) for line, row in rows], notes


def _row(line: int, cells: dict[str, str], numbers: Numbers, resource: str) -> Row:
    name, values = " ".join(cells.pop("name").split()), dict[str, float]()
    with at(f"line {line}"):
        for column, cell in cells.items():
            if cell or column in ("c2", "c1"):
                try:
                    values[column] = _value(column, cell, numbers)
                except InputError as error:
                    raise error.at(column) from None
        if not values.get("in_service", 1) or values.get("out_of_service"):
            return Row(line, name, quadratic(resource, 0.0, 0.0, 0.0), 0.0, 0.0)
        for column in values.keys() & columns.BEYOND:
            harmless, meaning = columns.BEYOND[column]
            if values[column] not in harmless:
                raise InputError(
                    f"{column}: a table can't model {quoted(cells[column])}, which says that {meaning}. To "
                    f"split the load as if the column were not there, add --column {column}="
                )
        with at("cost"):
            return _unit(line, name, values, resource)


def _unit(line: int, name: str, values: Mapping[str, float], resource: str) -> Row:
    low, high = values.get("min"), values.get("max")
    if high is not None:
        low = values["min_pu"] * high if values.get("min_pu") else low
        high = values["max_pu"] and values["max_pu"] * high if "max_pu" in values else high
    if low is not None and high is not None and high < low and low < 0:
        raise InputError(f"the min of {low:g} is above the max of {high:g}")
    c2, c1, c0 = (values.get(key, 0.0) for key in ("c2", "c1", "c0"))
    if (sign := values.get("sign", 1.0)) != 1:
        # What the unit adds to the supply is its output times its sign.
        if not sign or high is None or high == math.inf:
            raise InputError(f"a unit with a sign of {sign:g} needs a max, and a sign other than 0")
        low, high = (sign * bound + 0.0 for bound in (low or 0.0, high)[:: 1 if sign > 0 else -1])
        c2, c1 = c2 / sign / sign, c1 / sign
    if low is None or low >= 0:
        return Row(line, name, quadratic(resource, c2, c1, c0), low, high)
    cost = quadratic(resource, c2, c1 + 2 * c2 * low, c0 + (c1 + c2 * low) * low)
    return Row(line, name, cost, 0.0, None if high is None else high - low, low)


def _value(column: str, cell: str, numbers: Numbers) -> float:
    if not cell:
        raise InputError("the cell is empty; write 0 if the cost has no such term")
    if column in _FLAGS:
        if word(cell) in _YES + _NO:
            return float(word(cell) in _YES)
        if not is_number(cell):
            raise InputError(
                f"{quoted(cell)} is neither yes nor no; write 1 or 0, or ignore it with --column {column}="
            )
        return float(numbers.read(cell) > 0)
    if column in ("max", "e_sum_min", "e_sum_max") and cell.lower().lstrip("-") in ("inf", "infinity"):
        return float(cell)
    return numbers.read(cell)
