"""The record of what an agent has spent, in a form that no change of settings can shrink.

An account does not store an epsilon. It stores sums over the noise that was really added, and every later
budget is judged against those sums. So spending survives a change of epsilon, delta, mechanism or scope.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ldp_aimd_core.privacy.accounting import REPORT_DELTA, Loss, epsilon_of
from ldp_aimd_core.privacy.budget import Mechanism


class Tally(NamedTuple):
    """Sums over the releases of one resource by one mechanism."""

    releases: float = 0.0
    ratios: float = 0.0  # of sensitivity / scale
    squares: float = 0.0
    unit_ratios: float = 0.0  # of 1 / scale: the same releases at a sensitivity of 1
    unit_squares: float = 0.0

    def plus(self, count: float, ratio: float, scale: float, pooled: bool = False) -> "Tally":
        """Return this tally with `count` more releases, each with the given ratio and noise scale."""
        squares = count**2 if pooled else count  # as in `loss_of`
        more = count, count * ratio, squares * ratio**2, count / scale, squares / scale**2
        return Tally(*(old + new for old, new in zip(self, more, strict=True)))

    def at(self, sensitivity: float) -> "Tally":
        """Charge these releases for a larger sensitivity. A smaller one refunds nothing."""
        return self._replace(
            ratios=max(self.ratios, self.unit_ratios * sensitivity),
            squares=min(max(self.squares, self.unit_squares * sensitivity**2), 1e300),
        )


# By resource and mechanism.
Tallies = Mapping[tuple[str, Mechanism], Tally]


@dataclass(frozen=True, slots=True)
class Account:
    """Everything that one agent has spent, over all time and in the current period."""

    total: Tallies = field(default_factory=dict)
    # Since the last renewal.
    period: Tallies = field(default_factory=dict)
    # Unix times. The start is None unless the budget renews, and the end never moves back.
    period_start: float | None = None
    period_end: float = 0.0
    # The budget last in force, for people who read the ledger. Event scope has no total epsilon.
    epsilon: float | None = None
    delta: float = REPORT_DELTA


@dataclass(frozen=True, slots=True)
class Record:
    """What a ledger stores for one agent. A reading is (share, noisy value, variance)."""

    account: Account
    share: dict[str, float] = field(default_factory=dict)
    readings: dict[str, list[tuple[float, float, float]]] = field(default_factory=dict)
    cost_digest: str = ""
    # Whether the readings are of the agent's present cost, or None if that is unknown. It is not stored.
    same_cost: bool | None = True


def loss_in(tallies: Tallies) -> Loss:
    """Add up tallies into the four sums from which an epsilon is computed."""
    gaussian = [tally for (_, mechanism), tally in tallies.items() if mechanism == "gaussian"]
    laplace = [tally for (_, mechanism), tally in tallies.items() if mechanism == "laplace"]
    return Loss(
        _sum(tally.squares for tally in gaussian),
        _sum(tally.releases for tally in laplace),
        _sum(tally.ratios for tally in laplace),
        _sum(tally.squares for tally in laplace),
    )


def stated(loss: Loss, delta: float) -> tuple[float, float]:
    """Return a total as (epsilon, delta). Gaussian releases need a delta, so 0 becomes the default."""
    if loss.gaussian_squares and not delta:
        delta = REPORT_DELTA
    return epsilon_of(loss, delta), delta


def _sum(values: Iterable[float]) -> float:
    return math.fsum(min(value, 1e300) for value in values)
