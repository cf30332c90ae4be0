"""When and where releases are spent.

The promise bounds the marginal cost at every share, so a release may be taken anywhere within the bounds.
The next one goes where the fit expects it to tell most about the curve near the agent's share.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ldp_aimd_core.arrays import Bools, Floats, Ints, Rows
from ldp_aimd_core.privacy.curve_fit import Fit
from ldp_aimd_core.privacy.curve_readings import Cells, Readings
from ldp_aimd_core.privacy.gate import Gate

Release = Callable[[Floats, Bools | Ints], Floats]

# Where a reading may go, as multiples of the share.
_PROBES = np.array([1, 3 / 4, 4 / 3, 1 / 2, 2])
# What an error in the rise weighs against one in the level: the square of the move to be ready for.
_BREADTH = 0.02

# Parts of what is left of a lifetime budget: for each of the first three readings, and for each later one.
_SCOUT, _BATCH = 0.03, 0.2
# A batch that would add the part g to what is known waits for _PATIENCE / g steps in one place.
_PATIENCE = 15.0
# It is not spent for less than this gain, or once the share is known to this part of itself.
_LEAST_GAIN, _ENOUGH = 0.04, 0.003
CROWD = 2

# Event scope: the most releases in one reading, and the number over which old readings fade by e.
_LONGEST_READING, _MEMORY = 256, 50_000


@dataclass(frozen=True, slots=True)
class Look:
    """Some cells, as they stand after a stretch of steps. All of it is public or follows from releases."""

    cells: Cells
    steps: Ints
    agents: int
    centre: Floats
    low: Floats
    high: Floats
    noise: Floats  # the variance of one release
    # The share stayed near the centre, and a reading could move it.
    settled: Bools
    new_cost: Bools

    def pick(self, some: Bools) -> Cells:
        return self.cells[0][some], self.cells[1][some]


class Spending(Rows, ABC):
    per_agent: tuple[str, ...] = ("_probe",)  # type: ignore[misc]

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._probe = np.zeros(shape, order="F")

    def step(self, release: Release, bits: Bools, centres: Floats, low: Floats, high: Floats) -> None:
        """Called at every step."""

    @abstractmethod
    def look(self, look: Look, readings: Readings, release: Release, gate: Gate, centres: Floats) -> Bools:
        """Bring the readings up to date, and say in which cells they changed."""

    @abstractmethod
    def plan(self, look: Look, some: Ints, fit: Fit) -> None:
        """These cells of the look have a new fit: choose their next reading."""

    def _aim(self, look: Look, some: Ints, fit: Fit, count: Floats) -> tuple[Floats, Floats]:
        """Place a reading of `count` releases. Returns the fit's doubt, before it and after it."""
        probes = np.clip(fit.centre * _PROBES, look.low[some, None], look.high[some, None])
        variance, with_level, with_rise = fit.uncertainty(probes)
        deviation = np.sqrt(variance + (look.noise[some] / count)[:, None])
        learnt = (with_level / deviation) ** 2 + _BREADTH * (with_rise / deviation) ** 2
        best = np.arange(len(some)), learnt.argmax(axis=1)
        self._probe[look.cells[0][some], look.cells[1][some]] = probes[best]
        doubt = (fit.level_variance + _BREADTH * fit.rise_variance)[:, 0]
        return doubt, np.maximum(doubt - learnt[best], doubt * 1e-6)


