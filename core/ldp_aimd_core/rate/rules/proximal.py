"""Solving for the share at which a marginal cost, plus a proximal term, meets a target.

    excess(share) = marginal(share) - aim + stiffness * (share - anchor) = 0,  within the bounds

The excess rises at least as steeply as the proximal term, which gives a bracket without a search. Between two
steps of a settled pool the excess is almost linear, so one secant step for all resources at once is nearly
always enough, and a second one where resources are loosely coupled. Failing that, coordinate descent
solves for one resource at a time. That is slow when resources are tightly coupled, so a line search finishes
the job.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, Marginal, clip

# The error allowed, as a part of the move. The next step takes up what is left.
TOLERANCE = 0.05
# Shares closer than this part of themselves are not told apart: their excesses may differ by rounding alone.
GRAIN = 1e-9
# Secants stall at a kink, so the later probes halve the bracket.
_MOST_SECANTS = 6
_MOST_PROBES = 40


class _Secant(NamedTuple):
    """Where a secant step has led."""

    shares: Floats
    solved: Bools
    probe: Floats  # where the excess was evaluated to tell: at the shares, or a grain further
    at_probe: Floats
    enough: Floats  # the excess that is allowed for the whole move


@dataclass(slots=True, eq=False, repr=False)
class ProximalStep:
    """One step's problem, for every agent and resource."""

    marginal: Marginal
    aim: Floats  # one row for all the agents, or one for each
    anchor: Floats
    stiffness: Floats
    low: Floats
    high: Floats
    separable: bool  # no marginal cost depends on another resource

    def solve(self, start: Floats) -> Floats:
        """Return the new shares, searching from the old ones."""
        start = clip(start, self.low, self.high)
        # A step that overflows ends at a bound, and a secant that is not a number is never chosen.
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            shares, solved = self._secants(start)
            if np.count_nonzero(solved) < solved.size:
                rows = np.flatnonzero(~solved.all(axis=1))
                shares[rows] = start[rows]
                self._sweep(shares, rows)
                if shares.shape[1] > 1 and not self.separable:
                    before = shares[rows]
                    self._sweep(shares, rows)
                    self._line_search(shares, rows, shares[rows] - before)
        return shares

    def _excess(self, shares: Floats) -> Floats:
        excess = self.marginal(shares)
        excess -= self.aim
        proximal = shares - self.anchor
        proximal *= self.stiffness
        excess += proximal
        return excess

    def _secants(self, start: Floats) -> tuple[Floats, Bools]:
        """Take a secant step, or two. Return the shares, and where a further evaluation confirms them."""
        first = self._secant(start, self._excess(start))
        if np.count_nonzero(first.solved) == first.solved.size:
            return first.shares, first.solved
        second = self._secant(first.probe, first.at_probe, first.enough)
        done = np.logical_and.reduce(first.solved, axis=1, keepdims=True)
        return np.where(done, first.shares, second.shares), done | second.solved

    def _secant(self, start: Floats, at_start: Floats, enough: Floats | None = None) -> _Secant:
        reach = start - (at_start + at_start) / self.stiffness
        far = clip(reach, self.low, self.high)
        at_far = self._excess(far) / at_start  # negative beyond the solution
        crossed = at_far < 0.0
        shares = np.where(crossed, start + (far - start) / (1.0 - at_far), far)
        probe = shares = clip(shares, self.low, self.high)
        held = (far != reach) > crossed  # by a bound

        grain = start * GRAIN
        tiny = np.abs(shares - start) <= grain
        if some_are_tiny := np.count_nonzero(tiny):
            probe = clip(np.where(tiny, start - np.copysign(grain, at_start), shares), self.low, self.high)
        at_probe = self._excess(probe)
        if enough is None:
            enough = np.maximum(at_far, -1.0) * -TOLERANCE * np.abs(at_start)
        solved = np.abs(at_probe) <= enough
        if some_are_tiny:
            solved = np.where(tiny, at_probe / at_start <= 0, solved)
        return _Secant(shares, solved | held | (at_start == 0.0), probe, at_probe, enough)

    def _sweep(self, shares: Floats, rows: Ints) -> None:
        for column in range(shares.shape[1]):
            self._solve_column(shares, rows, column)

    def _solve_column(self, shares: Floats, rows: Ints, column: int) -> None:
        """Solve for one resource of these agents, in place."""
        wanted = np.arange(shares.shape[1]) == column
        aim = np.broadcast_to(self.aim[:, column], len(shares))
        share, anchor, stiffness, low, high = (
            array[:, column] for array in (shares, self.anchor, self.stiffness, self.low, self.high)
        )

        def excess(some: Ints, at: Floats) -> Floats:
            these = rows[some]
            share[these] = at
            proximal = (at - anchor[these]) * stiffness[these]
            return self.marginal(shares, wanted)[:, column][these] - aim[these] + proximal

        share[rows] = _root(excess, share[rows], stiffness[rows], low[rows], high[rows])

    def _line_search(self, shares: Floats, rows: Ints, way: Floats) -> None:
        """Move these agents further in the direction `way` for as long as their cost falls, in place."""
        moved = way.any(axis=1)
        rows, way = rows[moved], way[moved]
        if not len(rows):
            return
        here, low, high = shares[rows], self.low[rows], self.high[rows]

        def excess(some: Ints, at: Floats) -> Floats:
            shares[rows[some]] = clip(here[some] + at[:, np.newaxis] * way[some], low[some], high[some])
            return _row_sums(self._excess(shares)[rows[some]] * way[some])

        room = np.where(way == 0, np.inf, (np.where(way > 0, high, low) - here) / way).min(axis=1)
        none = np.zeros(len(rows))
        further = _root(
            excess, none, _row_sums(self.stiffness[rows] * way * way), none, np.minimum(room, 1e100)
        )
        shares[rows] = clip(here + further[:, np.newaxis] * way, low, high)


