"""Calibrates noise to a budget, and adds up releases. Every rounding overstates what was spent.

A release is described by its ratio: the sensitivity over the scale of its noise.

Gaussian releases compose exactly: together they are one release whose squared ratio is the sum of
theirs, and its epsilon follows from the analytic formula (Balle and Wang, 2018).

A Laplace release has epsilon equal to its ratio. Many cost the smaller of the sum and, given a delta,
a Renyi bound (Mironov, 2017; converted as by Canonne, Kamath and Steinke, 2020). The Renyi divergence
of a Laplace release is concave in its squared ratio. So unequal releases cost no more than as many at
their root mean square, and one release with sqrt(k) times less noise no more than k plain ones.

An agent may choose when to release from what earlier releases said, so the bound must hold as a privacy
filter: for any rule of stopping within the budget. The plain sum does, and so does the Gaussian formula
(Smith and Thakurta, 2022). A Renyi bound does only at an order that is fixed beforehand (Feldman and Zrnic,
2021). One budget's settings fix the order. After a change of settings it is no longer fixed, so further
releases must also fit `filter_epsilon`, which needs no order. Until the budget is used up, `epsilon_of` is
a running figure and not a guarantee, unless it is the plain sum.

Hence four sums describe any history, in the same time and space after one release or a billion.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ldp_aimd_core.privacy.budget import DEFAULT_RELEASES, Budget, Mechanism
from ldp_aimd_core.privacy.gaussian import ROUNDING, gaussian_delta

# Totals are stated at this delta when the budget has no total delta, as in event scope.
REPORT_DELTA = 1e-5
# The standard deviation of noise with scale 1.
DEVIATION = {"gaussian": 1.0, "laplace": math.sqrt(2)}

# Noise is this fraction larger than needed, so that a whole budget's releases still fit it after rounding.
_MARGIN = 1e-9
_ORDERS = 1 + np.geomspace(1e-7, 1e8, 1200)


class Loss(NamedTuple):
    """Sums over releases; losses add up field by field."""

    gaussian_squares: float = 0.0
    laplace_count: float = 0.0
    laplace_ratios: float = 0.0
    laplace_squares: float = 0.0


def loss_of(mechanism: Mechanism, ratio: float, count: float, pooled: bool = False) -> Loss:
    """Return the loss of `count` releases. If they may have been pooled, their squares are bounded as one."""
    if mechanism == "gaussian":
        return Loss(gaussian_squares=count * ratio**2)
    return Loss(0.0, count, count * ratio, (count if pooled else 1) * count * ratio**2)


@lru_cache(maxsize=4096)
def epsilon_of(loss: Loss, delta: float) -> float:
    """The epsilon that these releases have spent together, at `delta` (which may be 0)."""
    if not math.isfinite(sum(loss)) or (loss.gaussian_squares and not delta):
        return math.inf
    plain = _gaussian_epsilon(math.sqrt(loss.gaussian_squares), delta) + loss.laplace_ratios * (1 + 1e-15)
    return min(plain, _renyi_epsilon(loss, delta)) if loss.laplace_count and delta else plain


def filter_epsilon(loss: Loss, delta: float) -> float:
    """Return a bound on epsilon that holds even if the settings changed between releases.

    It counts a Laplace release as a Gaussian one of sqrt(pi / 2) times its ratio, which hides no better.
    """
    as_gaussian = Loss(loss.gaussian_squares + math.pi / 2 * loss.laplace_squares)
    return min(epsilon_of(loss, 0.0), epsilon_of(as_gaussian, delta))


def pools_releases(budget: Budget) -> bool:
    """Return whether k releases may be spent as one Laplace reading with k times less noise.

    Such a budget is calibrated by the plain sum of its ratios, which holds however it is divided.
    """
    return budget.mechanism == "laplace" and budget.scope == "lifetime"


def delta_of(budget: Budget) -> float:
    """The delta at which a budget's totals are stated."""
    return REPORT_DELTA if budget.scope == "event" else budget.delta or 0.0


def releases_of(budget: Budget) -> float:
    """Return how many releases of each resource the budget allows in one period."""
    return math.inf if budget.scope == "event" else budget.releases or DEFAULT_RELEASES


def ratio_of(budget: Budget, resources: int) -> float:
    """Return sensitivity / scale for each release of an agent that uses this many resources."""
    if budget.scope == "lifetime":
        count = releases_of(budget) * max(resources, 1)
        delta = 0.0 if pools_releases(budget) else delta_of(budget)
        return _calibrated_ratio(budget.mechanism, budget.epsilon, delta, count)
    if budget.mechanism == "laplace":
        return budget.epsilon
    assert budget.delta
    return budget.epsilon / math.sqrt(2 * math.log(1.25 / budget.delta))


def largest(fits: Callable[[float], bool], low: float, high: float) -> float:
    """Bisect for the largest value that fits. `low` is assumed to fit, and `high` not to."""
    for _ in range(100):
        if high - low <= ROUNDING * abs(low):
            break
        middle = (low + high) / 2
        low, high = (middle, high) if fits(middle) else (low, middle)
    return low


@lru_cache(maxsize=4096)
def _calibrated_ratio(mechanism: Mechanism, epsilon: float, delta: float, count: float) -> float:
    """Return the largest ratio at which `count` equal releases stay within (epsilon, delta)."""

    def fits(ratio: float) -> bool:
        if mechanism == "laplace":
            return epsilon_of.__wrapped__(loss_of(mechanism, ratio, count), delta) <= epsilon
        whole = ratio * math.sqrt(count)
        return gaussian_delta(whole, epsilon / whole - whole / 2) <= delta

    ratio = epsilon / count
    while fits(ratio):
        ratio *= 4
    ratio = largest(fits, 0.0, ratio)
    # The total is judged by `epsilon_of`, which rounds in its own way.
    margin = _MARGIN
    while epsilon_of(loss_of(mechanism, ratio * (1 - margin / 2), count), delta) > epsilon:
        margin *= 4
    return ratio * (1 - margin)


def _gaussian_epsilon(ratio: float, delta: float) -> float:
    if ratio == 0 or gaussian_delta(ratio, -ratio / 2) <= delta:
        return 0.0
    # Searching in standard deviations keeps the bracket small whatever the ratio.
    tail = -largest(lambda below: gaussian_delta(ratio, -below) <= delta, -30.0, min(ratio / 2, 10.0))
    return ratio * (tail + ratio / 2) * (1 + ROUNDING)


def _renyi_epsilon(loss: Loss, delta: float) -> float:
    order, less = _ORDERS, _ORDERS - 1
    ratio = math.sqrt(loss.laplace_squares / loss.laplace_count)
    width = order + less
    one = ratio + np.log1p(less / width * np.expm1(-width * ratio)) / less
    # The two terms nearly cancel for a small ratio, where the bound for any pure release is as tight.
    one = np.minimum(one + ratio * 1e-14, order * ratio**2 / 2)
    divergence = loss.laplace_count * one + order * loss.gaussian_squares / 2
    bounds = divergence + np.log(less / order) - np.log(delta * order) / less
    return max(float(bounds.min()), 0.0) * (1 + ROUNDING)
