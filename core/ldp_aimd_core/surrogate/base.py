"""The interface between a batch of private agents and their surrogate."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, Rows
from ldp_aimd_core.model.params import PoolParams


class Reading(NamedTuple):
    """What past releases say of the marginal cost at one share."""

    column: int
    share: float
    value: float
    variance: float


class Step(NamedTuple):
    """What a surrogate sees at each step. All of it is public, or is computed from releases."""

    shares: Floats
    bits: Bools
    price: Sequence[float] | Floats | None  # None under a rule that has none
    params: PoolParams
    low: Floats
    high: Floats

    def equal(self) -> Floats:
        """Return an equal share of each resource."""
        return np.divide(self.params.capacity, max(self.params.agents, 1))


class Surrogate(Rows, ABC):
    """A rising curve for each agent and resource. It is made of releases, so using it is free."""

    separable = True  # no marginal cost depends on another resource

    @abstractmethod
    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats: ...

    @abstractmethod
    def learn(self, step: Step) -> None:
        """Update the curves, which may spend releases. It is called once a step, before `marginal`."""

    @abstractmethod
    def dominated_by_noise(self) -> Bools:
        """Flag the agents that are dominated by noise, and so take about an equal share."""

    @abstractmethod
    def readings(self, row: int) -> list[Reading]:
        """Return what the ledger must store to rebuild the curves of one agent."""

    @abstractmethod
    def recall(self, row: int, readings: Sequence[Reading]) -> None:
        """Take back stored readings after a restart, before the first `learn`."""

    @abstractmethod
    def stale(self) -> Bools:
        """Flag the agents that got a new cost, and have no budget left to read it."""

    @abstractmethod
    def reconfigured(self, rows: Ints) -> None:
        """Note that these agents have a new cost."""

    @abstractmethod
    def doubt(self, row: int) -> None:
        """Note that a restarted agent's cost may or may not be the one that it read."""
