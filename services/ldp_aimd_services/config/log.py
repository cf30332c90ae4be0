"""Reads a log of calls, which is CSV, JSON or a server's access log, into columns of text."""

import copy
import json
import re
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ldp_aimd_core.model import limits
from ldp_aimd_core.model.arrays import Floats, Ints
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config.dates import has_clock, has_date
from ldp_aimd_services.config.numbers import Numbers, is_number
from ldp_aimd_services.config.sheet import Sheet, word
from ldp_aimd_services.config.text import read_text

_COMMENT = re.compile(r"^[ \t]*(#|//).*", re.MULTILINE)
# A field of an access log may have a key, and is in brackets, in quotes or without spaces.
_FIELD = re.compile(r'(?:([\w.]++)=)?(?:\[([^][]*+)\]|"((?:[^"\\]++|\\.)*+)"|(\S+))')
_COMMON_LOG = ("client", "identity", "user", "time", "request", "status", "bytes", "referer", "user_agent")
_TIME_AND_REQUEST = re.compile(r' \[\d[^][\n]*+\] "')
_W3C_TITLES = re.compile(r"^#Fields: (.*)", re.MULTILINE)

_Record = tuple[int, dict[str, str]]  # a line's number, and its cells by title


class Log:
    """The titles of a log's columns, and a row for each call."""

    def __init__(self, path: Path, expected: Collection[str]) -> None:
        """`expected` has words that the header is likely to hold, to tell it from the lines above it."""
        text = read_text(path, limits.LOG_BYTES)
        self._separator, self._header_line = ",", 1
        opening = _COMMENT.sub("", text[:10_000])
        if "".join(opening.split()).startswith(('{"', '[{"')):
            self.titles, rows = _aligned(_from_json(_COMMENT.sub("", text)))
        elif titles := _access_log_titles(text[:10_000], opening):
            self.titles, rows = _aligned(_from_access_log(_COMMENT.sub("", text), titles))
        else:

            def score(words: set[str]) -> int:
                names = sum(each[:1].isalpha() for each in words)
                return 2000 * sum(each in expected for each in words) + names

            sheet = Sheet(
                text, score, 1, 'calls need a column "seconds" or "time", and one for each resource'
            )
            self.titles, self._separator, self._header_line = sheet.header, sheet.separator, sheet.line
            # A row may stop short of columns that nobody reads, and `cells` refuses it for the others.
            rows = sheet.records()
        # All the cells, row after row, and where each row ends among them. A tuple a row would be twice this.
        self._cells: list[str] = []
        lines, ends = array("q"), array("q", [0])
        for line, row in islice(rows, limits.CALLS):
            self._cells += row
            lines.append(line)
            ends.append(len(self._cells))
        self._lines, self._starts, self._widths = np.array(lines), np.array(ends)[:-1], np.diff(ends)
        if next(rows, None):
            raise InputError(f"it has more rows than the limit of {limits.CALLS:,}")
        if not lines:
            raise self.error("there is no call below the header")

    def __len__(self) -> int:
        return len(self._lines)

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self._header_line}: {cause}")

    def has(self, title: str) -> bool:
        return word(title) in map(word, self.titles)

    def find(self, title: str, advice: str = "") -> int:
        """Returns the column with exactly this title, or else the one that differs only in spelling."""
        found = [column for column, each in enumerate(self.titles) if each == title] or [
            column for column, each in enumerate(self.titles) if word(each) == word(title)
        ]
        if len(found) > 1:
            raise self.error(f"two columns are named {quoted(title)}; remove or rename one")
        if not found:
            raise self.error(f"there is no column {quoted(title)}{choices(title, self.titles)}{advice}")
        return found[0]

    def first(self, column: int) -> str:
        """Returns the column's first cell that is not empty, looking only at the first rows."""
        return next(filter(None, self._column(column, 20)), "")

    def cells(self, column: int) -> list[str]:
        if (short := self._widths <= column).any():
            row = short.argmax()
            raise InputError(
                f"line {self._lines[row]}: there are only {self._widths[row]} cells under a header of "
                f"{len(self.titles)}; complete or remove the line"
            )
        return list(self._column(column))

    def distinct(self, column: int) -> list[str]:
        return list(dict.fromkeys(self._column(column)))

    def only(self, rows: Ints) -> "Log":
        """Returns the log of these rows."""
        part = copy.copy(self)
        part._lines, part._starts, part._widths = self._lines[rows], self._starts[rows], self._widths[rows]
        return part

    @cached_property
    def numbers(self) -> Numbers:
        """The reader of its numbers. Every numeric column helps to show which mark is the decimal one."""
        firsts = (self.first(each) or "0" for each in range(len(self.titles)))
        # An IP address may look like a number with grouped digits.
        numeric = [each for each, cell in enumerate(firsts) if is_number(cell) and cell.count(".") < 3]
        return Numbers(chain.from_iterable(map(self._column, numeric)), self._separator)

    def read(
        self,
        cells: Sequence[str],
        read: Callable[[str], float],
        title: str,
        if_empty: str = "remove the line",
    ) -> Floats:
        """Reads a column's cells, and names the line of one that is refused."""
        values = array("d")
        try:
            values.extend(map(read, cells))
        except InputError as error:
            cause = error if cells[len(values)] else f"the cell is empty; fill it in or {if_empty}"
            raise InputError(f"line {self._lines[len(values)]}: {cause} (column {quoted(title)})") from None
        return np.frombuffer(values)

    def _column(self, column: int, rows: int | None = None) -> Iterator[str]:
        """Yields the cells of those rows that reach this column."""
        places = self._starts[:rows][self._widths[:rows] > column] + column
        return map(self._cells.__getitem__, places.data)


