"""Fits a rising curve to a few noisy readings of one marginal cost.

Shares are in units of an equal share. A *height* is a marginal cost, or under a factor its logarithm, so that
the noise is always added to it. The curve is

    height = level + slope * bent(share, centre, power)

where `bent` is a power of the share. We try a grid of powers and slopes, and average them by how well each
explains the readings. No such curve is exact, so a reading counts for less the further it is from the centre,
where the latest one was taken. The curve therefore passes through precise readings near the share, whatever
the true shape is, and reading there again and again is Newton's method.

The constants are guesses at costs that nobody has read yet, and precise readings overrule them all.
Arrays have a row for each resource of each agent, and rows never mix.
"""

from typing import NamedTuple

import numpy as np

from ldp_aimd_core.model.arrays import Floats

# Shares are counted from this far below 0, so that a logarithm or a negative power stays finite.
SHIFT = 0.05
# The grid. A power near 0 is a logarithm. Slopes are at an equal share, as multiples of the typical one.
_POWERS = np.array([-2.0, -1, 1e-6, 0.5, 1, 2, 3, 5])[:, None]
_SLOPES = 2.0 ** np.arange(-6, 8)
# Standard deviations before any reading: of the slope's logarithm, of a slope around its point of the grid,
# and of another share's effect. The last two are parts of the slope.
_SLOPE_SPREAD, _BETWEEN_SLOPES, _COUPLING = 1.7, 0.3, 0.3
_MISFIT = 0.2  # the part of the rise to a far reading that a shape may miss


class Known(NamedTuple):
    """What a fit rests on. Heights are in units of the typical slope."""

    # With a column for each reading. `far` is its distance from the centre, in all of the agent's resources.
    shares: Floats
    heights: Floats
    variances: Floats
    far: Floats
    # With one column. `price` is a height, and the last two are the power's prior mean and deviation.
    centre: Floats
    price: Floats
    power: Floats
    spread: Floats


class Shape(NamedTuple):
    """A fitted curve: its height and slope at the centre, its power, and the height's standard deviation."""

    level: Floats
    slope: Floats
    power: Floats
    deviation: Floats
    scale: Floats  # the slope that would explain the far readings too
    skew: Floats  # the slope's mean over its geometric mean, which is 1 where the readings tell the slope


def bent(shares: Floats, centre: Floats, power: Floats) -> Floats:
    """Return a power of the share that is 0 at `centre`, and has a slope of 1 there."""
    unit = centre + SHIFT
    return np.expm1(power * np.log(np.maximum(shares + SHIFT, SHIFT / 2) / unit)) / power * unit


def distance(shares: Floats, centre: Floats) -> Floats:
    """Return the difference of two shares, as a part of the mean of the larger and an equal share."""
    return 2 * np.abs(shares - centre) / (np.maximum(shares, centre) + 1)


def fit(known: Known) -> Shape:
    """Fit a line in `bent` for each point of the grid, by Bayesian regression, and average them."""
    # From here on the axes are readings, rows, powers and slopes. NumPy is slow to sum over a short last one.
    shares, heights, variances, far = (np.ascontiguousarray(each.T)[..., None, None] for each in known[:4])
    centre, price = known.centre[:, None], known.price[:, None]
    rise = bent(shares, centre, _POWERS)
    slopes = _SLOPES * ((centre + SHIFT) / (1 + SHIFT)) ** (_POWERS - 1)
    weight = 1 / (variances + _misfit(slopes, rise, far, heights - heights[-2:].mean(axis=0)) ** 2)
    total = weight.sum(axis=0)
    mean_rise, mean_height = (_summed(weight, each) / total for each in (rise, heights))
    x, y = rise - mean_rise, heights - mean_height
    prior = (_BETWEEN_SLOPES * slopes) ** -2
    precision = _summed(weighted := weight * x, x) + prior
    slope = (_summed(weighted, y) + prior * slopes) / precision
    level, variance = mean_height - slope * mean_rise, 1 / total + mean_rise**2 / precision

    # Surprise is minus twice a logarithm of probability: of the readings, and of the grid's point itself.
    surprise = (weight * (y - slope * x) ** 2 - np.log(weight)).sum(axis=0)
    surprise += prior * (slope - slopes) ** 2 + np.log(precision * total / prior)
    surprise += ((_POWERS - known.power[:, None]) / known.spread[:, None]) ** 2
    surprise += (np.log(_SLOPES) / _SLOPE_SPREAD) ** 2
    # The price is evidence too, since most agents meet it within half of an equal share of an equal one.
    # Some do not, so this is Student's distribution, with 4 degrees of freedom.
    miss, usual = price - level - slope * bent(np.ones(1), centre, _POWERS), (_SLOPES / 2) ** 2 + variance
    surprise += np.log(usual) + 5 * np.log1p(miss**2 / usual / 4)
    odds = np.exp((surprise.min(axis=(1, 2), keepdims=True) - surprise) / 2)
    odds /= odds.sum(axis=(1, 2), keepdims=True)

    def mean(values: Floats) -> Floats:
        return (odds * values).sum(axis=(1, 2))

    variance += (level - mean(level)[:, None, None]) ** 2
    slope = _positive(slope, 1 / precision)
    # Each power has its own geometric mean, since doubt about the bend is not noise.
    logs = (odds * np.log(slope)).sum(axis=2, keepdims=True) / (odds.sum(axis=2, keepdims=True) + 1e-300)
    skew = mean(slope) / mean(np.exp(logs))
    shape = Shape(mean(level), mean(slope), mean(_POWERS), mean(variance), mean(slopes), skew)
    return shape._replace(slope=np.maximum(shape.slope, _chord(known, shape)), deviation=shape.deviation**0.5)


