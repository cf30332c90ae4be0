"""Past releases, summed up in a few slots for each agent and resource."""

import numpy as np

from ldp_aimd_core.arrays import Floats, Ints, Rows
from ldp_aimd_core.privacy.curve_fit import distance

SLOTS = 8
_LARGEST = 1e100

Cells = tuple[Ints, Ints]


class Readings(Rows):
    """Agents by resources by slots. An empty slot has an infinite variance."""

    per_agent = ("shares", "values", "variances")

    def __init__(self, agents: int, resources: int) -> None:
        shape = (agents, resources, SLOTS)
        self.shares = np.zeros(shape, order="F")
        self.values = np.zeros(shape, order="F")
        self.variances = np.full(shape, np.inf, order="F")

    def of(self, cells: Cells) -> tuple[Floats, Floats, Floats]:
        # Row-major, so that a cell's sums come out the same however many cells there are.
        rows = np.ascontiguousarray
        return rows(self.shares[cells]), rows(self.values[cells]), rows(self.variances[cells])

    def add(self, cells: Cells, share: Floats, value: Floats, variance: Floats) -> None:
        """Add one reading to each cell. Where no slot is free, the two nearest readings become one."""
        new = (share, np.clip(value, -_LARGEST, _LARGEST), np.clip(variance, _LARGEST**-2, _LARGEST**2))
        shares, values, variances = (np.column_stack(pair) for pair in zip(self.of(cells), new, strict=True))
        row = np.arange(len(share))
        order = row[:, None], np.argsort(np.where(variances < np.inf, shares, np.inf), axis=1, kind="stable")
        shares, values, variances = shares[order], values[order], variances[order]

        gaps = np.where(variances[:, 1:] < np.inf, distance(shares[:, 1:], shares[:, :-1]), 0.01)
        nearest = gaps.argmin(axis=1)
        free = (variances[:, -1] == np.inf) & (gaps[row, nearest] >= 0.01)
        stays, goes = (row, np.where(free, 0, nearest)), (row, np.where(free, SLOTS, nearest + 1))
        precision = 1 / variances[stays] + 1 / variances[goes]
        part = 1 / variances[goes] / precision
        shares[stays] += part * (shares[goes] - shares[stays])
        values[stays] += part * (values[goes] - values[stays])
        variances[stays] = 1 / precision
        for kept, array in ((self.shares, shares), (self.values, values), (self.variances, variances)):
            array[goes] = array[:, -1]
            kept[cells] = array[:, :-1]
