"""The rate at which a total has grown lately."""

import math

MEMORY = 5.0  # the time constant with which the past fades, in seconds


class RecentRate:
    """An exponential moving average, which is not too low just after a start.

    It is worked out from readings of the total, so a call costs it nothing.
    """

    __slots__ = ("_at", "_rate", "_total", "_weight")

    def __init__(self, now: float) -> None:
        self._at = now
        self._total = self._rate = self._weight = 0.0

    def read(self, total: float, now: float) -> float:
        """Take in the present total, and return its growth in a second."""
        if now > self._at:
            new = -math.expm1((self._at - now) / MEMORY)
            self._rate += new * ((total - self._total) / (now - self._at) - self._rate)
            self._weight += new * (1 - self._weight) * bool(total)  # time before the first call is left out
            self._at, self._total = now, total
        return max(self._rate, 0.0) / max(self._weight, 1 / MEMORY)  # a first call stands for a second
