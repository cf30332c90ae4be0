"""The noisy readings that private agents keep of their marginal costs."""

from collections.abc import Sequence

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, Rows, clip
from ldp_aimd_core.privacy.mechanism import NoisyGradient
from ldp_aimd_core.surrogate.base import Reading, Step

LARGEST = 1e70  # values are clipped to this, so that their squares stay finite
_EMPTY = 1e200  # the variance of a slot that holds nothing
# Near a bound a marginal cost may be 0, or steep without limit. So a pair's middle stays this part of an
# equal share inside the bounds, and its points go only this part of the way from there to a bound.
_INSIDE, _WIDEST = 0.02, 0.55


class Readings(Rows):
    """Arrays of agents by resources by slots. A slot is one point, at which all resources were read.

    Readings come in pairs, on both sides of a share, because the mechanism gives two for the price of one. An
    agent keeps its first pair, which is the widest, and its latest ones, of which the newest is last.
    """

    per_agent = ("shares", "values", "variances", "around", "_pairs")

    def __init__(self, mechanism: NoisyGradient, pairs: int) -> None:
        self._mechanism, shape = mechanism, mechanism.deviation.shape
        self.latest_pairs = pairs - 1
        self.shares, self.values = np.zeros((*shape, 2 * pairs)), np.zeros((*shape, 2 * pairs))
        self.variances = np.full((*shape, 2 * pairs), _EMPTY)
        self.around = np.zeros(shape)  # the shares that the newest pair was meant for
        self._pairs = np.zeros(shape[0], np.intp)  # placed so far

    def taken(self, rows: Ints) -> Bools:
        return self.variances[rows] < _EMPTY

    def is_blank(self, rows: Ints) -> Bools:
        return self._pairs[rows] == 0

    def forget(self, rows: Ints) -> None:
        self.variances[rows], self._pairs[rows] = _EMPTY, 0

    def place(self, rows: Ints, around: Floats, width: Floats, step: Step) -> None:
        """Begin a new pair, whose points lie up to `width` below and above the shares `around`."""
        second = rows[self._pairs[rows] == 1]
        for field in self.shares, self.values, self.variances:
            field[second, :, :2] = field[second, :, -2:]
            field[rows, :, 2:-2] = field[rows, :, 4:]
        self.variances[second, :, 2:] = _EMPTY
        low, high = step.low[rows], step.high[rows]
        margin = _INSIDE * np.minimum(high - low, step.equal())
        middle = clip(around, low + margin, high - margin)
        width = np.minimum(width, _WIDEST * np.minimum(middle - low, high - middle))
        # Each pair turns one more resource round, so as many pairs as resources tell how those are coupled.
        place = np.cumsum(self._mechanism.deviation[rows] > 0, axis=1)
        width[place <= self._pairs[rows, None] % np.maximum(place[:, -1:], 1)] *= -1
        self.shares[rows, :, -2:] = np.dstack([middle - width, middle + width])
        self.variances[rows, :, -2:], self.around[rows] = _EMPTY, around
        self._pairs[rows] += 1

    def read(self, rows: Ints, counts: Floats) -> None:
        """Spend so many releases on the newest pair, and average the result into what is known there."""
        mechanism, wanted = self._mechanism, np.zeros(self.around.shape)
        wanted[rows] = counts
        taken = wanted[rows] * mechanism.deviation[rows] > 0
        pair = np.dstack(mechanism.release([self.shares[..., -2], self.shares[..., -1]], wanted))[rows]
        values = np.where(taken[..., None], clip(pair, -LARGEST, LARGEST), 0)
        noise = 2**0.5 * mechanism.deviation_of(np.maximum(counts, 1), rows)[..., None]
        noise = np.hypot(noise, mechanism.clipping_error(values, noise, rows))
        variances, before = clip(noise, 1 / LARGEST, LARGEST) ** 2, self.variances[rows, :, -2:]
        gain = taken[..., None] / (1 + variances / before)
        self.values[rows, :, -2:] = (1 - gain) * self.values[rows, :, -2:] + gain * values
        self.variances[rows, :, -2:] = np.where(taken[..., None], gain * variances, before)

    def stored(self, row: int) -> list[Reading]:
        """List each resource's readings in the same order of slots, so that `recall` restores the points."""
        fields = self.shares[row], self.values[row], self.variances[row]
        kept = (self._mechanism.deviation[row, :, None] > 0) & (self.variances[row] < _EMPTY).any(axis=0)
        return [
            Reading(int(column), *(float(field[column, slot]) for field in fields))
            for column, slot in np.argwhere(kept)
        ]

    def recall(self, row: int, readings: Sequence[Reading]) -> None:
        slots = self.shares.shape[2]
        for column in {reading.column for reading in readings}:
            own = np.array([reading[1:] for reading in readings if reading.column == column])
            first = 2 if len(own) > 3 else len(own) // 3
            later = own[first:][2 - slots :]
            places = row, column, [*range(first), *range(slots - len(later), slots)]
            self.shares[places], self.values[places], self.variances[places] = np.vstack(
                [own[:first], later]
            ).T
            self.around[row, column], self._pairs[row] = own[-2:, 0].mean(), (len(own) + 1) // 2
