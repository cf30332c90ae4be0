"""Handover: keeping within the capacity when devices take time to follow a falling grant.

Each agent is allowed the least of its grants over the last `handover` seconds. A slow device may still draw
what it was allowed at any moment of that time, but each of those allowances was at most its grant at the
start of that time. So together the devices draw at most the grants of one earlier moment, and those fit.
"""

import math
from typing import Self

import numpy as np

from ldp_aimd_core.model.arrays import Floats, Ints
from ldp_aimd_core.model.params import LEASE_MARGIN

# The handover time is split into this many slots, so a grant rises up to a tenth later than it could.
_SLOTS = 10


class Handover:
    """Keeps the least grant of each recent slot of time. In a pool without a handover it keeps nothing."""

    def __init__(self, grant: Floats) -> None:
        self._least = np.zeros((*grant.shape, 0))
        self._slot, self._ends = 0, -math.inf

    def note(self, grant: Floats, seconds: float, now: float) -> None:
        """Record the grants. Call this before any of them rises, so that they have only fallen in between."""
        if bool(seconds) != bool(self._least.shape[2]):
            self._least, self._ends = np.repeat(grant[:, :, None], (_SLOTS + 1) * bool(seconds), axis=2), now
        if not seconds:
            return
        np.minimum(self._least[:, :, self._slot], grant, out=self._least[:, :, self._slot])
        if self._ends == math.inf:
            self._ends = now
        length = seconds * LEASE_MARGIN / _SLOTS
        passed = math.floor((now - self._ends) / length) + 1
        for _ in range(min(passed, _SLOTS + 1)):
            self._slot = (self._slot + 1) % (_SLOTS + 1)
            self._least[:, :, self._slot] = grant
        self._ends += max(passed, 0) * length

    def allowed(self, grant: Floats) -> Floats:
        return np.minimum(grant, self._least.min(axis=2)) if self._least.shape[2] else grant

    def reset(self, grant: Floats) -> None:
        self._least[:] = grant[:, :, None]

    def restart(self, grant: Floats) -> None:
        """Let no allowance rise until a whole handover after the next `note`."""
        self.reset(self.allowed(grant))
        self._ends = math.inf

    def keep(self, rows: Ints) -> None:
        self._least = self._least[rows]

    def extend(self, other: Self) -> None:
        """Add agents, which have had no grant yet."""
        self._least = np.concatenate([self._least, np.zeros((len(other._least), *self._least.shape[1:]))])
