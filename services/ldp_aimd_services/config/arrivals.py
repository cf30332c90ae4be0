"""Finds when each call of a log arrived: which column holds the time, and in which unit.

A wrong choice gives a result that looks plausible. So a choice needs evidence from the header or the values,
and where they allow two readings the user is asked.
"""

import math
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config.dates import DAY, Dates, has_clock, has_date, is_clock
from ldp_aimd_services.config.log import Log
from ldp_aimd_services.config.numbers import is_number
from ldp_aimd_services.config.sheet import word

# By the symbol that a scenario gives: the unit's length in seconds, and the words for it in a header.
UNITS = {
    "s": (1.0, "seconds second secs sec s"),
    "ms": (1e-3, "milliseconds millisecond millis milli msecs msec ms"),
    "us": (1e-6, "microseconds microsecond micros micro usec us \u03bcs"),
    "ns": (1e-9, "nanoseconds nanosecond nanos nano nsec ns"),
    "m": (60.0, "minutes minute mins min"),
    "h": (3600.0, "hours hour hrs hr h"),
    "d": (float(DAY), "days d"),
}
_UNIT_OF = {name: symbol for symbol, (_, names) in UNITS.items() for name in names.split()}
_TITLES = """time timestamp ts t date datetime epoch unix unixtime unixtimestamp timeunix arrival arrived
    arrivedat arrivaltime start started startedat starttime starttimestamp created createdat receivedat
    requestedat eventtime timegenerated timelocal timeiso8601 timeutc timestamputc"""
TIME_TITLES = frozenset(["seconds", *_TITLES.split()])
TIMES_OF_DAY, _WHOLE_DAYS = "times of day", "dates without times"
_SOUNDS_LIKE_A_TIME = re.compile(r"time|date|stamp|epoch|at$")
# Seconds since 1970 for the years 2001 to 2099. No two units overlap there.
_EPOCH = 1e9, 4.1e9
# Spreadsheets count days since 1899. These are the years 2000 to 2049, and the day on which 1970 began.
_SERIAL, _SERIAL_1970 = (36_526, 54_789), 25_569
_MOST_COMPARED = 8  # of the columns that may be the time, since each must be read whole


@dataclass(frozen=True, slots=True)
class Arrivals:
    """When each row's call arrived, and how that was read."""

    times: Floats  # in seconds, counted from 1970 if `dated`
    column: str
    unit: str  # empty if nothing shows it
    dated: bool


def unit_in(title: str) -> str | None:
    """Returns the unit that a title such as "Time (ms)", "ts_ms" or "timestampMillis" states."""
    return next((_UNIT_OF[part] for part in reversed(title_parts(title)) if part in _UNIT_OF), None)


def read_arrivals(log: Log, title: str | None, unit: str | None, day_first: bool | None) -> Arrivals:
    """`title`, `unit` and `day_first` are what the scenario says, if anything."""
    columns = _candidates(log) if title is None else [log.find(title)]
    if not columns:
        raise log.error(
            'no column says when the calls arrived; add a column "seconds" or "timestamp", or name one of '
            f'{", ".join(map(quoted, log.titles[:12]))}, as in calls = {{ file = "...", time = "TITLE" }}'
        )
    readings = [_read(log, column, unit, day_first) for column in columns if len(columns) <= _MOST_COMPARED]
    # A log is written in order of time, which tells an arrival from a latency.
    best = [each for each in readings if len(readings) == 1 or _in_order(each.times)]
    if not best or any((each.times != best[0].times).any() for each in best):
        titles = [quoted(log.titles[column]) for column in columns[:_MOST_COMPARED]]
        raise log.error(
            f"{' or '.join(titles)} may be when a call arrived; say which, as in "
            f'calls = {{ file = "...", time = {titles[0]} }}'
        )
    if not best[0].unit:
        raise _ask_for_unit(log, best[0].column, "has no unit that shows in its title or its size")
    if title is None and best[0].unit == _WHOLE_DAYS:
        raise log.error(
            f"the dates in {quoted(best[0].column)} have no time of day; add it to them, as in "
            f'2026-03-01 12:00, or if each row is for a day, write calls = {{ file = "...", time = '
            f"{quoted(best[0].column)} }}"
        )
    return best[0]


