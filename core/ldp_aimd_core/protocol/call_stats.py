"""What became of an agent's calls."""

from bisect import bisect_left
from collections import defaultdict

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

    def served(self, resources: tuple[str, ...], amounts: list[float], wait: float | None) -> None:
        """`wait` is None for a call that was served at once."""
        taken = self.taken
        for resource, amount in zip(resources, amounts, strict=True):
            taken[resource] += amount
        if wait is None:
            self.immediate += 1
        else:
            self.delayed += 1
            self.waits[bisect_left(WAIT_BUCKETS, wait)] += 1
            self.waited += wait

    def settled(self, resources: tuple[str, ...], refunds: list[float]) -> None:
        for resource, refund in zip(resources, refunds, strict=True):
            (self.refunded if refund > 0 else self.taken)[resource] += abs(refund)

    def refuse(self) -> None:
        self.refused += 1

    def queued(self, change: int) -> None:
        self.waiting += change
