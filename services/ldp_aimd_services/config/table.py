"""Tables of agents with quadratic costs, as spreadsheets and people save them."""

import difflib
import math
from dataclasses import dataclass
from pathlib import Path

from ldp_aimd_core.costs.formula import Formula, quadratic
from ldp_aimd_core.errors import InputError
from ldp_aimd_core.inputs import limits
from ldp_aimd_core.inputs.error_text import quoted
from ldp_aimd_services.config.numbers import Numbers
from ldp_aimd_services.config.sheet import LINES_ABOVE_HEADER, Sheet, word
from ldp_aimd_services.config.text import UNKNOWN_ENCODING, UNREADABLE, read_text

_REQUIRED = ("name", "c2", "c1")
_OPTIONAL = ("c0", "min", "max")
_COLUMNS = _REQUIRED + _OPTIONAL
_SYNONYMS = {"minimum": "min", "pmin": "min", "maximum": "max", "pmax": "max"}


@dataclass(frozen=True, slots=True)
class Row:
    """One agent of a table."""

    line: int
    name: str
    cost: Formula
    min: float | None
    max: float | None


def read_table(path: Path, resource: str) -> list[Row]:
    text = read_text(path)
    if text.count("\n") > limits.AGENTS + LINES_ABOVE_HEADER:
        raise InputError(f"there are more lines than the limit of {limits.AGENTS:,} agents")
    needs = f"a table needs the columns {', '.join(_REQUIRED)} and may have {', '.join(_OPTIONAL)}"
    sheet = Sheet(text, _score, 2, needs)
    line, separator, rows = sheet.line, sheet.separator, sheet.rows(_columns(sheet.line, sheet.header))
    if not rows:
        raise InputError(f"line {line}: there is no agent below the header")
    line, last = rows[-1]
    if len(rows) > 1 and last[0].lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
        raise InputError(f"line {line}: {quoted(last[0])} may be a sum and not an agent; remove or rename it")
    numbers = Numbers((cell for _, cells in rows for cell in cells[1:]), separator)
    return [_row(line, cells, numbers, resource) for line, cells in rows]


def _column(title: str) -> str:
    return _SYNONYMS.get(plain := word(title), plain)


def _score(words: set[str]) -> int:
    return len({_SYNONYMS.get(each, each) for each in words}.intersection(_COLUMNS))


def _columns(line: int, header: list[str]) -> list[int | None]:
    """Where each of _COLUMNS stands."""
    words = [_column(title) for title in header]
    others = {each: title for each, title in zip(words, header, strict=True) if each not in _COLUMNS}
    for column in _COLUMNS:
        if words.count(column) > 1:
            raise InputError(f'line {line}: two columns are named "{column}"; remove or rename one')
        if column in words:
            continue
        # An optional column that is misspelt would otherwise pass for an extra one, and be ignored.
        close = [
            each for each in others if column in (each[: len(column)], each[-len(column) :])
        ] or difflib.get_close_matches(column, others, 1, 0.65)
        if close:
            raise InputError(
                f'line {line}: there is no column "{column}", but there is {quoted(others[close[0]])}; '
                f'rename that, or add a column "{column}"'
            )
        if column in _REQUIRED:
            raise InputError(
                f'line {line}: there is no column "{column}"; a table needs {", ".join(_REQUIRED)}'
            )
    return [words.index(column) if column in words else None for column in _COLUMNS]


def _row(line: int, cells: list[str], numbers: Numbers, resource: str) -> Row:
    values: list[float | None] = []
    column = "name"
    try:
        if UNREADABLE in cells[0]:
            raise InputError(f"{quoted(cells[0])} {UNKNOWN_ENCODING}")
        for column, cell in zip(_COLUMNS[1:], cells[1:], strict=True):
            if not cell and column in _REQUIRED:
                raise InputError("the cell is empty; write 0 if the cost has no such term")
            if column == "max" and cell.lower() in ("inf", "infinity"):
                values.append(math.inf)
            else:
                values.append(numbers.read(cell) if cell else None)
        c2, c1, c0, low, high = values
        column = "cost"
        return Row(
            line, " ".join(cells[0].split()), quadratic(resource, c2 or 0.0, c1 or 0.0, c0 or 0.0), low, high
        )
    except InputError as error:
        raise InputError(f"line {line}: {column}: {error}") from None
