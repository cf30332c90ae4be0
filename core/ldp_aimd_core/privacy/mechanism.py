"""The one place where a private agent reads its cost.

A release checks the marginal cost, clips it, adds noise and charges for it. Whatever is computed from
releases afterwards is free. Which cells are released, and with what noise, never depends on the cost.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ldp_aimd_core.arrays import Bools, Floats, Ints
from ldp_aimd_core.errors import CostError
from ldp_aimd_core.privacy.accounting import DEVIATION
from ldp_aimd_core.privacy.budget import Budget, range_of
from ldp_aimd_core.privacy.filter import PrivacyFilter
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.rules.base import Marginal


class Reading(NamedTuple):
    """What past releases say of the marginal cost at one share."""

    column: int
    share: float
    value: float
    variance: float


class NoisyGradient(PrivacyFilter):
    """The mechanism: marginal costs with noise added, each charged to a budget.

    Agent i has `budgets[index[i]]`. All have one scope and one mechanism.
    """

    per_agent = (*PrivacyFilter.per_agent, "deviation", "_floor", "_ceiling")

    def __init__(
        self,
        marginal: Marginal,
        budgets: Sequence[Budget],
        index: Ints,
        uses: Bools,
        resources: Sequence[str],
        noise: Noise,
    ) -> None:
        super().__init__(budgets, index, uses, resources)
        self._marginal = marginal
        self._resources = tuple(resources)
        self._noise = noise
        # Of one release; 0 for a resource that is not used.
        self.deviation = self._scale * DEVIATION[self.mechanism]
        ranges = np.array([[_range(budget, name) for name in resources] for budget in budgets])
        self._floor = np.asfortranarray(ranges[index, :, 0])
        self._ceiling = np.asfortranarray(ranges[index, :, 1])
        self._survey()

    def release(self, at: Floats, wanted: Bools | Ints) -> Floats:
        """Noisy marginal costs at the shares `at`, charged for. On a CostError nothing is released.

        `wanted` is a flag for each resource, or for each agent and resource the number k of releases
        to spend on one reading, which then has deviation / sqrt(k). No more is spent than is left.
        What is not released is NaN.
        """
        if wanted.ndim == 1 and self.scope == "event":
            return self._release_columns(at, wanted.astype(np.bool_, copy=False))
        counts = np.minimum(wanted, self.left())
        cells = counts > 0
        result = np.full(at.shape, math.nan, order="F")
        columns = np.logical_or.reduce(cells)
        if not columns.any():
            return result
        rows = np.logical_or.reduce(cells, axis=1)
        # A cost function is not called at NaN, so a spent agent's stays unread beside others'.
        values = _read(self._marginal, np.where(rows[:, None], at, result), columns)[cells]
        if not (finite := np.isfinite(values)).all():
            raise self._not_finite(cells.nonzero()[1][finite.argmin()])
        if self._clips:
            np.clip(values, self._floor[cells], self._ceiling[cells], out=values)
        counts = counts[cells]
        self._noise.add(values, self._scale[cells] / np.sqrt(counts), self.mechanism)
        self._count[cells] += counts
        self._unsaved |= rows
        result[cells] = values
        return result

    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        """The paper's use: a fresh release in place of each reading of the cost."""
        assert columns is not None, "a release is never spent on a resource that nobody asked for"
        return self.release(shares, columns)

    def keep(self, rows: Ints) -> None:
        super().keep(rows)
        self._survey()

    def extend(self, other: PrivacyFilter) -> None:
        super().extend(other)
        self._survey()

    def _release_columns(self, at: Floats, wanted: Bools) -> Floats:
        """The paper's mechanism, in place. Its rule takes whole columns, so there a non-user gets 0."""
        flags = wanted.tolist()
        if True not in flags:
            return np.full(at.shape, math.nan, order="F")
        result = _read(self._marginal, at, wanted)
        readings = []
        for column, flag in enumerate(flags):
            if flag:
                users = self._users[column]
                values = result[:, column] if users is None else result[users, column]
                if np.count_nonzero(np.isfinite(values)) < len(values):
                    raise self._not_finite(column)
                readings.append((column, users, values))
            else:
                # A cost may fill in more than it was asked for, and that must not get past the mechanism.
                result[:, column] = math.nan
        for column, users, values in readings:
            if self._clips:
                rows = slice(None) if users is None else users
                np.clip(values, self._floor[rows, column], self._ceiling[rows, column], out=values)
            self._noise.add(values, self._scales[column], self.mechanism)
            self._pending[column] += 1
            if users is not None:
                result[:, column] = 0.0
                result[users, column] = values
        return result

    def _survey(self) -> None:
        """Note per resource who uses it (None: all) and their scales (one number if alike)."""
        self._clips = bool(np.isfinite(self._floor).any())
        self._users: list[Ints | None] = []
        self._scales: list[float | Floats] = []
        for scales in self._scale.T:
            users = None if scales.all() else scales.nonzero()[0]
            used = scales if users is None else scales[users]
            self._users.append(users)
            self._scales.append(float(used[0]) if len(used) and (used == used[0]).all() else used)

    def _not_finite(self, column: int) -> CostError:
        return CostError(
            f'the marginal cost of "{self._resources[column]}" is not a finite number, so nothing was '
            "released (make it finite for every share within the agent's bounds)"
        )


def _read(marginal: Marginal, at: Floats, columns: Bools) -> Floats:
    try:
        return marginal(at, columns)
    except Exception as error:
        if isinstance(error, CostError) and error.__cause__ is None:
            raise
        # The text of the function's own exception may quote the cost, and errors end up in logs.
        cause = error.__cause__ if isinstance(error, CostError) else error
        raise CostError(
            f"the cost function failed with {type(cause).__name__}, so nothing was released (it must return "
            "a number for each of its resources; call it yourself for the details, which may be private)"
        ) from None


def _range(budget: Budget, resource: str) -> tuple[float, float]:
    if isinstance(budget.range, dict) and resource not in budget.range:
        return -math.inf, math.inf
    return range_of(budget, resource) or (-math.inf, math.inf)
