"""The curve that a private agent acts on, under a factor, a sensitivity or a range alike.

It is fitted to the agent's readings, around the latest of them. It then stays as it is until the next reading
or until the pool changes, so demands come to rest as they do without privacy. The subclasses in spending.py
decide when and where to read.

In a coupled cost, the other shares count toward each resource's own. And the noisier the readings, the
steeper the curve is made around an equal share, so that noise neither starves an agent nor floods it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, clip
from ldp_aimd_core.model.errors import CostError
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.mechanism import NoisyGradient, NoisyLogGradient
from ldp_aimd_core.surrogate.base import Reading, Step, Surrogate
from ldp_aimd_core.surrogate.fit import Known, Shape, bent, distance, fit, fit_coupling
from ldp_aimd_core.surrogate.readings import LARGEST, Readings

LOOK_STEPS = 4  # how often an agent looks whether to read or to fit again
# In equal shares: how far a share is taken to be from an equal one before any reading, and how far a change
# of cost that has not been read is taken to move it.
_SPREAD, DRIFT = 0.7, 0.15
_REFIT = 0.1  # a change of price that would move a share by this part of an equal one leads to a new fit
_LARGEST_LOG = 160.0
_MOST_COUPLED = 32  # resources; the work of fitting how they are coupled grows with the cube of this
_CROWD = 2048  # agents that look in one step, as live noise for more could outlast a lease
_BLOCK = 64  # agents' resources that are fitted at once, in the processor's cache


class FittedCurve(Surrogate):
    """A curve as in fit.py for each agent and resource. Shares are in units of `_equal`."""

    per_agent: ClassVar[tuple[str, ...]] = (
        *("_unread", "_recalled", "_wait", "_equal", "_price", "_sign", "_centre"),
        *("_level", "_slope", "_power", "_deviation", "_stiffness", "_coupling", "_firmness", "_greedy"),
    )

    def __init__(self, params: PoolParams, mechanism: NoisyGradient) -> None:
        self._mechanism, self._supply = mechanism, params.kind == "supply"
        self._logarithmic = isinstance(mechanism, NoisyLogGradient)
        agents, resources = shape = mechanism.deviation.shape
        self.separable = not 1 < resources <= _MOST_COUPLED
        self._readings = Readings(mechanism, pairs=3 if self.separable else min(resources + 2, 8))
        self._unread = np.zeros(agents, np.int32)  # new costs since the last reading
        self._recalled = np.zeros(agents, np.bool_)  # from a ledger, and not fitted yet
        self._wait = np.zeros(agents, np.int32)  # steps until the next look

        def full(value: float) -> Floats:
            return np.full(shape, value, np.float64, order="F")

        # At the last fit: an equal share within the agent's bounds, and the price as a height.
        self._equal, self._price = full(1), full(np.nan)
        self._sign = full(-1 if self._supply else 1)  # of the marginal cost, under a factor
        # The centre is where the latest reading was. Like the share itself, it moves with an equal share.
        self._centre, self._level, self._slope, self._power = full(1), full(0), full(1), full(1)
        self._deviation, self._stiffness = full(0), full(0)
        self._coupling = np.zeros((*shape, 0 if self.separable else resources))
        # Coupling can make an error of the curve move the shares further, by one over this.
        self._firmness = np.ones(agents)
        self._greedy = np.zeros(shape, np.bool_)  # its readings do not rule out that it wants its max

    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        shares = own = shares / self._equal
        if not self.separable:
            # NumPy's `sum` would add in an order that depends on the number of agents.
            own = shares + np.add.accumulate(self._coupling * (shares - self._centre)[:, None], 2)[..., -1]
        heights = self._level + self._slope * bent(np.minimum(own, 1e30), self._centre, self._power)
        heights += self._stiffness * 2.0 * np.log((shares + 1.0) / 2.0)
        if self._logarithmic:
            heights = self._sign * np.exp(clip(self._sign * heights, -_LARGEST_LOG, _LARGEST_LOG))
        elif self._supply:  # while it is as good as free, an agent takes all that it may want
            np.minimum(heights, -1e-8 * self._slope / (shares + 1), out=heights, where=self._greedy)
        return np.asfortranarray(heights)

    def learn(self, step: Step) -> None:
        self._wait -= 1
        if not len(rows := (self._wait <= 0).nonzero()[0]):
            return
        if len(rows) > (most := max(_CROWD, len(self._wait) // 32)):
            rows = np.sort(np.argpartition(self._wait, most)[:most])
        self._wait[rows] = LOOK_STEPS
        equal = np.maximum(clip(step.equal(), step.low[rows], step.high[rows]), 1e-30)
        if step.price is None:  # the paper's rule has no price, and levels the marginal costs all the same
            price = self.marginal(step.shares)[rows]
        else:
            price = np.broadcast_to(step.price, step.low.shape)[rows] * (-1 if self._supply else 1)
        price = clip(price, -LARGEST, LARGEST)
        changed = self._spend(rows, step, price)
        same = np.abs(self._height(price, rows) - self._price[rows]) < _REFIT * self._slope[rows]
        same &= np.isclose(equal, self._equal[rows], rtol=0.02, atol=0)
        changed |= (~same & (self._mechanism.deviation[rows] > 0)).any(axis=1)
        some, size = changed.nonzero()[0], max(_BLOCK // equal.shape[1], 1)
        for part in (some[start : start + size] for start in range(0, len(some), size)):
            self._fit(rows[part], equal[part], price[part], step)

    @abstractmethod
    def _spend(self, rows: Ints, step: Step, price: Floats) -> Bools:
        """Take the readings that are due, and flag those of `rows` whose curve must be fitted again."""

    def dominated_by_noise(self) -> Bools:
        return np.logical_or.reduce(
            (2 * self._stiffness > self._slope) & (self._mechanism.deviation > 0), axis=1
        )

    def reconfigured(self, rows: Ints) -> None:
        self._unread[rows] += 1
        self._price[rows], self._wait[rows] = np.nan, 0

    def readings(self, row: int) -> list[Reading]:
        return self._readings.stored(row)

    def recall(self, row: int, readings: Sequence[Reading]) -> None:
        self._readings.recall(row, readings)
        self._recalled[row] = True

    def keep(self, rows: Ints) -> None:
        super().keep(rows)
        self._readings.keep(rows)

    def extend(self, other: Self) -> None:
        super().extend(other)
        self._readings.extend(other._readings)

    def _height(self, marginal: Floats, rows: Ints) -> Floats:
        sign = self._sign[rows]
        return sign * np.log(np.maximum(sign * marginal, 1 / LARGEST)) if self._logarithmic else marginal

    def _plain(self, rows: Ints, price: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the readings' heights and variances, and the typical slope.

        Over an equal share a marginal cost rises by about the price. The newest pair stands in for it
        while that is 0, or is still far too low.
        """
        values, variances = self._readings.values[rows], self._readings.variances[rows]
        taken, noise = self._readings.taken(rows), np.sqrt(variances)
        clear = np.where(taken, np.abs(values) - 2 * noise, 0)[..., -2:]
        least = np.maximum(clear.max(axis=2), noise.min(axis=2) * taken.any(axis=2)) / 20 + 1 / LARGEST
        return values, variances, np.maximum.reduce([np.abs(price), clear.min(axis=2), least])

    def _logarithms(self, rows: Ints, price: Floats) -> tuple[Floats, Floats, Floats]:
        """Do the same under a factor, where the typical slope is 1."""
        values = self._readings.values[rows] * self._readings.taken(rows)
        positive, negative = (values > 0).any(axis=2), (values < 0).any(axis=2)
        if (positive & negative).any():
            raise CostError("privacy.factor: the marginal cost changes sign within the bounds; narrow them")
        sign = self._sign[rows] = np.where(positive | negative, 2.0 * positive - 1, self._sign[rows])
        # A marginal cost of 0 has no logarithm. It counts as a rough reading, well below the others.
        least = np.minimum(np.abs(values).min(axis=2, where=values != 0, initial=np.inf), np.abs(price))
        sizes = np.where(values != 0, np.abs(values), np.maximum(least[..., None], 1 / LARGEST) / 10)
        variances = self._readings.variances[rows] + (values == 0)
        return sign[..., None] * np.log(sizes), variances, np.ones_like(price)

    def _fit(self, rows: Ints, equal: Floats, price: Floats, step: Step) -> None:
        heights, variances, unit = (self._logarithms if self._logarithmic else self._plain)(rows, price)
        price, taken = self._height(price, rows), self._readings.taken(rows)
        recalled = np.where(taken.any(axis=2), self._readings.around[rows] / equal, 1)
        centre = np.minimum(np.where(self._recalled[rows, None], recalled, self._centre[rows]), 1e9)
        high = step.high[rows] / equal
        shares = np.where(taken, np.minimum(self._readings.shares[rows] / equal[..., None], 1e9), 1)
        # A marginal cost is likeliest to be a line, or in a supply to level off. Its logarithm is likeliest
        # to be that of a power of the share, except near the max, where it may fall to 0.
        power, spread = np.full_like(centre, 0.5 if self._supply else 1), np.full_like(centre, 1.1)
        if self._logarithmic:
            power = 1.5 * centre / np.maximum(high - centre, centre / 1.5 + 1e-30)
            spread[:] = 0.75
        known = Known(
            shares,
            np.where(taken, clip(heights / unit[..., None], -1e12, 1e12), 0),
            np.where(taken, clip(np.sqrt(variances) / unit[..., None], 1e-9, 1e9) ** 2, 1e20),
            np.broadcast_to(distance(shares, centre[..., None]).max(axis=1, keepdims=True), shares.shape),
            *(each[..., None] for each in (centre, clip(price / unit, -1e9, 1e9), power, spread)),
        )
        shape = self._shape(rows, known)
        level, slope, power, deviation, _, skew = (each.reshape(centre.shape) for each in shape)

        # The best guess at a share lies between the curve's and an equal one, and a steeper curve gives it.
        # Noise leaves steep slopes possible, which lift the mean slope and would make the noise seem small.
        doubt = skew * (deviation / slope / _SPREAD) ** 2
        # Each change of cost that is not read takes away the same part of what the readings still tell.
        faded = np.exp(np.minimum(self._unread[rows, None] * (DRIFT / _SPREAD) ** 2, 20))
        stiffness = np.minimum(slope * (doubt * faded + (faded - 1)), 1e9)
        if self._logarithmic:  # where all is noise the curve is scaled down, to stay within a double
            unit = np.minimum(_LARGEST_LOG / 8 / stiffness, 1)
        self._stiffness[rows] = unit * stiffness
        self._greedy[rows] = np.minimum(level + slope * bent(high, centre, power), slope) < 2.5 * deviation
        self._equal[rows], self._price[rows], self._centre[rows] = equal, price, centre
        self._level[rows], self._slope[rows], self._power[rows] = unit * level, unit * slope, power
        self._deviation[rows], self._recalled[rows] = unit * deviation, False

    def _shape(self, rows: Ints, known: Known) -> Shape:
        """Fit each resource alone, then how the others count toward it, and then each once more."""
        agents, resources, slots = known.shares.shape
        cells = Known(*(each.reshape(agents * resources, -1) for each in known))
        if self.separable:
            return fit(cells)
        moves = (known.shares - known.centre) * (self._mechanism.deviation[rows, :, None] > 0)

        def fit_with(coupling: Floats) -> Shape:
            return fit(cells._replace(shares=cells.shares + (coupling @ moves).reshape(-1, slots)))

        others = moves.transpose(0, 2, 1)[:, None] * (1 - np.eye(resources))[:, None]
        coupling = fit_coupling(cells, fit_with(self._coupling[rows]), others.reshape(-1, slots, resources))
        coupling = coupling.reshape(agents, resources, resources)
        # A convex cost has one best share. So has the curve, if no eigenvalue is as low as -1.
        least = np.linalg.eigvals(coupling).real.min(axis=1)
        coupling = self._coupling[rows] = coupling / np.maximum(-least / 0.98, 1)[:, None, None]
        self._firmness[rows] = np.maximum(1 + least, 0.1)
        return fit_with(coupling)
