"""What became of an agent's calls."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping

WAIT_BUCKETS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)


class CallStats:
    """Counts since the start. In shadow they say what would have happened."""

    def __init__(self) -> None:
        self.immediate = self.delayed = self.refused = 0
        self.waits = [0] * (len(WAIT_BUCKETS) + 1)  # of the delayed calls, by bucket
        self.waited = 0.0
        self.waiting = 0  # now
        # By resource. What was used is the one less the other.
        self.taken: defaultdict[str, float] = defaultdict(float)
        self.refunded: defaultdict[str, float] = defaultdict(float)

    @property
    def served_by_wait(self) -> list[int]:
        """All served calls, by the buckets of `WAIT_BUCKETS`."""
        return [self.immediate + self.waits[0], *self.waits[1:]]

    def served(self, wait: float | None, amounts: Mapping[str, float] | None = None) -> None:
        """`wait` is None for a call that was served at once."""
        for resource, amount in amounts.items() if amounts else ():
            self.taken[resource] += amount
        if wait is None:
            self.immediate += 1
        else:
            self.delayed += 1
            self.waits[bisect_left(WAIT_BUCKETS, wait)] += 1
            self.waited += wait

    def settled(self, reserved: Mapping[str, float], used: Mapping[str, float]) -> None:
        for resource, amount in used.items():
            refund = reserved.get(resource, 0.0) - amount
            (self.refunded if refund > 0 else self.taken)[resource] += abs(refund)

    def refuse(self) -> None:
        self.refused += 1
