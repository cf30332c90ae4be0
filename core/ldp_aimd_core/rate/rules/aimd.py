"""The paper's AIMD: Algorithm 2 of Alam, Shukla and Rao, IEEE Access 2023.

    0 bit:  x <- x + alpha
    1 bit:  lambda = min(1, gamma |marginal cost at the average, with noise| / average)
            x <- (lambda beta + 1 - lambda) x

The only addition is that the result is clipped to the agent's bounds.
"""

from functools import lru_cache

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Marginal, Rows
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.protocol.price_state import PriceState
from ldp_aimd_core.rate.rules.base import Demands


class Average(Rows):
    """The paper's average, taken over the start value and the demand at each 1 bit so far."""

    per_agent = ("value", "_count")

    def __init__(self, start: Floats) -> None:
        self.value = start.copy(order="F")
        self._count = np.ones_like(self.value)

    def add(self, demand: Floats, bits: Bools) -> None:
        if span := _span(bits):
            value, count, events = self.value[:, span], self._count[:, span], bits[span].astype(np.float64)
            count += events
            change = demand[:, span] - value
            change /= count
            change *= events
            value += change


class AimdDemands(Demands):
    """Demands under the paper's AIMD. Whoever adds or removes rows here does the same to `average`."""

    per_agent = ("demand",)

    def __init__(self, params: PoolParams, start: Floats) -> None:
        self.demand = start.copy(order="F")
        self.average = Average(start)

    def move(
        self,
        bits: Bools,
        price_state: PriceState,
        params: PoolParams,
        low: Floats,
        high: Floats,
        marginal: Marginal,
    ) -> None:
        alpha, beta, gamma = _constants(params.constants)
        before, quiet = self.demand, ~bits
        self.demand = before + alpha * quiet
        if span := _span(bits):
            self.average.add(before, bits)
            # The 1e-300 keeps 0 / 0 from an agent that has asked for nothing yet.
            average = self.average.value[:, span] + 1e-300
            factor = marginal(self.average.value, bits)[:, span]
            np.copyto(factor, 0.0, where=quiet[span])
            np.abs(factor, out=factor)
            factor *= gamma[span]
            np.minimum(factor, average, out=factor)
            factor /= average
            factor *= beta[span] - 1.0
            factor += 1.0
            self.demand[:, span] *= factor
        np.maximum(self.demand, low, out=self.demand)
        np.minimum(self.demand, high, out=self.demand)


def _span(bits: Bools) -> slice | None:
    """Return the columns from the first 1 bit to the last. A slice saves copying them."""
    flags = bits.tobytes()
    return slice(flags.index(1), flags.rindex(1) + 1) if 1 in flags else None


@lru_cache(64)
def _constants(constants: tuple[float, ...]) -> tuple[Floats, ...]:
    return tuple(np.reshape(constants, (3, -1)))
