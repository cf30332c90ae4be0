"""What a rate has granted lately, for a limit that holds in any window.

The bucket alone keeps every window that ends with a small call within the capacity, since its burst comes out
of that capacity. A call that is larger than the burst overdraws the bucket, so it must also fit beside what
the window that ends with it already holds.
"""

import math
from collections import defaultdict

_SLICES = 200  # an amount is remembered for at most two of these beyond the window, which costs 1% of it


class Window:
    """The amounts of the last `seconds`, summed by slices of that time."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self._slice = seconds, seconds / _SLICES
        self._amounts = defaultdict[int, float](float)  # by the slice at whose start they are forgotten

    def add(self, amount: float, time: float) -> None:
        self._amounts[math.ceil(time / self._slice) + _SLICES + 1] += amount
        if len(self._amounts) > 2 * _SLICES:
            self._forget(time)

    def assume(self, rate: float, at_once: float, now: float) -> None:
        """Start over, as if `rate` had been granted all along, and so much more just now."""
        self._amounts.clear()
        for age in range(1, _SLICES + 1):
            self.add(rate * self._slice, now - age * self._slice)
        self.add(at_once, now)

    def wait(self, room: float, now: float) -> float:
        """Return the seconds until the window holds no more than `room`."""
        self._forget(now)
        held, until = math.fsum(self._amounts.values()), now
        for end in sorted(self._amounts):
            if held <= room:
                break
            held, until = held - self._amounts[end], end * self._slice
        return until - now

    def _forget(self, now: float) -> None:
        for end in [end for end in self._amounts if end * self._slice <= now]:
            del self._amounts[end]
