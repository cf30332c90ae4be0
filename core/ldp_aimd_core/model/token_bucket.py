"""A token bucket."""

import math

# A timer that is set for the moment at which a bucket has enough must find enough there, however it rounds.
_ROUNDING = 1e-9


class TokenBucket:
    """Gains `rate` a second, up to `depth`. Its level is negative while it is in debt."""

    __slots__ = ("depth", "filled_at", "level", "rate")

    def __init__(self, rate: float, depth: float, level: float, now: float) -> None:
        self.rate, self.depth, self.level = rate, depth, min(level, depth)
        self.filled_at = now  # if this is in the future, the bucket gains nothing until then

    def fill(self, now: float) -> float:
        """Bring the level up to date, and return it."""
        if now > self.filled_at:
            level = self.level + self.rate * (now - self.filled_at)
            self.level = level if level < self.depth else self.depth  # `min` is slow for this hot path
            self.filled_at = now
        return self.level

    def add(self, amount: float, now: float) -> None:
        """Add tokens, or take them if the amount is negative."""
        level = self.fill(now) + amount
        self.level = level if level < self.depth else self.depth

    def resize(self, rate: float, depth: float, now: float) -> None:
        self.level = min(self.fill(now), depth)
        self.rate, self.depth = rate, depth

    def wait(self, amount: float, now: float) -> float:
        """Return the seconds until the level reaches `amount`: 0 if it has, and infinity if it never will."""
        lack = amount - self.fill(now)
        if lack <= _ROUNDING * (amount + self.rate):
            return 0.0
        if not self.rate or amount > self.depth:
            return math.inf
        return self.filled_at - now + lack / self.rate
