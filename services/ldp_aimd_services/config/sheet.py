"""CSV as spreadsheets and people save it: finding the header and the separator, and reading the rows.

The separator is the one that splits a line into titles that we know, so it comes with the search for the
header. A sniffer would not spare that search, and `csv.Sniffer` fails on a file with notes above its header.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import islice

from ldp_aimd_core.model import limits
from ldp_aimd_core.model.errors import InputError

LINES_ABOVE_HEADER = 100
_SEPARATORS = ",;\t|"
_LONGEST_HEADER = 100_000
_LINE = re.compile(r".*\n|.+")
_UNIT = re.compile(r"[(\[].*")


def word(title: str) -> str:
    """Reduces a header cell to its lower-case letters and digits, without any unit in brackets."""
    title = _UNIT.sub("", unicodedata.normalize("NFKC", title[:200])).casefold()
    return "".join(filter(str.isalnum, title))


class Sheet:
    """A header and the rows below it.

    The header is the first line with the highest `score`, from `least` up.
    """

    def __init__(self, text: str, score: Callable[[set[str]], int], least: int, needs: str) -> None:
        self.separator, above, best = ",", 0, least - 1
        for number, line in enumerate(islice(_lines(text), LINES_ABOVE_HEADER + 1)):
            for separator in _SEPARATORS:
                points = score({word(title) for title in line[:_LONGEST_HEADER].split(separator, 1000)})
                if points > best:
                    self.separator, above, best = separator, number, points
        if best < least:
            raise InputError(
                f"there is no header in the first {LINES_ABOVE_HEADER} lines; {needs}, "
                "between commas, semicolons or tabs"
            )
        records = _records(text, self.separator, above)
        self.line, header = next(records, (above + 1, ()))
        self._records = _uncommented(records)
        self.header = list(header)
        if len(self.header) > limits.TABLE_COLUMNS:
            raise InputError(
                f"line {self.line}: there are {len(self.header):,} columns; the limit is "
                f"{limits.TABLE_COLUMNS:,}"
            )

    def rows(self, columns: Sequence[int | None]) -> list[tuple[int, list[str]]]:
        """Returns each row's line number and its cells in these columns. Call it only once."""
        return [(line, _cells(line, cells, columns, len(self.header))) for line, cells in self._records]

    def records(self) -> Iterator[tuple[int, Sequence[str]]]:
        """Like `rows`, with all the cells that each row has."""
        for line, cells in self._records:
            if len(cells) > len(self.header):
                _cells(line, cells, (), len(self.header))
            yield line, cells


def _lines(text: str) -> Iterator[str]:
    """Yields the lines without a copy of the text, which in `io.StringIO` has four bytes a character."""
    return map(re.Match.group, _LINE.finditer(text))


def _records(text: str, separator: str, above: int) -> Iterator[tuple[int, Sequence[str]]]:
    """Yields the line number and cells of each record from the header on, except blanks and notes."""
    # Spaces between a closing quote and the separator are harmless, but the strict reader refuses them.
    lines = _lines(re.sub(rf'" +(?=[{separator}\n]|\Z)', '"', text))
    reader = csv.reader(islice(lines, above, None), delimiter=separator, skipinitialspace=True, strict=True)
    line, stripped = above + 1, lru_cache(2**16)(str.strip)  # so that equal cells share their memory
    try:
        for record in reader:
            cells = tuple(map(stripped, record))
            if any(cells[1:]) or (cells and cells[0] and cells[0][0] != "#"):
                yield line, cells
            line = above + reader.line_num + 1
    except csv.Error:
        cause = "a cell is too long, or " if len(text) > csv.field_size_limit() else ""
        raise InputError(f'line {line}: {cause}a quote (") is not closed at the end of its cell') from None


def _uncommented(records: Iterator[tuple[int, Sequence[str]]]) -> Iterator[tuple[int, Sequence[str]]]:
    """Leaves out the rows that begin with "# ". One such as "#1" is data, but only among its like."""
    first: dict[bool, int] = {}  # the line of the first row with such a name, and of the first without
    for line, cells in records:
        if (marked := cells[0].startswith("#")) and not cells[0][1:2].strip("# \t"):
            continue
        first.setdefault(marked, line)
        if len(first) > 1:
            raise InputError(
                f'line {first[True]}: this may be a row or a comment; put a space after the "#" of a '
                'comment, or take the "#" out of a row'
            )
        yield line, cells


def _cells(line: int, cells: Sequence[str], columns: Sequence[int | None], width: int) -> list[str]:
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
