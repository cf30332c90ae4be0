"""Reads one log into calls: when each arrived, whose it is, and what it takes."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ldp_aimd_core.agents.checks import check_quantity
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.arrays import Floats, Ints
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.config import rows
from ldp_aimd_services.config.arrivals import (
    TIME_TITLES,
    TIMES_OF_DAY,
    UNITS,
    Arrivals,
    read_arrivals,
    unit_in,
)
from ldp_aimd_services.config.log import Log
from ldp_aimd_services.config.section import Section, flag, one_of, table, text, texts
from ldp_aimd_services.config.sheet import word

_UNIT = one_of(*UNITS)
_NAME_COLUMNS = (
    "; name the columns that a resource adds up, as in "
    'calls = { file = "...", amounts.tokens = ["in", "out"] }'
)
_IF_EMPTY = 'say what it stands for, as in calls = { file = "...", empty = 0 }'

# What a call takes of a resource: a fixed amount, or a sum of columns that each have a factor.
Source = float | dict[str, float]


@dataclass(frozen=True, slots=True)
class CallLog:
    """The calls of one log, in order of arrival."""

    path: Path
    arrivals: Arrivals
    times: Floats  # in seconds, from the same origin as `arrivals`
    amounts: Floats  # calls by resources
    reserved: Floats | None
    durations: Floats | None
    by: str | None  # the title of the column that says whose each call is
    owners: list[str]  # the names in that column, as they first appear
    owner: Ints  # each call's place among those


def read_source(value: Any) -> Source:
    if isinstance(value, dict) and value:
        return {text(title): check_quantity(factor) for title, factor in value.items()}
    if isinstance(value, str | list):
        titles = texts(value if isinstance(value, list) else [value])
        return {title: float(titles.count(title)) for title in titles}
    return check_quantity(value)


def read_call_log(
    path: Path,
    keys: Section,
    ones: Mapping[str, bool],
    given: Mapping[str, Source],
    reserve: Mapping[str, Source],
    owner_titles: Sequence[str],
) -> CallLog:
    """`ones` says for each resource whether a call takes 1 of it when the log has no column of that name."""
    time, by, count = keys.get("time", text), keys.get("by", text), keys.get("count", read_source)
    named = [title for source in given.values() if isinstance(source, dict) for title in source]
    whole = Log(path, {*TIME_TITLES, *owner_titles, *map(word, (time or "", by or "", *named, *ones))} - {""})
    log = whole.only(picked := rows.pick_rows(whole, where := keys.get("where", _patterns) or {}))
    if count != 1:
        rows.refuse_metrics(log, where)
    how = time, keys.get("time_unit", _UNIT), keys.get("day_first", flag)
    arrivals, columns = read_arrivals(log, *how), _Columns(log, keys.get("empty", check_quantity))
    by = by or next(filter(log.has, owner_titles), None)
    owners, owner = _numbered(log.cells(log.find(by))) if by else ([], np.zeros(len(log), np.intp))
    times = arrivals.times
    if arrivals.unit == TIMES_OF_DAY:  # only all the rows show on which day each falls
        times = read_arrivals(whole, *how).times[picked] if where else times
        rows.refuse_a_day_for_each(log, times, owner)
    if count is None:
        rows.refuse_summary(log, times, owner, ones, named)
        row = times.argsort(kind="stable")
        times, total = times[row], columns.total
    else:
        counts, spans = columns.total(count), rows.spans(times, owner)
        if isinstance(title := keys.values["count"], str):
            counts = rows.counted(log, title, counts, times, spans)
        row, times = _spread(times, counts, spans, owner)
        total = functools.partial(columns.total, calls=counts, seconds=spans)

    def by_resource(sources: Mapping[str, Source]) -> Floats:
        return np.column_stack([total(source)[row] for source in sources.values()])

    usual: dict[str, Source] = {
        name: 1.0 if one and not log.has(name) else {name: 1.0} for name, one in ones.items()
    }
    return CallLog(
        path,
        arrivals,
        times,
        by_resource({**usual, **given}),
        by_resource({**usual, **given, **reserve}) if reserve else None,
        columns.total(_duration(log, keys))[row] if "duration" in keys else None,
        by,
        owners,
        owner[row],
    )


class _Columns:
    """Reads a log's columns of amounts, each only once."""

    def __init__(self, log: Log, empty: float | None) -> None:
        self._log, self._empty = log, empty
        self._values = functools.cache(self._read)

    def total(self, source: Source, calls: Floats | None = None, seconds: Floats | None = None) -> Floats:
        """Returns the amount of one call of each row. A row may stand for many `calls`, over `seconds`."""
        if not isinstance(source, dict):
            return np.full(len(self._log), source)
        total = np.zeros(len(self._log))
        for title, factor in source.items():
            values = self._values(title)
            if calls is not None and seconds is not None:
                values = rows.of_one_call(title, values, calls, seconds)
            total += factor * values
        return total

    def _read(self, title: str) -> Floats:
        log = self._log
        if not any(cells := log.cells(log.find(title, _NAME_COLUMNS))):
            raise log.error(f"the column {quoted(title)} is empty")

        @functools.cache
        def amount(cell: str) -> float:
            return check_quantity(log.numbers.read(cell)) if cell or self._empty is None else self._empty

        return log.read(cells, amount, title, _IF_EMPTY)


def _numbered(cells: list[str]) -> tuple[list[str], Ints]:
    """Returns the different cells, and the place of each cell among them."""
    places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
    return list(places), np.fromiter(map(places.__getitem__, cells), np.intp, len(cells))


def _spread(times: Floats, counts: Floats, spans: Floats, owner: Ints) -> tuple[Ints, Floats]:
    """Returns the row and the time of each call, in order. A row's calls are spread evenly over its span."""
    if not 0.5 < (total := counts.sum()) <= limits.CALLS:
        raise InputError(f"it counts {total:,.0f} calls, and a log may have from 1 to {limits.CALLS:,}")
    # Fractions of a call carry over to the same owner's next row.
    order = owner.argsort(kind="stable")
    ends = np.cumsum(counts[order]).round().astype(np.intp)
    whole = np.diff(ends, prepend=0)
    row = np.repeat(order, whole)
    part = (np.arange(len(row)) - np.repeat(ends - whole, whole)) / np.repeat(whole, whole)
    spread = times[row] + part * spans[row]
    by_time = np.lexsort((row, spread))
    return row[by_time], spread[by_time]


def _patterns(value: object) -> dict[str, list[str]]:
    """Reads `where`. A number or a boolean stands for the text that a log has for it."""
    patterns = {}
    for title, given in table(value).items():
        with at(title):
            values = given if isinstance(given, list) and given else [given]
            patterns[title] = [
                quoted(each) if isinstance(each, int | float) else text(each) for each in values
            ]
    return patterns


def _duration(log: Log, keys: Section) -> Source:
    """Reads `duration`, which is a length of time or the title of a column."""
    given = keys.values["duration"]
    if not isinstance(given, str) or (given[:1].isdigit() and not log.has(given)):
        return keys.need("duration", seconds, '"5s"')
    unit = keys.get("duration_unit", _UNIT) or unit_in(log.titles[log.find(given)])
    if unit is None:
        raise log.error(f'the title {quoted(given)} states no unit; give it, as in duration_unit = "ms"')
    return {given: UNITS[unit][0]}
