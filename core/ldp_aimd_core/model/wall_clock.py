"""The date and time, which the core needs for limits that reset and cannot find out for itself."""

import math
from typing import Protocol

PERIODS = ("day", "week", "month", "never")
_SIMULATED_DAYS = {"day": 1, "week": 7, "month": 30}


class WallClock(Protocol):
    """A clock that tells the date. Unlike the monotonic `now`, it may be set forward or back."""

    def time(self, now: float) -> float:
        """Return the seconds since 1970 at the monotonic time `now`, which is the present."""

    def period_end(self, period: str, timezone: str, time: float) -> float:
        """Return when the day, week or month that contains `time` ends. For "never" it is infinite."""


class SimulatedClock:
    """A wall clock for runs without dates. Every period starts at time 0, and a month has 30 days."""

    def time(self, now: float) -> float:
        return now

    def period_end(self, period: str, timezone: str, time: float) -> float:
        if period == "never":
            return math.inf
        length = _SIMULATED_DAYS[period] * 86_400.0
        return (time // length + 1) * length