class LifetimeSpending(Spending):
    """Three small readings sketch the curve. Batches follow while they pay, and the rest is a reserve."""

    per_agent = (*Spending.per_agent, "_left", "_gain", "_urge")

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self._left = np.full(shape, np.inf, order="F")
        self._gain = np.zeros(shape, order="F")
        self._urge = np.zeros(shape, order="F")

    def look(self, look: Look, readings: Readings, release: Release, gate: Gate, centres: Floats) -> Bools:
        cells = look.cells
        left = gate.left()[cells]

        def spend(some: Bools, at: Floats, count: Floats) -> None:
            # One resource at a time: in a coupled cost, the other shares must stay where they are.
            some = some & (left >= 1)
            for column in np.unique(cells[1][some]):
                these = some & (cells[1] == column)
                where, releases = look.pick(these), np.minimum(count, left)[these]
                point, wanted = centres.copy(order="F"), np.zeros_like(centres, dtype=np.intp)
                point[where], wanted[where] = np.clip(at, look.low, look.high)[these], releases
                readings.add(where, point[where], release(point, wanted)[where], look.noise[these] / releases)
                left[these] -= releases

        able = left >= 1
        renewed = left > self._left[cells]
        new_cost = look.new_cost & able
        blank = (readings.variances[cells] == np.inf).all(axis=1)
        if scout := (sketch := able & (blank | renewed | new_cost)).any():
            readings.fade(look.pick(renewed), factor=4)
            readings.fade(look.pick(new_cost), part=0.5)
        urge = self._urge[cells] + look.settled * look.steps * self._gain[cells] * _company(look.agents)
        batch = able & ~sketch & (urge >= _PATIENCE)
        if scout:
            count = np.ceil(_SCOUT * left)
            for ratio in (1, 1 / 3, np.where(look.centre < 0.7 * look.high, 3, 1 / 9)):
                spend(sketch, look.centre * ratio, count)
        if batch.any():
            spend(batch, self._probe[cells], np.ceil(_BATCH * left))
        self._urge[cells] = np.where(batch, 0, urge)
        self._left[cells] = left
        return sketch | batch

    def plan(self, look: Look, some: Ints, fit: Fit) -> None:
        cells = look.cells[0][some], look.cells[1][some]
        before, after = self._aim(look, some, fit, np.maximum(np.ceil(_BATCH * self._left[cells]), 1))
        gain = before / after - 1
        pays = (gain > _LEAST_GAIN) & (before > (_ENOUGH * fit.rise[:, 0]) ** 2)
        self._gain[cells] = np.where(pays, np.minimum(gain, 1), 0)


def _company(agents: int) -> float:
    """Slows the spending in a pool of few, where the next to join would move every share far."""
    return (1 - 0.95 / agents) ** CROWD


class EventSpending(Spending):
    """One release at each event. A run of them at one place is averaged into a reading."""

    per_agent = (*Spending.per_agent, "_total", "_places", "_count", "_wanted")

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(shape)
        self._total, self._places, self._count = (np.zeros(shape, order="F") for _ in range(3))
        self._wanted = np.ones(shape, order="F")

    def step(self, release: Release, bits: Bools, centres: Floats, low: Floats, high: Floats) -> None:
        for column in bits.nonzero()[0]:
            point = centres.copy(order="F")
            point[:, column] = self._probe[:, column]
            point = np.minimum(np.maximum(point, low), high)
            wanted = np.zeros_like(bits)
            wanted[column] = True
            self._total[:, column] += release(point, wanted)[:, column]
            self._places[:, column] += point[:, column]
            self._count[:, column] += 1

    def look(self, look: Look, readings: Readings, release: Release, gate: Gate, centres: Floats) -> Bools:
        count = self._count[look.cells]
        ripe = ~look.new_cost & (count >= self._wanted[look.cells])
        if ripe.any():
            cells, count = look.pick(ripe), count[ripe]
            readings.fade(cells, factor=1 + count[:, None] / _MEMORY)
            readings.add(
                cells, self._places[cells] / count, self._total[cells] / count, look.noise[ripe] / count
            )
        if (changed := ripe | look.new_cost).any():
            readings.fade(look.pick(look.new_cost), part=0.5)
            cells = look.pick(changed)
            self._total[cells] = self._places[cells] = self._count[cells] = 0
        return changed

    def plan(self, look: Look, some: Ints, fit: Fit) -> None:
        cells = look.cells[0][some], look.cells[1][some]
        # Enough to add a fifth to what is known.
        wanted = np.clip(0.2 * look.noise[some] / fit.level_variance[:, 0], 1, _LONGEST_READING)
        self._wanted[cells] = wanted
        held = self._probe[cells]
        self._aim(look, some, fit, wanted)
        # A reading under way is finished where it began.
        self._probe[cells] = np.where(self._count[cells] > 0, held, self._probe[cells])
