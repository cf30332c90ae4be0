"""Works out how many calls each row of a log stands for.

Load testers and dashboards write files that look like logs, but have a row for each metric of a call, or one
row for all the calls of a second. Such a file is refused until its scenario says how to read it.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from ldp_aimd_core.model.arrays import Floats, Ints
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_services.config.arrivals import UNITS, title_parts, unit_in
from ldp_aimd_services.config.dates import DAY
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
    "tpm": "m",
}  # by the end of the title
_OF_ONE_CALL = re.compile(r"\b(avg|average|mean|median|per (req|request|call))\b")
_SUMS = {"aggregated", "total"}  # what load testers call the row that adds the others up


def pick_rows(log: Log, where: Mapping[str, Sequence[str]]) -> Ints:
    """Returns the rows that match one of the patterns for each column in `where`, in any case."""
    rows = np.arange(len(log))
    for title, patterns in where.items():
        cells = (part := log.only(rows)).distinct(column := log.find(title))
        wanted = {
            cell for cell in cells if any(_matches(cell.casefold(), each.casefold()) for each in patterns)
        }
        if not wanted:
            first = patterns[0]
            raise log.error(f"where: no row has {quoted(first)} in {quoted(title)}{choices(first, cells)}")
        rows = rows[[cell in wanted for cell in part.cells(column)]]
    return rows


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


def refuse_summary(
    log: Log, times: Floats, owner: Ints, resources: Collection[str], named: Collection[str]
) -> None:
    """Refuses a log with a column that counts calls, unless that column is `named` as an amount.

    A column such as "value", or one named after a resource, counts only where each owner's rows are evenly
    spaced, a second or more apart. They may skip idle times, and be 5% off.
    """
    for column, title in enumerate(log.titles):
        counts, plain = _COUNT.fullmatch(word(title)), word(title)
        if plain in map(word, named) or not (counts or _VALUE.fullmatch(plain)):
            continue
        if (counts and plain not in map(word, resources)) or _is_even(times, owner):
            cells = log.distinct(column)
            if other := next(
                (cell for cell in cells if is_number(cell) and log.numbers.read(cell) != 1), None
            ):
                raise log.error(
                    f"the rows are not one call each, since {quoted(title)} has {other}; name the column "
                    f'that counts the calls, as in calls = {{ file = "...", count = {quoted(title)} }}, or '
                    "write count = 1 if each row is a call"
                )


def refuse_a_day_for_each(log: Log, times: Floats, owner: Ints) -> None:
    """Refuses times of day that seem to pass midnight just where the rows go on to another owner."""
    days = times // DAY
    if np.ptp(times) > DAY and len(np.unique(owner + 1j * days)) == len(np.unique(owner)):
        raise log.error(
            "the times have no dates, and each team or agent seems to have a day of its own; add the dates, "
            "or sort the rows by time if all are of one day"
        )


def spans(times: Floats, owner: Ints) -> Floats:
    """Returns the seconds that each row covers: until its owner's next, or the usual gap if that is less."""
    gaps = _gaps(times, owner)
    return np.minimum(gaps, _usual_gap(times, gaps))


def counted(log: Log, title: str, values: Floats, times: Floats, seconds: Floats) -> Floats:
    """Returns the calls in each row of so many `seconds`, from a column of counts or of rates."""
    plain, rises = word(title), np.diff(values[np.argsort(times, kind="stable")])
    if re.search("total|cumul", plain) and rises.any() and (rises >= 0).all():
        raise log.error(
            f"{quoted(title)} may be a running total; name a column with each row's own calls, or write "
            f"count = {{ {quoted(title)} = 1 }} if this is one"
        )
    unit = unit_in(title) or _unit_of_rate(title)
    return values * seconds / UNITS[unit][0] if unit else values


def of_one_call(title: str, values: Floats, calls: Floats, seconds: Floats) -> Floats:
    """Returns the amount of each of a row's calls, from a column of totals, of rates or of means."""
    if unit := _unit_of_rate(title):
        values = values * seconds / UNITS[unit][0]
    elif _OF_ONE_CALL.search(" ".join(title_parts(title.replace("/", " per ")))):
        return values
    return values / np.where(calls, calls, 1.0)


def _unit_of_rate(title: str) -> str | None:
    """Returns "s" for a title such as "Requests/s" or "rps", but not for "latency_s"."""
    if "/" in title or "per" in title_parts(title):
        return unit_in(title)
    return next((unit for end, unit in _RATES.items() if word(title).endswith(end)), None)


def _is_even(times: Floats, owner: Ints) -> bool:
    def is_even(gaps: Floats) -> bool:
        return np.isfinite(gaps).sum() > 1 and gaps.min() > 0.95 * max(_usual_gap(times, gaps), 1.0)

    return is_even(np.diff(np.unique(times))) or is_even(_gaps(times, owner))


def _gaps(times: Floats, owner: Ints) -> Floats:
    """Returns the seconds from each row to its owner's next time, which are infinite for the last."""
    pairs, place = np.unique(owner + 1j * times, return_inverse=True)  # by owner, and then by time
    return np.append(np.where(np.diff(pairs.real), np.inf, np.diff(pairs.imag)), np.inf)[place]


def _usual_gap(times: Floats, own: Floats) -> float:
    """Owners may skip their idle times, and may each have their rows at another moment."""
    if not len(gaps := np.diff(np.unique(times))):
        return 1.0
    least_own = np.quantile(own[own < np.inf], 0.1, method="lower") if own.min() < np.inf else 0.0
    return float(max(np.quantile(gaps, 0.5, method="lower"), least_own))