def title_parts(title: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", title[:200]))
    return re.findall(r"[^\W_]+", spaced.casefold())


def _candidates(log: Log) -> list[int]:
    """Returns the columns that have the best claim to be the arrival, by their titles and first cells."""
    firsts = {column: log.first(column) for column in range(len(log.titles))}
    named = {column for column in firsts if _names_a_time(log.titles[column])}
    dates = {column for column, cell in firsts.items() if has_date(cell)}
    numbers = {column for column, cell in firsts.items() if is_number(cell)}
    clocks = {column for column, cell in firsts.items() if is_clock(cell)}
    moments = clocks | {column for column in dates if has_clock(firsts[column])}
    timely = {column for column in numbers if _SOUNDS_LIKE_A_TIME.search(_without_unit(log.titles[column]))}
    moments |= {column for column in timely | (named & numbers) if _is_epoch(log, firsts[column])}
    return sorted((named & moments) or (moments | (named & numbers)) or (named & dates) or named)


def _names_a_time(title: str) -> bool:
    bare = _without_unit(title)
    return word(title) in TIME_TITLES or bare in TIME_TITLES or (not bare and unit_in(title) == "ms")


def _without_unit(title: str) -> str:
    return "".join(part for part in title_parts(title) if part not in _UNIT_OF)


def _is_epoch(log: Log, cell: str) -> bool:
    try:
        return _epoch_unit(log.numbers.read(cell)) is not None
    except InputError:  # a number that can be read in two ways is small in both
        return False


def _in_order(times: Floats) -> bool:
    way = np.sign(times[-1] - times[0])
    return bool(way and (np.diff(times) * way >= 0).all())


def _read(log: Log, column: int, unit: str | None, day_first: bool | None) -> Arrivals:
    if has_date(log.titles[column]):
        raise log.error(
            "this line is a call and not a header; add a line above it with a title for each column"
        )
    if has_date(log.first(column)) or ":" in log.first(column):
        return _from_dates(log, column, day_first)
    return _from_numbers(log, column, unit)


def _from_dates(log: Log, column: int, day_first: bool | None) -> Arrivals:
    title, cells = log.titles[column], log.cells(column)
    # The date and the time of day may each have a column.
    firsts = [log.first(each) for each in range(len(log.titles))]
    days = [each for each, cell in enumerate(firsts) if has_date(cell) and not has_clock(cell)]
    clocks = [each for each, cell in enumerate(firsts) if is_clock(cell)]
    if column in days + clocks and days and clocks:
        day, clock = (column if column in some else some[0] for some in (days, clocks))
        title = f"{log.titles[day]} and {log.titles[clock]}"
        cells = [all(pair) * " ".join(pair) for pair in zip(log.cells(day), log.cells(clock), strict=True)]
    times = log.read(cells, (dates := Dates(cells, day_first)).read, title)
    if dates.dated:
        times = times if dates.has_year else np.unwrap(times, period=366 * DAY)
        return Arrivals(times, title, "dates" if any(map(has_clock, cells)) else _WHOLE_DAYS, dated=True)
    # A clock that jumps by more than half a day has passed midnight.
    return Arrivals(np.unwrap(times, period=DAY), title, TIMES_OF_DAY, dated=False)


def _from_numbers(log: Log, column: int, given: str | None) -> Arrivals:
    title = log.titles[column]
    values = log.read(log.cells(column), lambda cell: _finite(log.numbers.read(cell), cell), title)
    first, last = float(values.min()), float(values.max())
    unit = given or unit_in(title) or _epoch_unit(first)
    if unit is None:
        return Arrivals(values, title, "", dated=False)
    length, name = UNITS[unit][0], UNITS[unit][1].split()[0]
    if max(last, -first) * length > _EPOCH[1]:
        raise _ask_for_unit(
            log, title, f"can't be in {name}, since it reaches {max(last, first, key=abs):.6g}"
        )
    if unit == "d" and _SERIAL[0] <= first <= _SERIAL[1]:
        return Arrivals(((values - _SERIAL_1970) * DAY).round(3), title, "a spreadsheet's days", dated=True)
    dated = _EPOCH[0] <= first * length <= _EPOCH[1]
    return Arrivals(values * length, title, name + " since 1970" * dated, dated)


def _ask_for_unit(log: Log, title: str, doubt: str) -> InputError:
    return log.error(
        f"the time in {quoted(title)} {doubt}; give the unit, as in "
        f'calls = {{ file = "...", time_unit = "ms" }}, with one of {", ".join(UNITS)}'
    )


def _epoch_unit(value: float) -> str | None:
    return next((u for u in ("s", "ms", "us", "ns") if _EPOCH[0] <= value * UNITS[u][0] <= _EPOCH[1]), None)


def _finite(value: float, cell: str) -> float:
    if not math.isfinite(value) or abs(value) > 1e20:
        raise InputError(f"{quoted(cell)} is too large for a time")
    return value
