"""Finds the budget that makes two costs neighbours, and how well an observer could tell them apart."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.costs.formula import Formula
from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.privacy.accounting import ratio_of, releases_of
from ldp_aimd_core.privacy.budget import Budget

# Fractions of the way from min to max: evenly spaced in the middle, and ever denser toward each end.
_NEAR = np.geomspace(1e-12, 0.01, 100)
_PARTS = np.concatenate([_NEAR, np.linspace(0.01, 0.99, 800), 1 - _NEAR[::-1]])


class Apart(NamedTuple):
    """The least `factor` and `sensitivity` that cover two costs, or None where there is none."""

    factor: float | None
    sensitivity: dict[str, float] | None


def apart(one: Formula, other: Formula, low: Mapping[str, float], high: Mapping[str, float]) -> Apart:
    """Compare two marginal costs at shares sampled along the diagonal of the bounds, and across them."""
    names = one.resources
    least, most = (np.array([bounds[name] for name in names]) for bounds in (low, high))
    across = _PARTS[(np.arange(len(_PARTS))[:, None] * (1 + 382 * np.arange(len(names)))) % 997]
    parts = np.vstack([np.full((1, len(names)), 0.5), np.outer(_PARTS, np.ones(len(names))), across])
    shares = np.asfortranarray(least + parts * (most - least))
    costs = [Costs([cost], names, np.zeros(len(shares), np.intp)) for cost in (one, other)]
    first, second = (each.marginal(shares) for each in costs)
    with np.errstate(all="ignore"):
        ratios = np.where(first == second, 0.0, np.abs(np.log(first / second)))
    one_sign = not ((first > 0).any(axis=0) & (first < 0).any(axis=0)).any()
    gaps = np.abs(first - second)
    factor, sensitivity = _bounded(ratios) if one_sign else None, _bounded(gaps)
    return Apart(
        None if factor is None else math.exp(factor),
        None if sensitivity is None else dict(zip(names, gaps.max(axis=0).tolist(), strict=True)),
    )


def best_guess(budget: Budget, resources: int) -> float:
    """Return how often the best observer picks the right one of two equally likely neighbours."""
    ratio, releases = ratio_of(budget, resources), releases_of(budget) * resources
    if budget.mechanism == "gaussian":
        return 1 - math.erfc(ratio * math.sqrt(releases / 8)) / 2
    # No Laplace readings tell more than a single one that spends the whole budget.
    return 1 - math.exp(-budget.epsilon / 2) / 2


def _bounded(gaps: Floats) -> float | None:
    """Return the largest gap, or None if one is infinite or they keep growing toward a bound."""
    inner = np.abs(gaps[1 + len(_NEAR) // 2 : 1 + len(_PARTS) - len(_NEAR) // 2]).max()
    return float(gaps.max()) if gaps.max() <= 1.1 * inner < math.inf else None
