"""The one place where a private agent reads its cost: noise on a marginal cost, or on its logarithm.

Why the guarantee holds
-----------------------
1. Which marginal costs are read, at which shares and with how much noise, depends only on public values
   and on earlier releases.
2. The share is clipped to the owner's bounds, whatever the pool has sent. Within those bounds, the marginal
   costs of two neighbours differ by at most the sensitivity. Under a factor they have the same sign, and
   their logarithms differ by at most the logarithm of the factor.
3. Clipping to a range never moves two values apart, and `_compress_large` absorbs the rounding of doubles.
4. A release at two points adds its noise to half the sum and half the difference of the two values. If the
   values differ between neighbours by a and b, those halves differ by |a + b| / 2 and |a - b| / 2, which add
   up to the larger of |a| and |b|. So the pair has the sensitivity of one value, and costs no more.
5. So each release is the Gaussian or the Laplace mechanism, and the filter allows only as many as compose
   to the budget (see accounting.py). Anything that is computed from releases costs no further budget.

A live release lasts a fixed time, so the next report leaves no sooner or later for what was read.

A weight is the marginal benefit at a share of 1, so it is read there, once for all its resources.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, Marginal, by_kind
from ldp_aimd_core.model.errors import CostError
from ldp_aimd_core.privacy.budget import DEFAULT_RELEASES, Budget, range_of
from ldp_aimd_core.privacy.filter import PrivacyFilter
from ldp_aimd_core.privacy.noise import Noise, lasting

# Sizes of a value, in sensitivities. Up to _EXACT its rounding error is within the margin of calibration.
# From there to _MOST values are compressed by _SLOPE_LOSS, which takes more off a gap than rounding adds.
_EXACT, _MOST, _SLOPE_LOSS = 2.0**18, 2.0**40, 2.0**-8
_LARGEST_LOG = 230.0
# A live release takes this many seconds, whatever the cost is: in all, more if any cost is a Python function,
# and more for each value. A formula and OpenDP's sampler need about half.
_SECONDS, _FUNCTION_SECONDS, _VALUE_SECONDS = 0.002, 0.25, 0.00015


class Readable(Protocol):
    """What a mechanism needs of its agents' costs. Whether any of them is a Python function is public."""

    @property
    def has_functions(self) -> bool: ...

    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats: ...


