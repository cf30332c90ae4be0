"""When and where a fitted curve takes its readings.

An agent first reads a wide pair around an equal share, which tells it roughly where its share lies. From then
on it reads at its share, where an error matters, whenever that has settled somewhere new. Each reading is
just precise enough to bring the share closer, so a large budget makes many of them, and a small one only two.

Errors and widths here are of the share, in equal shares.
"""

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, clip
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.mechanism import NoisyGradient
from ldp_aimd_core.surrogate.base import Step
from ldp_aimd_core.surrogate.curve import DRIFT, LOOK_STEPS, FittedCurve
from ldp_aimd_core.surrogate.fit import SHIFT, distance

_FEW = 5  # among fewer agents than this, the next to join would move every share far
# The first pair takes this part of the budget. A later one that needs more than this part takes all the rest.
_PART = 0.3
# Under a factor the noise is known beforehand. Above this, two pairs would tell less than a single one.
_NOISY = 0.08
_SLOPE_ERROR = 0.3  # the part of a move of the share that the curve may get wrong
_GAIN, _ENOUGH = 4, 0.0018  # a reading aims to cut the error by this factor, and never below this
# On a flat stretch no precision pins the share down, and trying would spend the whole budget on the way.
_FLAT = 0.03  # of the typical slope
_PATIENCE = 12  # settled steps before a reading
_MEMORY = 0.01  # in event scope the running means forget enough to keep this error, and so follow a drift


class _Spending(FittedCurve):
    """Where both scopes put their pairs."""

    def _place_first(self, rows: Ints, step: Step) -> None:
        self._readings.forget(rows)
        self._unread[rows], self._recalled[rows] = 0, False
        low, high = step.low[rows], step.high[rows]
        equal = np.divide(step.params.capacity, max(step.params.agents, _FEW))
        # A pair's points are evenly spaced, and shares are skewed upward, so it is a little above equal.
        margin = np.minimum((high - low) / 2, 1.1 * equal)
        around = clip(1.1 * equal, low + margin, high - margin)
        self._readings.place(rows, around, high, step)
        self._centre[rows] = around / np.maximum(clip(equal, low, high), 1e-30)

    def _place_at_share(self, rows: Ints, noise: Floats, step: Step) -> None:
        """A wider pair tells more of the slope, until the bend between its points outweighs the noise."""
        shares, equal = step.shares[rows], self._equal[rows]
        noise = np.maximum(
            noise, _ENOUGH / _GAIN
        )  # or a slope that is far too steep would never be found out
        self._readings.place(rows, shares, equal * np.sqrt(noise * (shares / equal + SHIFT)), step)
        self._centre[rows] = shares / equal

    def _moved(self, rows: Ints, step: Step) -> Floats:
        """Return a column with the furthest move of any of an agent's shares since its last reading."""
        moves = np.abs(step.shares[rows] - self._readings.around[rows]) / self._equal[rows]
        return moves.max(axis=1, keepdims=True, where=self._mechanism.deviation[rows] > 0, initial=0)

    def _error(self, rows: Ints, step: Step) -> Floats:
        """Return how far the shares may be from their best, by the noise and by their move."""
        return np.hypot(self._deviation[rows] / self._slope[rows], _SLOPE_ERROR * self._moved(rows, step))


