"""After a vendor's 429: cut the pool's rate, and creep back up.

The vendor's own bucket was empty at this 429 and at the last, so what the pool granted in between is about
what the vendor allows. The rate goes there, and then grows with the cube of the time, as in TCP's CUBIC:
slowly while it is near the limit that it found, and fast once that has plainly gone.
"""

import math
from collections.abc import Sequence

# The cut when there is no last 429 to measure from, and the bounds on a measured cut.
_FIRST_CUT, _DEEPEST_CUT, _LEAST_CUT = 0.7, 0.5, 0.9
# The rate doubles in this time. It sets how often the limit is probed, and how soon a lifted one is found.
_DOUBLING_SECONDS = 38.0
# The 429s of calls that were already under way are one event.
_SAME_EVENT_SECONDS = 0.5


class Backoff:
    """The part of its stated rate at which a pool grants."""

    def __init__(self) -> None:
        self.events = 0
        self._start, self._since = 1.0, -math.inf

    def part(self, now: float) -> float:
        if self._start == 1:
            return 1.0
        return min(self._start * (1 + (max(now - self._since, 0.0) / _DOUBLING_SECONDS) ** 3), 1.0)

    def throttled(self, now: float, pause: float, floor: float, paid: Sequence[float]) -> bool:
        """Take in a 429, and return whether it is a new event.

        `paid` is what has been granted of each rate since the last event, in seconds of the stated rate.
        """
        if now < self._since + _SAME_EVENT_SECONDS:
            return False
        part = self.part(now)
        # The resource that was closest to its rate. One that went past it was drawing on a deep bucket.
        parts = [seconds / (now - self._since) for seconds in paid]
        measured = max((each for each in parts if each <= 1), default=1.0) if part < 1 else _FIRST_CUT
        self._start = max(min(max(measured, _DEEPEST_CUT * part), _LEAST_CUT * part), floor)
        self._since = now + pause
        self.events += 1
        return True