def _root(
    excess: Callable[[Ints, Floats], Floats], start: Floats, slope: Floats, low: Floats, high: Floats
) -> Floats:
    """Find the roots of functions that rise by `slope` or more, by Dekker's method (bracketed secants).

    `excess` takes the places in `start` that are still unsolved, and a point for each.
    """
    some = np.arange(len(start))
    at_start = excess(some, start)
    root = clip(np.where(at_start == 0, start, start - 2 * at_start / slope), low, high)
    # The latest probe, the one before it, and the other end of the bracket, each with its excess.
    state = np.array([start, root, excess(some, root), start, at_start, start, at_start])
    unsolved = np.sign(state[2]) * np.sign(at_start) < 0
    small = TOLERANCE * np.minimum(np.abs(state[2]), np.abs(at_start))
    for probes in range(_MOST_PROBES):
        if not np.count_nonzero(unsolved):
            break
        some = some[unsolved]
        start, last, at_last, before, at_before, other, at_other = state[:, unsolved]
        # The probe as a part of the way to the other end: never so near an end that it tells nothing.
        width = other - last
        part = (before - last) / width / (1 - at_before / at_last)
        edge = np.minimum(_allowed(start, last, other) / np.abs(width) / 2, 0.5)
        useful = (part >= 0) & (part <= 1) & (probes < _MOST_SECANTS)
        probe = last + width * np.where(useful, clip(part, edge, 1 - edge), 0.5)
        at_probe = excess(some, probe)
        turned = (at_probe > 0) != (at_last > 0)
        other, at_other = np.where(turned, last, other), np.where(turned, at_last, at_other)
        root[some] = probe + (other - probe) / (1 - at_other / at_probe)
        state = np.array([start, probe, at_probe, last, at_last, other, at_other])
        unsolved = np.abs(at_probe) > small[some]
        unsolved &= np.abs(other - probe) > _allowed(start, probe, other)
    return clip(root, low, high)


def _allowed(start: Floats, one: Floats, other: Floats) -> Floats:
    """Return how wide a bracket with these ends may stay."""
    return TOLERANCE * np.minimum(np.abs(one - start), np.abs(other - start)) + GRAIN * start


def _row_sums(values: Floats) -> Floats:
    """Return each row's sum. NumPy's `sum` adds in an order that depends on the number of rows."""
    return np.cumsum(values, axis=1)[:, -1]
