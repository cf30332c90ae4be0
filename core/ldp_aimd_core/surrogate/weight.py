"""What an agent acts on when a factor hides its weight. The shape is known, so one reading is the curve."""

from collections.abc import Sequence

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, clip
from ldp_aimd_core.privacy.mechanism import NoisyWeight
from ldp_aimd_core.surrogate.base import Reading, Step, Surrogate

_EXACT_VARIANCE = 0.1  # a weight whose logarithm has less noise than this is used as it was read
_SPREAD = 0.5  # of the logarithms of agents' weights, before any reading
_MOST_POWER, _LARGEST_LOG = 100.0, 230.0


class ReadWeight(Surrogate):
    """A marginal cost of `-weight / share`. Much noise makes it steeper around an equal share."""

    per_agent = ("_weight", "_variance", "_unread", "_left", "_equal")

    def __init__(self, mechanism: NoisyWeight) -> None:
        self._mechanism, agents = mechanism, len(mechanism.deviation)
        self._weight, self._variance = np.ones((agents, 1)), np.full((agents, 1), np.inf)
        self._unread = np.ones(agents, np.bool_)
        self._left = np.full(agents, np.inf)  # releases, at the last step: a rise is a renewal
        self._equal = np.ones(mechanism.deviation.shape, order="F")

    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        away = np.log(np.maximum(shares, 1e-200) / self._equal)
        power = self._power()
        # Where all is noise the curve is scaled down, to stay within a double.
        logs = (np.log(self._weight / self._equal) - power * away) * np.minimum(_MOST_POWER / power, 1)
        return np.negative(np.exp(clip(logs, -_LARGEST_LOG, _LARGEST_LOG)), order="F")

    def learn(self, step: Step) -> None:
        self._equal[:] = np.maximum(step.equal(), 1e-100)
        mechanism, left = self._mechanism, self._mechanism.left().max(axis=1)
        if (due := (self._unread | (left > self._left)) & (left >= 1)).any():
            cells = due[:, None] & (mechanism.deviation > 0)  # one for each agent
            self._weight[due, 0] = -mechanism.release([self._equal], cells * 1.0)[0][cells]
            self._variance[due, 0], self._unread[due] = mechanism.deviation[cells] ** 2, False
        self._left = left - due

    def dominated_by_noise(self) -> Bools:
        return self._power()[:, 0] > 2

    def stale(self) -> Bools:
        return self._unread & (self._left < 1)

    def reconfigured(self, rows: Ints) -> None:
        self._unread[rows] = True

    def doubt(self, row: int) -> None:
        self._left[row] = 0

    def readings(self, row: int) -> list[Reading]:
        column, variance = int(self._mechanism.deviation[row].argmax()), self._variance.item(row)
        return [Reading(column, 1.0, -self._weight.item(row), variance)] if variance < np.inf else []

    def recall(self, row: int, readings: Sequence[Reading]) -> None:
        for reading in readings:
            # Older ledgers added a million to the variance for each new weight.
            self._weight[row], self._variance[row] = abs(reading.value), reading.variance % 1e6
            self._unread[row] = False

    def _power(self) -> Floats:
        return 1 + clip(self._variance - _EXACT_VARIANCE, 0, 1e30) / _SPREAD**2
