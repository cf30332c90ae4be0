"""What a private agent acts on in place of its marginal cost: a rising curve fitted to past releases.

The curve depends on released values and public things alone, so it costs no budget to use. Every few
steps an agent takes a look: it moves the curve's centre after its share, spends releases if they pay
(spending.py), and fits again if anything changed (fit.py).

Where the readings are mostly noise, the fit gives way to a guess: that this agent is like the others, and
so meets the pool's price at an equal share. Noise then neither starves an agent nor floods it.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from ldp_aimd_core.arrays import Bools, Floats, Ints, Rows
from ldp_aimd_core.params import PoolParams
from ldp_aimd_core.privacy.mechanism import NoisyGradient, Reading
from ldp_aimd_core.surrogate.fit import Fit, bend, distance, fit
from ldp_aimd_core.surrogate.readings import Cells, Readings
from ldp_aimd_core.surrogate.spending import EventSpending, LifetimeSpending, Look, Spending

# Steps between looks: after one that changed the curve, and at most.
_SOON, _LATE = 8, 32
# The guess may be off by this part of the price.
_SPREAD = 0.8
# Readings show something clearly at so many deviations.
_CLEAR = 2.0
_LEAST_PRICE, _MOST_PRICE = 1e-50, 1e50
# In a larger fleet agents take turns to look, the most overdue first: live noise for all of them at one
# step would outlast a lease.
_CROWD = 2048
# As a part of an equal share. A curve centred nearer to zero says little about any useful share.
_LEAST_CENTRE = 0.05
# Cells fitted at once, which bounds the memory of a fit.
_CHUNK = 512


class Surrogate(Rows):
    """A fitted marginal cost for each agent and resource."""

    per_agent = (
        *("_steps", "_wait", "_new_cost", "_sum", "_pace"),
        *("_equal", "_price", "_since"),
        *("_centre", "_level", "_rise", "_power", "_deviation"),
    )

    def __init__(self, params: PoolParams, noisy_gradient: NoisyGradient) -> None:
        self._gradient, shape = noisy_gradient, noisy_gradient.deviation.shape
        self._sign = -1.0 if params.kind == "supply" else 1.0
        self._readings = Readings(*shape)
        self._spending: Spending = (EventSpending if noisy_gradient.scope == "event" else LifetimeSpending)(
            noisy_gradient
        )

        def cells(value: float) -> Floats:
            return np.full(shape, value, order="F")

        # Steps since each agent's last look, and until its next.
        self._steps, self._wait = np.zeros(shape[0], np.intp), np.zeros(shape[0], np.intp)
        self._new_cost = np.zeros(shape, np.bool_, order="F")
        # The shares since the last look, added up, and the centre's last step toward them (signed).
        self._sum, self._pace = cells(0.0), cells(0.0)
        # The guess: its equal share (0 before the first look), its marginal cost there, and its age.
        self._equal, self._price, self._since = cells(0.0), cells(self._sign), cells(0.0)
        self._centre, self._level, self._rise = cells(1.0), cells(self._sign), cells(1.0)
        self._power, self._deviation = cells(self._sign), cells(0.0)

    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        return self._level + self._rise * bend(shares / self._centre, self._power)

    def learn(
        self,
        shares: Floats,
        bits: Bools,
        price: Sequence[float] | Floats | None,
        params: PoolParams,
        low: Floats,
        high: Floats,
    ) -> None:
        """Once a step, before `marginal`. `price` is None under a rule that has none."""
        self._sum += shares
        self._steps += 1
        rows = (self._steps >= self._wait).nonzero()[0]
        if len(rows):
            most = max(_CROWD, len(shares) // _LATE)
            if len(rows) > most:
                rows = np.sort(np.argpartition(self._wait - self._steps, most)[:most])
            self._look(rows, price, params, low, high)
        self._spending.step(bits, self._centre, low, high)

    def reconfigured(self, rows: Ints) -> None:
        """These agents have a new cost. One with no budget left carries on with its old curve."""
        self._new_cost[rows], self._wait[rows] = True, 0

    def readings(self, row: int) -> list[Reading]:
        kept = self._readings
        fields = kept.shares[row], kept.values[row], kept.variances[row]
        return [
            Reading(int(column), *(float(field[column, slot]) for field in fields))
            for column, slot in np.argwhere(kept.variances[row] < np.inf)
        ]

    def recall(self, row: int, readings: Sequence[Reading]) -> None:
        """After a restart, before the first `learn`."""
        for column, *fields in readings:
            self._readings.put((np.array([row]), np.array([column])), *np.array(fields)[:, None])

    def keep(self, rows: Ints) -> None:
        super().keep(rows)
        self._readings.keep(rows)
        self._spending.keep(rows)

    def extend(self, other: Self) -> None:
        super().extend(other)
        self._readings.extend(other._readings)
        self._spending.extend(other._spending)

    def _look(
        self,
        rows: Ints,
        price: Sequence[float] | Floats | None,
        params: PoolParams,
        lows: Floats,
        highs: Floats,
    ) -> None:
        # An agent whose bounds leave it no choice has nothing to learn until they open.
        used = self._gradient.deviation[rows] > 0
        places, columns = (used & (highs[rows] > lows[rows])).nonzero()
        cells = rows[places], columns
        steps, low, high = self._steps[cells[0]], lows[cells], highs[cells]
        share = self._sum[cells] / steps
        agents = max(params.agents, 1)
        equal = np.array(params.capacity)[columns] / agents

        first = self._equal[cells] == 0
        fair = np.clip(equal, low, high)
        blank = self._readings.blank(cells)
        # An agent that recalls its readings has kept its share too.
        share = np.maximum(np.where(first & blank, fair, share), _LEAST_CENTRE * fair)
        self._centre[cells] = np.where(first, share, self._centre[cells])
        acted_on = self._at(cells, share)
        # Without a price, the paper's rule levels the marginal costs all the same.
        going = acted_on if price is None else self._sign * np.broadcast_to(price, lows.shape)[cells]
        # At a bound, or while the price is far from found, a better curve would not move the share.
        settled = np.abs(going - acted_on) <= 3 * self._deviation[cells] + 0.1 * self._rise[cells]
        near = distance(share, self._centre[cells]) < 0.1
        moved = self._follow(cells, share)
        settled &= near | ~moved
        stale = moved | self._guess(cells, steps, equal, going)

        noise = self._gradient.deviation[cells] ** 2
        look = Look(
            cells, steps, agents, self._centre[cells], low, high, noise, settled, self._new_cost[cells]
        )
        read = self._spending.look(look, self._readings, np.clip(self._centre, lows, highs))
        self._pace[look.pick(read)] = 0
        refits = (stale | read).nonzero()[0]
        for start in range(0, len(refits), _CHUNK):
            self._refit(look, refits[start : start + _CHUNK], going)

        self._wait[rows] = np.clip(2 * self._steps[rows], _SOON, _LATE)
        self._wait[cells[0][refits]] = _SOON
        # Without a curve an agent must not be kept waiting when its bounds open.
        self._wait[rows[(used & (self._equal[rows] == 0)).any(axis=1)]] = _SOON // 2
        self._new_cost[cells] = False
        self._sum[rows] = self._steps[rows] = 0

    def _follow(self, cells: Cells, share: Floats) -> Bools:
        """Move the centres after the shares, and say which moved.

        A new centre makes a new curve, which moves the share. So that the two can't chase each other for
        ever, the pace halves at every turn.
        """
        ahead, pace = np.log(share / self._centre[cells]), self._pace[cells]
        pace = np.where(pace == 0, 0.5, np.minimum(np.abs(pace) * np.where(pace * ahead < 0, 0.5, 1.25), 0.7))
        step = np.clip(pace * ahead, -0.7, 0.7)
        moves = np.abs(step) > 0.02
        moving = cells[0][moves], cells[1][moves]
        self._centre[moving] *= np.exp(step[moves])
        self._pace[moving] = np.copysign(np.maximum(pace, 0.02), ahead)[moves]
        return moves

    def _guess(self, cells: Cells, steps: Ints, equal: Floats, going: Floats) -> Bools:
        """Update the guesses, and say which changed.

        Agents that go by the guess set the price that it follows. It follows ever more rarely while little
        changes, or the two would run away together whenever equal shares do not fit the bounds.
        """
        old = self._price[cells]
        # A price of 0 has no scale, and the old guess already takes what is free.
        new = np.where(np.abs(going) < _LEAST_PRICE, old, np.clip(going, -_MOST_PRICE, _MOST_PRICE))
        apart = np.abs(new - old) / (np.abs(new) + np.abs(old))
        upset = (distance(equal, self._equal[cells]) > 0.03) | (apart > 0.5)
        since = np.where(upset, 0, self._since[cells] + steps)
        review = np.floor(4 * np.log2(since + 1)) > np.floor(4 * np.log2(self._since[cells] + 1))
        changed = upset | (review & (apart > 0.02))
        self._since[cells] = since
        self._equal[cells] = np.where(changed, equal, self._equal[cells])
        self._price[cells] = np.where(changed, new, old)
        return changed

    def _refit(self, look: Look, some: Ints, going: Floats) -> None:
        cells = look.pick(some)
        shares, values, variances = self._readings.of(cells)
        blank = self._readings.blank(cells)
        # The fit needs a reading. A 0 with the noise of one release lets a first release be planned.
        shares[blank, 0], variances[blank, 0] = look.centre[some[blank]], look.noise[some[blank]]
        found = fit(shares, values, variances, look.centre[some, None])
        self._spending.plan(look, some, found)
        self._blend(cells, Fit(*(field[:, 0] for field in found)), blank)
        if self._sign < 0:
            # While a supply is as good as free, noise alone shall not keep an agent short of its maximum.
            top, deviation = self._at(cells, look.high[some]), self._deviation[cells]
            doubtful = (np.abs(going[some]) < deviation) & (top > 0) & (top < 2.5 * deviation)
            self._level[cells] -= np.where(doubtful, 1.001 * top, 0)

    def _at(self, cells: Cells, shares: Floats) -> Floats:
        return self._level[cells] + self._rise[cells] * bend(shares / self._centre[cells], self._power[cells])

    def _blend(self, cells: Cells, found: Fit, blank: Bools) -> None:
        """Weigh the fit against the guess, whose marginal cost is like x in a load and -1 / x in a supply."""
        price, ratio = self._price[cells], found.centre / self._equal[cells]
        level, rise = price + np.abs(price) * bend(ratio, self._sign), np.abs(price) * ratio**self._sign
        if self._sign > 0:
            # Steep on the scale of the noise, or a price far below that scale would rise only by creeping.
            rise = np.maximum(rise, np.sqrt(found.level_variance) / 2 * ratio)
            level = price + rise / ratio * bend(ratio, 1)
        # The guess counts for less when the readings clearly show a larger scale, or clearly contradict it.
        doubt = _SPREAD**2 * (price**2 + np.maximum(found.rise**2 - _CLEAR**2 * found.rise_variance, 0) / 4)
        doubt += np.maximum((level - found.level) ** 2 - _CLEAR**2 * found.level_variance, 0)
        guessed = np.where(blank, 1, found.level_variance / (found.level_variance + doubt))
        fitted = np.where(blank, 0, doubt / (found.level_variance + doubt))
        self._level[cells] = guessed * level + fitted * found.level
        self._rise[cells] = guessed * rise + fitted * found.rise
        power = guessed * self._sign + fitted * found.power
        self._power[cells] = np.where(np.abs(power) < 0.01, 0.01, power)
        self._deviation[cells] = np.sqrt(found.level_variance)
