"""Days, weeks and months in a time zone, for limits that reset."""

import math
import time
from datetime import UTC, date, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from ldp_aimd_core.model.error_text import quoted, suggestion
from ldp_aimd_core.model.errors import InputError


def zone(name: str) -> tzinfo:
    """Return the time zone with this IANA name."""
    if name == "UTC":
        return UTC
    try:
        # "localtime" is a file among the zones, but it could differ between a leader and its standby.
        if name != "localtime":
            return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        pass
    if not (known := sorted(available_timezones() - {"localtime"})):
        raise InputError("this machine has no time zone database; run `pip install tzdata`")
    hint = suggestion(name, known) or '; give an IANA name, such as "Europe/Berlin"'
    raise InputError(f"there is no time zone {quoted(name)}{hint}")


def period_end(period: str, timezone: str, moment: float) -> float:
    """Return the first local midnight after `moment` that starts a day, a week (on Monday) or a month.

    Where summer time skips midnight, the period starts when the clocks jump. Where midnight comes twice, it
    starts at the first.
    """
    if period == "never":
        return math.inf
    place = zone(timezone)
    day = datetime.fromtimestamp(moment, place).date()
    while True:
        day = _next_start(period, day)
        if (end := datetime(day.year, day.month, day.day, tzinfo=place).timestamp()) > moment:
            return end


def period_name(period: str, timezone: str, ends_at: float) -> str:
    """Return a name such as 2027-01-31, 2027-W04 or 2027-01 for the period that ends then."""
    if period == "never":
        return "lifetime"
    pattern = {"day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m"}[period]
    return datetime.fromtimestamp(ends_at - 1, zone(timezone)).strftime(pattern)


def _next_start(period: str, day: date) -> date:
    if period == "month":
        return (day.replace(day=1) + timedelta(days=31)).replace(day=1)
    return day + timedelta(days=7 - day.weekday() if period == "week" else 1)


class SystemClock:
    """The machine's wall clock."""

    def time(self, now: float) -> float:
        return time.time()

    def period_end(self, period: str, timezone: str, time: float) -> float:
        return period_end(period, timezone, time)


class ReplayClock(SystemClock):
    """The wall clock of a scenario that begins at the date `start`."""

    def __init__(self, start: float) -> None:
        self._start = start

    def time(self, now: float) -> float:
        return self._start + now
