"""Reads a column of dates, as programs and spreadsheets write them. A date without a zone is in UTC.

dateutil reads them all. The rest of this module refuses what it would guess, and spares it most of the cells.
"""

import functools
import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from dateutil import parser

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config.numbers import is_number

DAY = 86_400
_CLOCK = re.compile(r"(?:^|[\sT:_,@]+)(\d{1,2}):([0-5]\d)(?::([0-6]\d(?:[.,]\d+)?))?(?![\d.,])")
_CLOCK_ALONE = re.compile(rf"{_CLOCK.pattern}(?:\s*[ap]\.?m\.?)?\s*(?:Z|UTC|\+[\d:]+)?", re.IGNORECASE)
_YEAR_LAST = re.compile(r"(?<![\d/.-])(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(?:\d{4}|\d\d)(?!\d)")
_COMPACT = re.compile(r"^(20\d\d[01]\d[0-3]\d)T?([0-2]\d)([0-5]\d)([0-5]\d)(?!\d)")
# dateutil reads "UTC+2" as POSIX does, which is two hours behind. Go repeats an offset as a name, and
# JavaScript as words in brackets.
_REDUNDANT = re.compile(r"(?:UTC|GMT)(?=[+-]\d)|(?<=[+-]\d{4}) (?:[A-Z]{3,5}|\(.*\))$|[][]")
# Hours ahead of UTC, for the names that mean one zone only.
_ZONES = {
    **{"UTC": 0, "GMT": 0, "Z": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"JST": 9, "KST": 9, "SGT": 8, "HKT": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
# For what a cell leaves out. These are leap years, so that every day exists.
_DEFAULT, _OTHER_DEFAULT = datetime(2000, 1, 1), datetime(2004, 3, 3)
_LONGEST = 80
# Programs write the year 1 or 9999 where they have no date.
_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1900, 2200))


def has_date(cell: str) -> bool:
    """Returns whether the cell states a day, with a year or with the name of a month."""
    if len(cell) > _LONGEST or is_number(_to_the_hour(cell)[0]):
        return False
    try:
        one, other = _readings(cell)
    except (ValueError, ArithmeticError):
        return False
    named = bool(re.search("[A-Za-z]{3}", cell))
    return (one.month, one.day) == (other.month, other.day) and (one.year == other.year or named)


def has_clock(cell: str) -> bool:
    return bool(_CLOCK.search(_to_the_hour(cell)[0][:_LONGEST]))


def is_clock(cell: str) -> bool:
    """Returns whether the cell is a time of day without a date."""
    return len(cell) <= _LONGEST and bool(_CLOCK_ALONE.fullmatch(cell))


class Dates:
    """Reads the dates of one column, with the order of day and month that they show together."""

    def __init__(self, cells: Sequence[str], day_first: bool | None) -> None:
        self._day_first = _find_order(cells) if day_first is None else day_first
        self.dated = not is_clock(cells[0])  # or else the column has times of day alone
        self.has_year = not has_date(cells[0]) or len({each.year for each in _readings(cells[0])}) == 1
        # dateutil is slow, so it reads each hour only once.
        self._start_of = functools.cache(self._parse)

    def read(self, cell: str) -> float:
        """Returns seconds since 1970. Times of day alone are all put on one day."""
        hour, rest = _to_the_hour(cell)
        if (start := self._start_of(hour)) is None:
            raise InputError(f"{quoted(cell)} is not a time like 2026-03-01T12:00:05.250Z")
        if not _EARLIEST <= start < _LATEST:
            raise InputError(f"{quoted(cell)} is not in the years 1900 to 2199; correct or remove the line")
        return start + rest

    def _parse(self, hour: str) -> float | None:
        if not (has_date if self.dated else is_clock)(hour):
            return None
        numeric = _YEAR_LAST.search(hour)
        day_first = bool(numeric and self._day_first)
        try:
            moment = parser.parse(_tidy(hour), default=_DEFAULT, dayfirst=day_first, tzinfos=_offset)
            # dateutil swaps day and month without a word when the stated order does not fit.
            if numeric and moment.day != int(numeric[1 if day_first else 3]):
                return None
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except InputError:
            raise
        except (ValueError, OverflowError):
            return None


def _readings(cell: str) -> list[datetime]:
    """Returns two readings, which differ in all that the cell leaves out."""
    hour = _tidy(_to_the_hour(cell)[0])
    return [parser.parse(hour, default=each, ignoretz=True) for each in (_DEFAULT, _OTHER_DEFAULT)]


def _to_the_hour(cell: str) -> tuple[str, float]:
    """Returns the cell without its minutes and seconds, and those in seconds."""
    if compact := _COMPACT.match(cell):
        cell = "{}T{}:{}:{}".format(*compact.groups()) + cell[compact.end() :]
    if not (clock := _CLOCK.search(cell[:_LONGEST])):
        return cell, 0.0
    hour = f"{cell[: clock.start()]} {clock[1]}:00:00{cell[clock.end() :]}"
    return hour, 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))


def _tidy(text: str) -> str:
    return _YEAR_LAST.sub(lambda date: date[0].replace(" ", ""), _REDUNDANT.sub("", text))


def _offset(name: str | None, offset: int | None) -> int | None:
    if offset is not None or name is None:
        return offset
    if name not in _ZONES:
        raise InputError(f"the zone {quoted(name)} is unknown or ambiguous; write its offset, such as +05:30")
    return _ZONES[name] * 3600


def _find_order(cells: Iterable[str]) -> bool:
    """Returns whether the day comes first in dates such as 03/04/2026."""
    doubt = None
    for cell in cells:
        if found := _YEAR_LAST.search(cell[:_LONGEST]):
            first, second = int(found[1]), int(found[3])
            if re.fullmatch(r"\d\d-\d\d-\d\d", found[0]) and second <= 12:
                raise InputError(
                    f"{quoted(cell)} is ambiguous: the year may come first or last; write it with four "
                    'digits, or if the day comes first, write calls = { file = "...", day_first = true }'
                )
            # Nobody writes the month first with points.
            if max(first, second) > 12 or found[2] == ".":
                return second <= 12
            doubt = doubt or (cell if first != second else None)
    if doubt:
        raise InputError(
            f"{quoted(doubt)} is ambiguous: the day or the month may come first; say which, as in "
            'calls = { file = "...", day_first = true }'
        )
    return False