class NoisyGradient(PrivacyFilter):
    """The mechanism: marginal costs with noise added, each charged to a budget.

    Agent i has `budgets[index[i]]`. All have one scope and one mechanism.
    """

    per_agent = (*PrivacyFilter.per_agent, "_floor", "_ceiling", "_keeps")

    def __init__(
        self,
        costs: Readable,
        budgets: Sequence[Budget],
        index: Ints,
        uses: Bools,
        resources: Sequence[str],
        noise: Noise,
        bounds: Callable[[], tuple[Floats, Floats]],
    ) -> None:
        super().__init__(budgets, index, uses, resources)
        self._costs, self._bounds = costs, bounds
        self._resources = tuple(resources)
        self._noise = noise
        self.gain = 1.0 if self._pooled else 0.5  # a reading of k releases has k to this power less noise
        # Releases are kept for later where that adds little noise, or where the owner has asked for a number.
        self._keeps = by_kind(np.array([bool(each.releases) or not self._pooled for each in budgets]), index)
        ranges = np.array([[_range(budget, name) for name in resources] for budget in budgets])
        self._floor = by_kind(ranges[:, :, 0], index)
        self._ceiling = by_kind(ranges[:, :, 1], index)
        self._cache_columns()

    def release(self, points: Sequence[Floats], counts: Floats) -> list[Floats]:
        """Return noisy marginal costs at one or two points, charged for. On a CostError nothing is released.

        `counts` has, for each agent and resource, the number of releases to spend. More make the reading more
        precise (see `deviation_of`). No more is spent than is left, and what is not released is NaN.
        """
        counts = np.minimum(counts, self.left())
        cells = counts > 0
        results = [np.full(counts.shape, math.nan, order="F") for _ in points]
        if not cells.any():
            return results
        # A cost function is not called at NaN, so a spent agent's stays unread beside others'.
        points = [np.where(cells.any(axis=1, keepdims=True), self._read_at(at), results[0]) for at in points]
        columns, scales = np.logical_or.reduce(cells), self._scale[cells]
        sensitivities = scales * self._ratio[cells.nonzero()[0]]
        with self._lasting(len(points) * len(scales)):
            values = np.array([read(self._costs.marginal, at, columns)[cells] for at in points])
            if not (finite := np.isfinite(values).all(axis=0)).all():
                raise self._not_finite(cells.nonzero()[1][finite.argmin()])
            np.clip(values, self._floor[cells], self._ceiling[cells], out=values)
            noisy = self._noisy(values, scales / counts[cells] ** self.gain, sensitivities)
        for result, each in zip(results, noisy, strict=True):
            result[cells] = each
        self._charge(counts)
        return results

    def deviation_of(self, counts: Floats, rows: Ints) -> Floats:
        """Return the standard deviation of a reading at one point. At two, each has twice the variance."""
        return self.deviation[rows] / counts**self.gain

    def count_for(self, deviation: Floats, rows: Ints) -> Floats:
        """The inverse of `deviation_of`."""
        return np.minimum(self.deviation[rows] / deviation, 1e20) ** (1 / self.gain)

    def clipping_error(self, values: Floats, deviations: Floats, rows: Ints) -> Floats:
        """Return a guess at what the range took off released values that lie near one of its ends."""
        floor, ceiling = self._floor[rows, :, None], self._ceiling[rows, :, None]
        return np.where(
            (values < floor + deviations) | (values > ceiling - deviations), (ceiling - floor) / 4, 0
        )

    def readable(self, rows: Ints) -> Floats:
        """Return how many releases these agents have left of every resource that they use."""
        return self.left()[rows].min(axis=1, where=self.deviation[rows] > 0, initial=math.inf)

    def kept(self, rows: Ints) -> Floats:
        """Return how many releases a cost should leave for later ones."""
        return self.readable(rows) // 4 * self._keeps[rows]

    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        """Make a fresh release for each reading of the cost, as the paper's algorithm does."""
        assert columns is not None, "a release is never spent on a resource that nobody asked for"
        if columns.ndim == 2:  # a flag for each agent too
            return self.release([shares], columns.astype(np.float64))[0]
        with self._lasting(len(shares) * sum(columns.tolist())):
            return self._release_columns(self._read_at(shares), columns)

    def keep(self, rows: Ints) -> None:
        super().keep(rows)
        self._cache_columns()

    def extend(self, other: PrivacyFilter) -> None:
        super().extend(other)
        self._cache_columns()

    def _release_columns(self, at: Floats, wanted: Bools) -> Floats:
        """Release whole resources, as the paper does. An agent gets 0 for one it does not use."""
        flags = wanted.tolist()
        if True not in flags:
            return np.full(at.shape, math.nan, order="F")
        result = read(self._costs.marginal, at, wanted)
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
            _compress_large(values, self._sensitivities[column])
            self._noise.add(values, self._scales[column], self.mechanism)
            self._pending[column] += 1
            if users is not None:
                result[:, column] = 0.0
                result[users, column] = values
        return result

    def _lasting(self, values: int) -> AbstractContextManager[None]:
        seconds = _SECONDS + _FUNCTION_SECONDS * self._costs.has_functions + _VALUE_SECONDS * values
        return lasting(self._noise, seconds if values else 0.0)

    def _read_at(self, at: Floats) -> Floats:
        low, high = self._bounds()
        within = np.maximum(at, low, order="F")
        return np.minimum(within, high, out=within)

    def _noisy(self, values: Floats, scales: Floats, sensitivities: Floats) -> Floats:
        """Return the values, which have a row for each of one or two points, with noise added."""
        _compress_large(values, sensitivities)
        if len(values) == 1:
            self._noise.add(values[0], scales, self.mechanism)
            return values
        halves = np.array([values[0] + values[1], values[0] - values[1]]) / 2
        _compress_large(halves, sensitivities)
        self._noise.add(halves.reshape(-1), np.tile(scales, 2), self.mechanism)
        return np.array([halves[0] + halves[1], halves[0] - halves[1]])

    def _cache_columns(self) -> None:
        """Note for each resource who uses it (None means all), and their scales and sensitivities."""
        self._clips = bool(np.isfinite(self._floor).any())
        self._users = [None if scales.all() else scales.nonzero()[0] for scales in self._scale.T]
        self._scales = [_scalar_if_equal(scales[scales > 0]) for scales in self._scale.T]
        self._sensitivities = [
            _scalar_if_equal((scales * self._ratio)[scales > 0]) for scales in self._scale.T
        ]

    def _not_finite(self, column: int) -> CostError:
        return CostError(
            f'the marginal cost of "{self._resources[column]}" is not a finite number, so nothing was '
            "released (make it finite for every share within the agent's bounds)"
        )


class NoisyLogGradient(NoisyGradient):
    """The mechanism for a factor. It adds noise to the logarithm, and does not hide the sign."""

    key = "log {}"

    def kept(self, rows: Ints) -> Floats:
        return np.maximum(self.readable(rows) - DEFAULT_RELEASES, 0)

    def _noisy(self, values: Floats, scales: Floats, sensitivities: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            logs = np.clip(np.log(np.abs(values)), -_LARGEST_LOG, _LARGEST_LOG)
        logs = super()._noisy(logs, scales, sensitivities)
        return np.sign(values) * np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG))


class NoisyWeight(NoisyLogGradient):
    """A weight under a factor. Only each agent's first resource is charged and released."""

    key = "log weight"

    def _read_at(self, at: Floats) -> Floats:
        return np.ones_like(at)


def _compress_large(values: Floats, sensitivity: float | Floats) -> None:
    """Shrink huge values in place, so that rounding cannot put neighbours over a sensitivity apart."""
    least = sensitivity if isinstance(sensitivity, float) else sensitivity.min(initial=math.inf)
    if max(values.max(initial=0.0), -values.min(initial=0.0)) > _EXACT * least:
        np.clip(values, -_MOST * sensitivity, _MOST * sensitivity, out=values)
        values -= _SLOPE_LOSS * (values - np.clip(values, -_EXACT * sensitivity, _EXACT * sensitivity))


def _scalar_if_equal(values: Floats) -> float | Floats:
    return float(values[0]) if len(values) and (values == values[0]).all() else values


def read(marginal: Marginal, at: Floats, columns: Bools) -> Floats:
    """Return the marginal costs, or raise a CostError that reveals nothing about them."""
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