def _chord(known: Known, shape: Shape) -> Floats:
    """Return a slope that meets the price halfway to a reading that is past it where the curve is not.

    A tangent misses a jump in the marginal cost, and the share would leap across the jump for ever.
    """
    gap, rise = known.price - shape.level[:, None], bent(known.shares, known.centre, shape.power[:, None])
    past = (np.sign(gap) * (known.heights - known.price) > 3 * np.sqrt(known.variances)) & (gap * rise > 0)
    past &= shape.slope[:, None] * np.abs(rise) < np.abs(gap)
    return (past * 2 * np.abs(gap) / np.maximum(np.abs(rise), known.far / 2 + 1e-9)).max(axis=1)


def fit_coupling(known: Known, shape: Shape, others: Floats) -> Floats:
    """Return how many units of the row's own share each other share counts for.

    `others` has, for each reading and resource, how far that share was from its centre. This is a Bayesian
    regression of what `shape` leaves unexplained, in which the level and the slope may move too.
    """
    level, _, power, _, scale, _ = (each[:, None] for each in shape)
    rise = bent(known.shares, known.centre, power)
    features = np.dstack([np.ones_like(rise), rise / 2, _COUPLING * others])
    covariance = features @ features.transpose(0, 2, 1)
    noise = (known.variances + _misfit(scale, rise, known.far, known.heights - level) ** 2) / scale**2
    np.einsum("...ii->...i", covariance)[:] += noise + 1e-12 * covariance.max(axis=2)
    gains = np.linalg.solve(covariance, features)
    effects = (gains * ((known.heights - level) / scale - rise)[..., None]).sum(axis=1)
    variance = np.maximum(1 - (gains * features)[..., 1].sum(axis=1), 0) / 4
    own = _positive(1 + effects[:, 1] / 2, variance)
    # This is the best guess at a ratio. A plain one would be huge where noise makes the own slope seem small.
    return _COUPLING * effects[:, 2:] * (own / (own**2 + variance))[:, None]


def _summed(weights: Floats, values: Floats) -> Floats:
    return (weights * values).sum(axis=0)


def _positive(slope: Floats, variance: Floats) -> Floats:
    """Costs are convex, so a slope is above 0. A hyperbola stands in for the truncated normal's mean."""
    variance = np.maximum(variance, 1e-30)
    larger = (np.abs(slope) + np.sqrt(slope**2 + 2 * variance)) / 2
    return np.where(slope > 0, larger, variance / 2 / larger)


def _misfit(slope: Floats, rise: Floats, far: Floats, seen: Floats) -> Floats:
    """Return how far a shape may miss readings, which were `seen` so far above the height at the centre.

    A cost may be far steeper out there than any shape is, which must not bend the curve at the centre.
    """
    part = _MISFIT * far
    return np.maximum(slope * (part * np.maximum(np.abs(rise), far / 2)), part * np.abs(seen))
