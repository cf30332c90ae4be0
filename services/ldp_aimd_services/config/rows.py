"""Works out how many calls each row of a log stands for.

Load testers and dashboards write files that look like logs, but have a row for each metric of a call, or one
row for all the calls of a second. Such a file is refused until its scenario says how to read it.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_services.config.arrivals import UNITS, unit_in
from ldp_aimd_services.config.log import Log
from ldp_aimd_services.config.numbers import is_number
from ldp_aimd_services.config.sheet import word

# These are matched against a title's letters and digits.
_METRIC = re.compile(r"metric(name)?|measurement")
_NAME = re.compile(r"name|label|field|key|series|variable")
_VALUE = re.compile(r"(metric)?value|sum|n|successes|responses")
_COUNT = re.compile(
    r"(total|cumulative|num|numberof|n|http|api|model)*"
    r"((request|req|call|sample|hit|invocation|transaction)(s|count|rate|s?(per)?(s|sec|second|min|minute|h|hour))"
    r"|count|queries|rps|qps|tps|rpm|throughput)(total|count|sum)?"
)
_RATES = {
    "rps": "s",
    "qps": "s",
    "tps": "s",
    "throughput": "s",
    "rate": "s",
    "rpm": "m",
}  # by the end of the title
_SUMS = {"aggregated", "total"}  # what load testers call the row that adds the others up


def pick_rows(log: Log, where: Mapping[str, Sequence[str]]) -> None:
    """Keeps the rows that match one of the patterns for each column in `where`, in any case."""
    for title, patterns in where.items():
        cells = log.distinct(column := log.find(title))
        wanted = {
            cell for cell in cells if any(_matches(cell.casefold(), each.casefold()) for each in patterns)
        }
        if not wanted:
            first = patterns[0]
            raise log.error(f"where: no row has {quoted(first)} in {quoted(title)}{choices(first, cells)}")
        log.keep(column, wanted)


def _matches(cell: str, pattern: str) -> bool:
    return cell == pattern or fnmatchcase(cell, pattern)


def refuse_metrics(log: Log, where: Collection[str]) -> None:
    """Refuses a log with rows of several kinds, unless `where` has picked among them."""
    picked = set(map(log.find, where))
    has_values = any(word(title) == "value" for title in log.titles)
    for column, title in enumerate(log.titles):
        if column not in picked and (_METRIC.fullmatch(word(title)) or _NAME.fullmatch(word(title))):
            kinds = log.distinct(column)
            summed = not _SUMS.isdisjoint(map(str.lower, kinds))
            if len(kinds) > 1 and (_METRIC.fullmatch(word(title)) or has_values or summed):
                raise log.error(
                    f"the rows are not one call each, since {quoted(title)} has "
                    f"{', '.join(map(quoted, kinds[:4]))}; pick those that are calls, as in "
                    f'calls = {{ file = "...", where = {{ {quoted(title)} = {quoted(kinds[0])} }} }}, '
                    "or write count = 1 if each row is a call"
                )


def refuse_summary(log: Log, times: Floats, resources: Collection[str], named: Collection[str]) -> None:
    """Refuses a log with a column that counts calls, unless that column is `named` as an amount.

    A column such as "value", or one named after a resource, counts only where the rows are evenly spaced, a
    second or more apart. They may skip idle times, and be 5% off.
    """
    gaps = np.diff(np.unique(times))
    even = len(gaps) > 1 and gaps.min() > 0.95 * max(_usual(gaps), 1.0)
    for column, title in enumerate(log.titles):
        counts, plain = _COUNT.fullmatch(word(title)), word(title)
        if plain in map(word, named) or not (counts or _VALUE.fullmatch(plain)):
            continue
        if even or (counts and plain not in map(word, resources)):
            cells = log.distinct(column)
            if other := next(
                (cell for cell in cells if is_number(cell) and log.numbers.read(cell) != 1), None
            ):
                raise log.error(
                    f"the rows are not one call each, since {quoted(title)} has {other}; name the column "
                    f'that counts the calls, as in calls = {{ file = "...", count = {quoted(title)} }}, or '
                    "write count = 1 if each row is a call"
                )


def spans(times: Floats) -> Floats:
    """Returns the seconds that each row covers: until the next time, or the usual gap if that is less."""
    distinct = np.unique(times)
    gaps = np.diff(distinct)
    usual = _usual(gaps) if len(gaps) else 1.0
    return np.minimum(np.append(gaps, usual), usual)[np.searchsorted(distinct, times)]


def _usual(gaps: Floats) -> float:
    return float(np.quantile(gaps, 0.5, method="lower"))


def counted(log: Log, title: str, values: Floats, times: Floats) -> Floats:
    """Returns the calls in each row, from a column that its title shows to be a count or a rate."""
    plain, rises = word(title), np.diff(values[np.argsort(times, kind="stable")])
    if re.search("total|cumul", plain) and rises.any() and (rises >= 0).all():
        raise log.error(
            f"{quoted(title)} may be a running total; name a column with each row's own calls, or write "
            f"count = {{ {quoted(title)} = 1 }} if this is one"
        )
    unit = unit_in(title) or next((unit for end, unit in _RATES.items() if plain.endswith(end)), None)
    return values * spans(times) / UNITS[unit][0] if unit else values
