"""A token bucket whose rate is a grant.

The bucket starts empty, fills at the grant's rate, and never holds more than `burst` seconds of the current
grant: a falling grant discards tokens, and a rising one adds none. The grants of a pool add up to its
capacity at most. So at any moment all its buckets together hold at most `burst` seconds of the capacity and
fill no faster than the capacity, which limits the whole pool over any window, however grants move.

A weight that is larger than the bucket is taken from `_saved`, which goes on counting when the bucket is
full. Every take brings `_saved` back down to the tokens, so only the first weight in a window can use it.
"""

import math

from ldp_aimd_core.model.token_bucket import TokenBucket


class Bucket:
    """A token bucket whose rate is a grant."""

    __slots__ = ("_saved", "_saved_at", "_taken_at", "_tokens", "burst", "expires", "grant", "per")

    def __init__(self) -> None:
        self.grant, self.per, self.burst = 0.0, 1.0, 1.0
        self._tokens = TokenBucket(0.0, 0.0, 0.0, -math.inf)
        self._saved = self._saved_at = self._taken_at = 0.0
        self.expires = -math.inf

    def configure(self, per: float, burst: float) -> None:
        """Set the period and the burst. The tokens stay, converted to the new unit."""
        tokens = self._tokens
        self._saved *= self.per / per
        tokens.level = min(tokens.level * self.per, self.grant * burst) / per
        tokens.rate, tokens.depth = self.grant / per, self.grant / per * burst
        self.per, self.burst = per, burst

    def follow(self, now: float, grant: float, expires: float) -> None:
        tokens = self._tokens
        if now < self.expires and self.grant:
            self._saved += tokens.rate * (now - self._saved_at)
        else:
            self._saved, tokens.level, tokens.filled_at = 0.0, 0.0, now
        tokens.resize(grant / self.per, grant / self.per * self.burst, now)
        self.grant, self.expires, self._saved_at = grant, expires, now

    def take(self, now: float, weight: float) -> float:
        """Take `weight` and return 0, or return the seconds until the current grant will cover it."""
        if now >= self.expires or not self.grant:
            return math.inf
        tokens = self._tokens
        if weight <= tokens.fill(now):
            tokens.level -= weight
        elif weight <= tokens.depth:
            return (weight - tokens.level) / tokens.rate
        else:
            # What was saved under a larger grant counts only as far as this one would have saved it.
            most = tokens.rate * (now - self._taken_at + self.burst)
            saved = min(self._saved + tokens.rate * (now - self._saved_at), most)
            if saved < weight:
                return (weight - saved) / tokens.rate
            tokens.level = min(tokens.level, saved - weight)
        self._saved, self._saved_at, self._taken_at = tokens.level, now, now
        return 0.0
