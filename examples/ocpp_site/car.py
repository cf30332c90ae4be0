"""What one car draws on each of its charger's terminals, as far as the charger's readings show it.

Where they leave doubt, the car is given less than it may be drawing, and more terminals than it may be using.
Both are safe: the first makes the building's load seem larger, and the second reserves more for the car.

A charger that reports only power or energy does not say which terminals are in use. But a car uses L1, or L1
and L2, or all three, and takes all of the least current that can be offered. So such a car is held at that
current until its total has shown how many terminals it uses.
"""

import math
import statistics
import time
from collections import deque

from readings import Reading, Readings

LEAST_AMPS = 6  # a car can't be offered less, other than 0
IDLE_AMPS = 1  # a phase that carries no more than this is not in use
SPARE_AMPS = 2  # a car that draws less than its limit keeps this much room to speed up


class Car:
    """A car on a charger with `wired` terminals. It follows each limit within `delay` seconds."""

    def __init__(self, readings: Readings, wired: int, rating: int, delay: float, limit: int) -> None:
        self.readings, self._wired, self._rating, self._delay = readings, range(wired), rating, delay
        self.amps = [0.0] * wired  # by terminal
        self.terminals = list(self._wired)  # those that it may be using
        self.most = rating  # the highest limit that is of use to it
        self._limits = deque([(-math.inf, limit)], maxlen=100)  # each with the time at which it was set
        self._count = 0  # of its terminals, once a total has shown that
        self._drawing_since = math.inf

    @property
    def limit(self) -> int:
        """The most that its charger may be allowing it."""
        return self._limits[-1][1]

    @limit.setter
    def limit(self, amps: int) -> None:
        if amps != self.limit:
            self._limits.append((time.monotonic(), amps))

    def review(self) -> None:
        """Work out `amps`, `terminals` and `most` from the latest readings."""
        readings, total = self.readings, self.readings.total()
        named = [readings.of_terminal(terminal) for terminal in self._wired]
        if len(named) == 1:
            named = [named[0] or readings.unnamed_current() or total]
        if all(named):
            self.amps = [each.amps for each in named]
            self.terminals = [each for each in self._wired if self.amps[each] > IDLE_AMPS] or self.terminals
        elif total and self._count_terminals(total):
            self.terminals = list(range(self._count))
            self.amps = [self._at_end(total) / self._count * (each < self._count) for each in self._wired]
        else:
            least = self._least_of(total or readings.unnamed_current())
            self.amps = [each.amps if each else amps for each, amps in zip(named, least, strict=True)]
            self.terminals = list(self._wired)
            self.most = LEAST_AMPS if readings.has_total and len(named) > 1 else self._rating
            return
        drawn, reading = round(max(self.amps)), named[0] if all(named) else total
        slow = drawn <= min(self._limits_between(reading.since, reading.until)) - SPARE_AMPS
        self.most = min(max(drawn + SPARE_AMPS, LEAST_AMPS), self._rating) if slow else self._rating

    def _count_terminals(self, total: Reading) -> int:
        limits = self._limits_between(total.since, total.until)
        # A car may be slow to start, so its first total does not count.
        self._drawing_since = min(self._drawing_since, total.until) if total.amps > IDLE_AMPS else math.inf
        steady = self._drawing_since <= total.since and self._drawing_since < total.until
        if total.amps > (self._count + 0.5) * max(limits):  # it has begun to use more of them
            self._count = 0
        if not self._count and steady and limits == {LEAST_AMPS}:
            self._count = min(round(total.amps / LEAST_AMPS), len(self._wired))
        return self._count

    def _least_of(self, total: Reading | None) -> list[float]:
        """Return the least that each terminal carries of a total. L1 has the most, and L3 the least."""
        if total is None:
            return [0.0] * len(self._wired)
        size, limit = len(self._wired), max(self._limits_between(total.since, total.until))
        first = self._at_end(total) / min(max(round(total.amps / LEAST_AMPS), 1), size)
        return [first, *(max(total.amps - each * limit, 0) / (size - each) for each in self._wired[1:])]

    def _at_end(self, reading: Reading) -> float:
        """Return a mean as it stands now, by taking the car to have followed a rise of its limit since.

        That may be too much for a car that is slow. But then the pool has reserved more than it draws.
        """
        times = [reading.since + (reading.until - reading.since) * (tenth + 0.5) / 10 for tenth in range(10)]
        least = [min(self._limits_between(each, each)) for each in times]
        return reading.amps * max(least[-1] / statistics.fmean(least), 1) if any(least) else reading.amps

    def _limits_between(self, start: float, end: float) -> set[int]:
        """Return every limit that the car may have been following at that time."""
        limits = set()
        for since, amps in reversed(self._limits):
            if since <= end:
                limits.add(amps)
            if since + self._delay <= start:
                break
        return limits or {self._rating}
