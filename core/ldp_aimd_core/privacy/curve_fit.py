"""The fit: a rising curve through noisy readings of one marginal cost, and how sure it is.

Around a centre c the curve is `level + rise * ((x / c)^p - 1) / p`. For a fixed power p that is a
straight line, fitted by weighted least squares. A reading counts for less the further it is from the
centre, because no cost need have that form. Several powers are tried, and averaged by how well they
explain the readings. Every scale comes from the readings, so the unit of cost does not matter.

A cell is one agent's one resource. Arrays here have a row for each cell, and rows never mix.
"""

from dataclasses import dataclass, replace

import numpy as np

from ldp_aimd_core.arrays import Floats

# Shares are shifted by this part of the centre, so that negative powers stay finite at zero.
SHIFT = 1e-3
POWERS = (-3.0, -1.0, 0.1, 1.0, 2.0, 3.0, 5.0)
ROUGH = 0.15
SPREAD = 0.5
SMOOTH = 0.02
WIDE = 2.0
PURE = 1.0
NARROW = 0.1
LINE = 3.0


def models():
    rows = [(p, ROUGH, 0, 1) for p in POWERS] + [(1, SMOOTH, 0, LINE)]
    rows += [(p, ROUGH, 1, PURE) for p in (-1, 1, 2, 3)] + [(1, SMOOTH, 1, PURE * LINE)]
    return np.array(rows, dtype=float).T


_POWER, _ROUGHNESS, _PURE, _ODDS = models()


def bend(ratio: Floats, power: Floats) -> Floats:
    """The curve's shape at `ratio` times the centre: 0 at the centre, and rising."""
    return (((ratio + SHIFT) / (1 + SHIFT)) ** power - 1) / power


def distance(a: Floats, b: Floats) -> Floats:
    """How far apart two shares are, from 0 to 1."""
    return np.abs(a - b) / (a + b + 1e-300)


@dataclass(frozen=True, slots=True)
class Fit:
    """Columns with a row for each cell."""

    centre: Floats
    level: Floats
    rise: Floats
    power: Floats
    roughness: Floats
    level_variance: Floats
    covariance: Floats
    rise_variance: Floats

    def predict(self, shares: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """At these shares: the mean, its variance, and its covariances with the level and the rise."""
        shape = bend(shares / self.centre, self.power)
        with_level = self.level_variance + shape * self.covariance
        with_rise = self.covariance + shape * self.rise_variance
        stray = self.roughness * _reach(shares, self.centre) * shape * self.rise
        variance = np.maximum(with_level + shape * with_rise, 0) + stray**2
        return self.level + shape * self.rise, variance, with_level, with_rise

    def toward(self, share: Floats, price: Floats) -> "Fit":
        """Take in the guess that the marginal cost at `share` is about `price`."""
        mean, variance, with_level, with_rise = self.predict(share)
        miss = price - mean
        doubt = (SPREAD * price) ** 2 + np.maximum(miss**2 - 2 * variance, 0)
        pull = miss / (variance + doubt + 1e-300)
        rise = np.maximum(self.rise + pull * with_rise, self.rise / 2)
        return replace(self, level=self.level + pull * with_level, rise=rise)


def _reach(shares, centre):
    near = distance(shares, centre)
    return near / (1.2 - near)


def _sum(values: Floats) -> Floats:
    return values.sum(axis=-1, keepdims=True)


def fit(shares: Floats, values: Floats, variances: Floats, centre: Floats) -> Fit:
    """Readings are cells by slots, with an infinite variance in an empty slot. No cell is all empty."""
    reach = _reach(shares, centre)
    weight = 1 / (variances + (reach * values) ** 2 + 1e-300)
    weight = weight / weight.max(axis=-1, keepdims=True)
    base = _sum(weight * values) / _sum(weight)
    unit = np.sqrt(base**2 + variances.min(axis=-1, keepdims=True)) + 1e-150
    values = np.clip((values - base) / unit, -1e30, 1e30)
    variances = variances / unit**2 + 1e-18
    side = (shares - centre) / (shares + centre) * 2
    weight = 1 / (variances + (reach * values) ** 2)
    size = 1 + (_sum(weight * side * values) / (_sum(weight * side**2) + 1)) ** 2

    # From here on: cells by models by slots.
    shape = bend((shares / centre)[:, None, :], _POWER[:, None])
    values = values[:, None, :]
    strays = 1 + (_ROUGHNESS[:, None] * reach[:, None, :] * values) ** 2 / variances[:, None, :]
    weight = 1 / (strays * variances[:, None, :])
    # Each model's belief about the rise is `rise = tie * level + guess`, give or take `doubt`.
    tie = _PURE * _POWER
    guess = np.where(_PURE, tie * base / unit, np.abs(base) / unit)
    doubt = np.where(_PURE, NARROW * _POWER, WIDE) ** 2 * size
    total = weight.sum(axis=-1)
    mean_shape = (weight * shape).sum(axis=-1) / total
    mean_value = (weight * values).sum(axis=-1) / total
    shape -= mean_shape[..., None]
    values = values - mean_value[..., None]
    lever = 1 + tie * mean_shape
    doubt = doubt + tie**2 / total
    guess = guess + tie * mean_value
    rise_variance = 1 / ((weight * shape**2).sum(axis=-1) + lever**2 / doubt)
    rise = ((weight * shape * values).sum(axis=-1) + lever * guess / doubt) * rise_variance
    off = guess - lever * rise
    misfit = (weight * (values - rise[..., None] * shape) ** 2 + np.log(strays)).sum(axis=-1) + off**2 / doubt
    give = tie / total / doubt
    slide = mean_shape - give * lever
    middle = mean_value - give * guess
    # Costs are convex, so only the positive part of the rise's distribution counts.
    sureness = rise / np.sqrt(rise_variance)
    evidence = (np.log(rise_variance / total / doubt) - misfit) / 2 - np.logaddexp(0, -1.7 * sureness)
    root = np.sqrt(sureness**2 + 2.5)
    rise = np.sqrt(rise_variance) * np.where(
        sureness > 0, (root + sureness) / 2, 1.25 / (root + np.abs(sureness))
    )
    level = middle - slide * rise
    odds = _ODDS * np.exp(evidence - evidence.max(axis=-1, keepdims=True))
    odds /= _sum(odds)

    mean_level, mean_rise, power = _sum(odds * level), _sum(odds * rise), _sum(odds * _POWER)
    level, rise = level - mean_level, rise - mean_rise
    own = (1 - give * tie) / total
    return Fit(
        centre,
        base + unit * mean_level,
        unit * mean_rise,
        np.where(np.abs(power) < 0.05, 0.05, power),
        np.sqrt(_sum(odds * _ROUGHNESS**2)),
        unit**2 * _sum(odds * (own + slide**2 * rise_variance + level**2)),
        unit**2 * _sum(odds * (level * rise - slide * rise_variance)),
        unit**2 * _sum(odds * (rise_variance + rise**2)),
    )
