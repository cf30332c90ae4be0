"""The limits that the vendor's answers state. A pool follows one that is below its own.

Several models may pass one pool, and the vendor limits each of them apart. So the highest limit counts, or
one call to a rare model would slow all the others.
"""

import math
from dataclasses import replace

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.quota.messages import Amounts

_KEPT_SECONDS = 600.0
_MOST_MODELS = 64


class StatedLimits:
    """What each model has lately been said to allow in a minute."""

    def __init__(self) -> None:
        self._by_model: dict[str, tuple[float, Amounts]] = {}  # each with its end, the oldest first
        self._highest: dict[str, float] = {}

    @property
    def changes_at(self) -> float:
        return next((ends_at for ends_at, _ in self._by_model.values()), math.inf)

    def note(self, model: str, per_minute: Amounts, now: float) -> None:
        self._by_model.pop(model, None)
        self._by_model[model] = now + _KEPT_SECONDS, per_minute

    def review(self, now: float) -> bool:
        """Forget old statements, and return whether a limit has changed since the last review."""
        while self.changes_at <= now or len(self._by_model) > _MOST_MODELS:
            del self._by_model[next(iter(self._by_model))]
        before, self._highest = self._highest, {}
        for _, amounts in self._by_model.values():
            for name, amount in amounts.items():
                self._highest[name] = max(self._highest.get(name, 0.0), amount)
        return before != self._highest

    def applied(self, limit: Limit) -> Limit:
        """Return the limit that is in force. Its burst shrinks with its rate."""
        if not 0 < (capacity := self._highest.get(limit.name, 0.0) / 60 * limit.per) < limit.capacity:
            return limit
        return replace(limit, capacity=capacity, burst=limit.burst * capacity / limit.capacity)