class LifetimeCurve(_Spending):
    """Spends a lifetime budget on a first pair, and then on pairs at the share.

    A reading spends as many releases on each of an agent's resources, so they all run out together.
    """

    per_agent = (*FittedCurve.per_agent, "_settled", "_looked", "_left", "_kept")

    def __init__(self, params: PoolParams, mechanism: NoisyGradient) -> None:
        super().__init__(params, mechanism)
        agents = len(mechanism.deviation)
        self._settled = np.zeros(agents)  # steps, since the last reading
        # At the last look: the share, the price and an equal share.
        self._looked = np.zeros((*mechanism.deviation.shape, 3))
        self._left = np.full(agents, np.inf)  # releases, at the last look: a rise is a renewal
        self._kept = np.full(agents, np.nan)  # releases that are kept for a later cost

    def stale(self) -> Bools:
        return (self._unread > 0) & (self._left < 1)

    def doubt(self, row: int) -> None:
        self._left[row] = 0

    def _spend(self, rows: Ints, step: Step, price: Floats) -> Bools:
        left = self._mechanism.readable(rows)
        if not left.any():
            self._left[rows] = 0
            return np.zeros(len(rows), np.bool_)
        # An agent whose bounds leave it no choice has nothing to learn until they open.
        free = (step.high[rows] > step.low[rows]) & (self._mechanism.deviation[rows] > 0)
        able: Bools = (left >= 1) & np.logical_or.reduce(free, axis=1)
        new = able & ((self._unread[rows] > 0) | self._readings.is_blank(rows))
        fitted = ~new & ~np.isnan(self._price[rows]).any(axis=1)
        renewed = fitted & (left > self._left[rows])
        begun = rows[new | renewed | np.isnan(self._kept[rows])]
        self._kept[begun] = self._mechanism.kept(begun)
        if renewed.any():
            self._age(rows[renewed])
        if new.any():
            self._read_first(rows[new], step)
        if (reading := able & fitted & ~renewed & (left > self._kept[rows])).any():
            reading[reading] = self._read_share(rows[reading], step, price[reading], free[reading])
        seen = rows[new | fitted | (left < 1)]
        self._left[seen] = self._mechanism.readable(seen)
        return new | renewed | reading

    def _purse(self, rows: Ints) -> Floats:
        """Return a column with the releases that the present cost may still spend."""
        return (self._mechanism.readable(rows) - self._kept[rows])[:, None]

    def _age(self, rows: Ints) -> None:
        """Trust earlier readings less, if the budget can tell whether the cost has drifted since."""
        drift = DRIFT * self._slope[rows]
        can_tell = self._mechanism.count_for(drift, rows) <= self._purse(rows)
        self._readings.variances[rows] += (can_tell * drift**2)[..., None]

    def _read_first(self, rows: Ints, step: Step) -> None:
        purse = self._purse(rows)
        noisy = self._logarithmic & (self._mechanism.deviation_of(purse, rows).max(axis=1) > _NOISY)
        self._place_first(rows, step)
        self._readings.read(rows, np.where(noisy[:, None], purse, np.ceil(_PART * purse)))
        self._settled[rows] = 0

    def _read_share(self, rows: Ints, step: Step, price: Floats, free: Bools) -> Bools:
        """Read at the share where it has settled and a reading pays, and flag those agents."""
        shares, equal, slope = step.shares[rows], self._equal[rows], self._slope[rows]
        moving = distance(shares / equal, self._looked[rows, :, 0] / equal) > 0.05
        moving |= ~np.isclose(price, self._looked[rows, :, 1], rtol=0.1, atol=0)
        self._settled[rows] *= np.isclose(step.equal(), self._looked[rows, :, 2], rtol=0.1, atol=0).all(
            axis=1
        )
        self._looked[rows] = np.dstack(np.broadcast_arrays(shares, price, step.equal()))
        # A share that keeps moving counts for a little, since only a reading may end its swings.
        self._settled[rows] += np.where((moving & free).any(axis=1), 0.5, LOOK_STEPS)
        if (self._settled[rows] < _PATIENCE).all():
            return np.zeros(len(rows), np.bool_)

        # Where a bound holds the share, a reading need only tell on which side of the price the cost lies.
        held = np.minimum(shares - step.low[rows], step.high[rows] - shares) < _ENOUGH * equal
        gap = np.abs(self._height(self.marginal(step.shares)[rows], rows) - self._height(price, rows))
        enough = np.maximum(_ENOUGH * self._firmness[rows, None], held * gap / slope / (2 * _GAIN))
        error, purse = self._error(rows, step), self._purse(rows)
        aim = np.maximum(error / _GAIN, enough)
        needs = free & ((error > 1.5 * enough) | (self._moved(rows, step) > DRIFT))
        slope = np.maximum(slope, _FLAT * (1 if self._logarithmic else np.abs(price)))
        counts = np.ceil(self._mechanism.count_for(aim * slope, rows))
        counts = np.where(counts > np.where(aim > enough, _PART, 1) * purse, purse, counts)
        counts = counts.max(axis=1, keepdims=True, where=needs, initial=1)
        noise = self._mechanism.deviation_of(counts, rows) / slope
        pays = (needs & (noise < 3 * np.maximum(error, enough))).any(axis=1)
        # Among few agents a costly reading waits far longer, in case more are about to join.
        caution = (counts / purse)[:, 0] * ((_FEW + 0.5) / max(step.params.agents, 1)) ** 4
        if (due := pays & (self._settled[rows] >= _PATIENCE * (1 + caution))).any():
            self._read_around(rows[due], counts[due], noise[due], step)
            self._settled[rows[due]] = 0
        return due

    def _read_around(self, rows: Ints, counts: Floats, noise: Floats, step: Step) -> None:
        """Divide the releases among a pair for each resource that may be coupled, if more are left to spend.

        One pair tells the slope in one direction only. With the others taken from elsewhere, a tightly
        coupled cost may seem flat along its valley, and the shares would swing from end to end of it.
        """
        resources = (self._mechanism.deviation[rows] > 0).sum(axis=1, keepdims=True)
        most = 1 if self.separable else self._readings.latest_pairs
        pairs = np.minimum(np.minimum(resources, most), self._purse(rows) // counts)
        counts = np.maximum(counts, pairs)
        for turn in range(int(pairs.max())):
            some = pairs[:, 0] > turn
            self._place_at_share(rows[some], noise[some], step)
            self._readings.read(rows[some], ((counts + turn) // pairs)[some])


class EventCurve(_Spending):
    """Makes one release at each event. They go into the newest pair, until its noise is the lesser error."""

    def stale(self) -> Bools:
        return np.zeros(len(self._wait), np.bool_)

    def doubt(self, row: int) -> None:
        """Its running means follow a change by themselves."""

    def learn(self, step: Step) -> None:
        super().learn(step)
        if step.bits.any():
            rows = np.arange(len(self._wait))
            rows = rows[~self._readings.is_blank(rows)]
            newest = self._readings.variances[..., -2:]
            np.maximum(newest, (_MEMORY * self._slope[..., None] * step.bits[:, None]) ** 2, out=newest)
            self._readings.read(rows, step.bits.astype(np.float64))

    def _spend(self, rows: Ints, step: Step, price: Floats) -> Bools:
        new = (self._unread[rows] > 0) | ~self._readings.taken(rows).any(axis=(1, 2))
        self._place_first(rows[new], step)
        error, variance = self._error(rows, step), self._readings.variances[rows, :, -2:].mean(axis=2)
        points = self._readings.shares[rows, :, -2:]
        outside = (points.min(axis=2) < step.low[rows]) | (points.max(axis=2) > step.high[rows])
        done = ~new & (outside | (np.sqrt(variance) < error * self._slope[rows])).any(axis=1)
        self._place_at_share(rows[done], np.minimum(error[done], 1) / _GAIN, step)
        return np.ones(len(rows), np.bool_)
