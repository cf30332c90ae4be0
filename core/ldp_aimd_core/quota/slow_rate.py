"""Keeps the level of a slow token bucket in the store, so that a restart neither empties nor refills it.

The record gives a level at one time, from which a successor works out the level at any later time. The
root keeps that estimate a little below the true level, as write_ahead.py does with a counter.
"""

import math
from dataclasses import replace

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.stored import StoredBucket
from ldp_aimd_core.model.wall_clock import WallClock
from ldp_aimd_core.quota.resources import Rate
from ldp_aimd_core.quota.shares import Share
from ldp_aimd_core.quota.write_ahead import BLOCK

# A bucket is slow if it takes at least so many seconds to fill. A restart costs a quicker one too little to
# be worth the writes.
_SLOW_SECONDS = 3600.0


def is_slow(limit: Limit) -> bool:
    return limit.rate > 0 and limit.burst / limit.rate >= _SLOW_SECONDS * (1 - 1e-9)


class SlowRate(Rate):
    """A bucket, and what the store says of it. One that the store has never had starts full."""

    def __init__(
        self, pool: str, limit: Limit, clock: WallClock, stored: StoredBucket | None, now: float
    ) -> None:
        super().__init__(pool, limit, now)
        self._clock, self._stated_rate = clock, limit.rate
        self._confirmed = self._proposed = stored
        self.writing = False  # a write to the store is under way
        self.restore(None if stored is None else self._restored(now), now)

    def wait(self, share: Share, amount: float, ahead: float, now: float) -> float:
        if self.writing and not self.is_written(share, now):
            return math.inf
        return super().wait(share, amount, ahead, now)

    def takes_refund(self, age: float, now: float) -> bool:
        return True  # the store says which settlements have been counted

    def expect_repeat(self, share: Share, refund: float) -> None:
        self._confirmed, self._proposed = (
            each and replace(each, ahead=each.ahead - refund) for each in (self._confirmed, self._proposed)
        )

    def is_written(self, share: Share, now: float) -> bool:
        return not self.granted or self._restored(now) <= self.bucket.fill(now)

    def runs_low(self, now: float) -> bool:
        # Before the first grant nothing is written ahead, so that a crash loop forfeits nothing.
        margin = BLOCK * self.limit.burst / 2
        return self._restored(now) > self.bucket.fill(now) + (-margin if self.granted else margin)

    def propose(self, now: float, exact: bool = False) -> StoredBucket:
        ahead = BLOCK * self.limit.burst if self.granted and not exact else 0.0
        self._proposed = StoredBucket(self.bucket.fill(now), self._clock.time(now), ahead)
        self.writing = True
        return self._proposed

    def confirm(self) -> None:
        self._confirmed, self.writing = self._proposed, False

    def _restored(self, now: float) -> float:
        """Return the highest level that a successor could start with."""
        if self._confirmed is None or self._proposed is None:
            return math.inf
        time, rate = self._clock.time(now), max(self._stated_rate, self.limit.rate)
        return max(
            min(each.level + rate * max(time - each.at, 0.0), self.limit.burst) - each.ahead
            for each in (self._confirmed, self._proposed)
        )
