"""When and where a private agent spends its releases, and the curve that it acts on in between."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from ldp_aimd_core.arrays import Bools, Floats, Ints, Rows
from ldp_aimd_core.privacy.curve_fit import Fit, bend, distance, fit
from ldp_aimd_core.privacy.curve_readings import Cells, Readings
from ldp_aimd_core.privacy.gate import Gate, Reading
from ldp_aimd_core.terms import Terms

Release = Callable[[Floats, Bools | Ints], Floats]

WINDOW = 8
SCOUT = 0.03
PART = 0.15
PATIENCE = 10.0
PROBES = np.array([1, 0.7, 1.4, 0.4, 2.5, 0.1, 5])
BREADTH = 0.05
CROWD = 2.0
GAIN = 2.0


class Curve(Rows):
    per_agent = (
        "_age", "_due", "_seen", "_sum", "_centre", "_level", "_rise", "_power", "_variance", "_equal", "_price",
        "_review", "_probe", "_urge", "_gain", "_total", "_count", "_left", "_fresh",
    )  # fmt: skip

    def __init__(self, terms: Terms, gate: Gate) -> None:
        n, m = gate.deviation.shape
        self._event = gate.scope == "event"
        self._sign = -1.0 if terms.kind == "supply" else 1.0
        self._readings = Readings(n, m)
        self._age, self._due, self._seen = (np.zeros(n, dtype=np.intp) for _ in range(3))
        self._fresh = np.zeros(n, dtype=np.bool_)

        def cells(value: float) -> Floats:
            return np.full((n, m), float(value), order="F")

        self._sum, self._urge, self._gain, self._total, self._count = (cells(0) for _ in range(5))
        self._variance, self._left, self._review, self._probe = (
            cells(np.inf),
            cells(np.inf),
            cells(0),
            cells(0),
        )
        self._centre, self._rise, self._equal = cells(1), cells(1), cells(0)
        self._level, self._power, self._price = cells(self._sign), cells(self._sign), cells(self._sign)

    def keep(self, rows: Ints) -> None:
        super().keep(rows)
        self._readings.keep(rows)

    def extend(self, other: Self) -> None:
        super().extend(other)
        self._readings.extend(other._readings)

    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        return self._level + self._rise * bend(shares / self._centre, self._power)

    def reconfigured(self, rows: Ints) -> None:
        self._fresh[rows] = True
        self._due[rows] = 0

    def readings(self, row: int) -> list[Reading]:
        kept = self._readings
        slots = kept.shares[row], kept.values[row], kept.variances[row]
        return [
            Reading(int(column), *(float(array[column, slot]) for array in slots))
            for column, slot in np.argwhere(kept.variances[row] < np.inf)
        ]

    def recall(self, row: int, readings: Sequence[Reading]) -> None:
        for column, *reading in readings:
            self._readings.add((np.array([row]), np.array([column])), *(np.array([x]) for x in reading))
        self._due[row], self._equal[row] = 0, 0

    def learn(
        self,
        release: Release,
        gate: Gate,
        shares: Floats,
        bits: Bools,
        price: Sequence[float] | None,
        terms: Terms,
        low: Floats,
        high: Floats,
    ) -> None:
        self._sum += shares
        self._age += 1
        due = self._age >= self._due
        if due.any():
            self._look(np.flatnonzero(due), release, gate, shares, price, terms, low, high)
        if self._event:
            for column in np.flatnonzero(bits):
                at = shares.copy(order="F")
                at[:, column] = self._probe[:, column]
                self._total[:, column] += release(at, np.arange(len(bits)) == column)[:, column]
                self._count[:, column] += 1

    def _look(self, rows, release, gate, shares, price, terms, low, high):
        steps = self._age[rows] - self._seen[rows]
        self._seen[rows] = self._age[rows]
        self._due[rows] = self._age[rows] + WINDOW
        left = gate.left()
        index, columns = np.nonzero(gate.deviation[rows] > 0)
        cells = rows[index], columns
        steps, age, left = steps[index], self._age[cells[0]], left[cells]
        least, most = low[cells], high[cells]
        capacity = np.array(terms.capacity)[columns]
        agents = max(terms.agents, 1)
        equal = np.maximum(capacity / agents, 1e-100)
        fair = np.where(most > 0, np.clip(equal, least, most), equal)
        share = np.where(age == 1, fair, np.maximum(self._sum[cells] / steps, 0.02 * fair))
        self._sum[rows] = 0
        noise = gate.deviation[cells] ** 2

        def pick(mask: Bools) -> Cells:
            return cells[0][mask], cells[1][mask]

        def spend(mask, at, count):
            for column in np.unique(columns[mask]):
                some = mask & (columns == column)
                where = pick(some)
                point, wanted = shares.copy(order="F"), np.zeros(shares.shape, dtype=np.intp, order="F")
                point[where], wanted[where] = at[some], count[some]
                self._readings.add(where, at[some], release(point, wanted)[where], noise[some] / count[some])
            left[mask] -= count[mask]

        moved = distance(share, self._centre[cells])
        stale = moved > 0.02
        crowd = distance(equal, self._equal[cells]) > 0.03
        self._equal[pick(crowd)] = equal[crowd]
        review = np.where(crowd, 0, self._review[cells]) + steps
        self._review[cells] = review
        aim = (
            self._sign * np.broadcast_to(price, shares.shape)[cells]
            if price is not None
            else self._level[cells]
            + self._rise[cells] * bend(share / self._centre[cells], self._power[cells])
        )
        again = crowd | (np.floor(4 * np.log2(review + 1)) > np.floor(4 * np.log2(review + 1 - steps)))
        again &= np.abs(aim - self._price[cells]) > 0.05 * np.abs(aim)
        self._price[pick(again)] = aim[again]
        stale |= crowd | again

        fresh = self._fresh[cells[0]] & (left >= 1)
        self._fresh[rows] = False
        if fresh.any():
            self._readings.variances[pick(fresh)] += (self._readings.values[pick(fresh)] / 2) ** 2
            stale |= fresh

        if self._event:
            count = self._count[cells]
            ripe = (count > 0) & (stale | (count >= 256) | (count * self._variance[cells] >= 0.1 * noise))
            if ripe.any():
                where = pick(ripe)
                self._readings.add(
                    where, self._probe[where], self._total[where] / count[ripe], noise[ripe] / count[ripe]
                )
                self._total[where] = self._count[where] = 0
                stale |= ripe
        else:
            free = (left >= 1) & (most > least)
            scout = free & (fresh | (self._readings.variances[cells] == np.inf).all(axis=1))
            if scout.any():
                count = np.ceil(SCOUT * left)
                for ratio in (1, 0.3, 3):
                    spend(scout & (left >= 1), np.clip(share * ratio, least, most), np.minimum(count, left))
                stale |= scout
            self._urge[cells] += np.where(
                moved < 0.05,
                steps * np.minimum(self._gain[cells], 1) ** GAIN * (1 - 0.95 / agents) ** CROWD,
                0,
            )
            ripe = free & ~stale & (self._urge[cells] >= PATIENCE)
            if ripe.any():
                spend(ripe, np.clip(self._probe[cells], least, most), np.ceil(PART * left))
                self._urge[pick(ripe)] = 0
                stale |= ripe

        if stale.any():
            batch = (
                np.maximum(np.ceil(PART * left), 1)
                if not self._event
                else np.maximum(4, 0.1 * noise / self._variance[cells])
            )
            self._refit(pick(stale), *(a[stale][:, None] for a in (share, equal, least, most, noise / batch)))

    def _refit(self, cells, centre, equal, least, most, noise):
        shares, values, variances = self._readings.of(cells)
        price = self._price[cells][:, None]
        blind = (variances == np.inf).all(axis=1)
        size = np.abs(price[blind, 0]) + 1e-100
        shares[blind, 0], values[blind, 0], variances[blind, 0] = (
            equal[blind, 0],
            price[blind, 0],
            (size / 100) ** 2,
        )
        found = fit(shares, values, variances, centre)
        probes = np.clip(centre * PROBES, least, most)
        _, variance, with_level, with_rise = found.predict(probes)
        gain = (with_level**2 + BREADTH * with_rise**2) / (variance + noise)
        best = np.arange(len(centre)), gain.argmax(axis=1)
        doubt = (found.level_variance + BREADTH * found.rise_variance)[:, 0]
        self._probe[cells] = probes[best]
        self._gain[cells] = gain[best] / np.maximum(doubt - gain[best], 1e-300)
        self._variance[cells] = np.where(blind, np.inf, doubt)
        found = found.toward(equal, price)
        self._centre[cells], self._level[cells] = found.centre[:, 0], found.level[:, 0]
        self._rise[cells], self._power[cells] = found.rise[:, 0], found.power[:, 0]