def _aligned(given: Iterable[_Record]) -> tuple[list[str], Iterator[tuple[int, Sequence[str]]]]:
    """Returns every title that a record has, and each record as a row under them."""
    records = list(given)
    titles = list({title: None for _, record in records for title in record})
    if len(titles) * len(records) > limits.CELLS:
        raise InputError(f"{len(records):,} calls with {len(titles):,} different keys are too many to read")
    return titles, ((line, [record.get(title, "") for title in titles]) for line, record in records)


def _access_log_titles(start: str, without_comments: str) -> Sequence[str]:
    """Returns the titles of an access log's first fields, or none if the text is no access log.

    Such a log has no header: each of its lines has a time among fields that are set apart by spaces.
    """
    if w3c := _W3C_TITLES.search(start):
        return w3c[1].split()
    timed = [
        any(has_clock(cell) and has_date(cell) for cell in record.values())
        for _, record in islice(_from_access_log(without_comments, ()), 5)
    ]
    if any(timed) and _TIME_AND_REQUEST.search(without_comments):
        return _COMMON_LOG
    return ("field 1",) if timed and all(timed) else ()


def _from_access_log(text: str, titles: Sequence[str]) -> Iterator[_Record]:
    for number, line in enumerate(text.split("\n"), 1):
        if titles is _COMMON_LOG and (found := _TIME_AND_REQUEST.search(line)):
            # A virtual host or a chain of proxies adds fields in front.
            line = " ".join(line[: found.start()].split()[-3:]) + line[found.start() :]
        record = {}
        for place, (key, *forms) in enumerate(_FIELD.findall(line)):
            title = key or (titles[place] if place < len(titles) else f"field {place + 1}")
            record[title] = "" if (cell := "".join(forms)) == "-" else cell
        if record:
            yield number, record


def _from_json(text: str) -> Iterator[_Record]:
    """Reads JSON Lines or one JSON list. Nested keys become columns such as "usage.total_tokens"."""
    # Numbers stay text, so that they are read as those of a CSV are.
    decoder, position, line = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str), 0, 1
    while position < len(text):
        if text[position] in "[], \t\n":
            end = position + 1
        else:
            try:
                record, end = decoder.raw_decode(text, position)
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", "it nests too deeply").lower().removesuffix(" at")
                raise InputError(f"line {line}: not valid JSON: {cause}") from None
            if not isinstance(record, dict):
                raise InputError(f"line {line}: each call must be a JSON object")
            yield line, dict(_flatten(record, ""))
        line += text.count("\n", position, end)
        position = end


def _flatten(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, str):
            yield prefix + key, value.strip()
        elif isinstance(value, bool):
            yield prefix + key, quoted(value)
        elif isinstance(value, dict) and prefix.count(".") < limits.FILE_NESTING:
            yield from _flatten(value, f"{prefix}{key}.")
