"""Tables of agents with quadratic costs, as spreadsheets and people save them."""

import csv
import difflib
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ldp_aimd_core.costs.formula import Formula, quadratic
from ldp_aimd_core.errors import InputError
from ldp_aimd_core.inputs import limits
from ldp_aimd_core.inputs.error_text import quoted
from ldp_aimd_services.config.numbers import Numbers
from ldp_aimd_services.config.text import UNKNOWN_ENCODING, UNREADABLE, read_text

_REQUIRED = ("name", "c2", "c1")
_OPTIONAL = ("c0", "min", "max")
_COLUMNS = _REQUIRED + _OPTIONAL
_SYNONYMS = {"minimum": "min", "pmin": "min", "maximum": "max", "pmax": "max"}
_SEPARATORS = ",;\t|"
_LINES_ABOVE_HEADER = 100
_LONGEST_HEADER = 100_000
_UNIT = re.compile(r"[(\[].*")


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
    if text.count("\n") > limits.AGENTS + _LINES_ABOVE_HEADER:
        raise InputError(f"there are more lines than the limit of {limits.AGENTS:,} agents")
    separator, above = _find_header(text)
    records = _records(text, separator, above)
    line, header = next(records, (above + 1, []))
    columns = _columns(line, header)
    rows = [(line, _cells(line, cells, columns, len(header))) for line, cells in records]
    if not rows:
        raise InputError(f"line {line}: there is no agent below the header")
    line, last = rows[-1]
    if len(rows) > 1 and last[0].lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
        raise InputError(f"line {line}: {quoted(last[0])} may be a sum and not an agent; remove or rename it")
    numbers = Numbers((cell for _, cells in rows for cell in cells[1:]), separator)
    return [_row(line, cells, numbers, resource) for line, cells in rows]


def _column(title: str) -> str:
    """A header cell without case, spacing, punctuation or a unit in brackets."""
    title = _UNIT.sub("", unicodedata.normalize("NFKC", title[:200])).casefold()
    word = "".join(filter(str.isalnum, title))
    return _SYNONYMS.get(word, word)


def _find_header(text: str) -> tuple[str, int]:
    """The separator, and how many lines stand above the first line with the most known columns."""
    best, most = (",", 0), 1
    for above, line in enumerate(islice(io.StringIO(text), _LINES_ABOVE_HEADER + 1)):
        for separator in _SEPARATORS:
            titles = line[:_LONGEST_HEADER].split(separator, 1000)
            known = len({_column(title) for title in titles}.intersection(_COLUMNS))
            if known > most:
                best, most = (separator, above), known
        if most == len(_COLUMNS):
            break
    if most == 1:
        raise InputError(
            f"there is no header in the first {_LINES_ABOVE_HEADER} lines; a table needs the columns "
            f"{', '.join(_REQUIRED)} and may have {', '.join(_OPTIONAL)}, between commas, semicolons or tabs"
        )
    return best


def _records(text: str, separator: str, above: int) -> Iterator[tuple[int, list[str]]]:
    """The first line and the cells of each record from the header on, but for empty ones and comments."""
    # Spaces between a closing quote and the separator are harmless, but the strict reader refuses them.
    lines = io.StringIO(re.sub(rf'" +(?=[{separator}\n]|\Z)', '"', text))
    reader = csv.reader(islice(lines, above, None), delimiter=separator, skipinitialspace=True, strict=True)
    line = above + 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if any(cells[1:]) or (cells and cells[0] and cells[0][0] != "#"):
                yield line, cells
            line = above + reader.line_num + 1
    except csv.Error:
        cause = "a cell is too long, or " if len(text) > csv.field_size_limit() else ""
        raise InputError(f'line {line}: {cause}a quote (") is not closed at the end of its cell') from None


def _columns(line: int, header: list[str]) -> list[int | None]:
    """Where each of _COLUMNS stands."""
    if len(header) > limits.TABLE_COLUMNS:
        raise InputError(
            f"line {line}: there are {len(header):,} columns; the limit is {limits.TABLE_COLUMNS:,}"
        )
    words = [_column(title) for title in header]
    others = {word: title for word, title in zip(words, header, strict=True) if word not in _COLUMNS}
    for column in _COLUMNS:
        if words.count(column) > 1:
            raise InputError(f'line {line}: two columns are named "{column}"; remove or rename one')
        if column in words:
            continue
        # An optional column that is misspelt would otherwise pass for an extra one, and be ignored.
        close = [
            word for word in others if column in (word[: len(column)], word[-len(column) :])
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


def _cells(line: int, cells: list[str], columns: list[int | None], width: int) -> list[str]:
    if any(cells[width:]):
        raise InputError(
            f"line {line}: there are {len(cells)} cells under a header of {width}; "
            "put quotes around a name or a number that holds the separator, such as a decimal comma"
        )
    try:
        return ["" if column is None else cells[column] for column in columns]
    except IndexError:
        raise InputError(
            f"line {line}: there are only {len(cells)} cells under a header of {width}; "
            "complete or remove the line"
        ) from None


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
