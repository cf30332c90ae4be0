"""A scenario under way, seen from above: every agent's state, and its score."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterable

import numpy as np

from ldp_aimd_core.arrays import Floats, total
from ldp_aimd_core.protocol.agent_batch import Cohort
from ldp_aimd_core.protocol.member import Member
from ldp_aimd_core.protocol.root import Pool
from ldp_aimd_core.simulation.score import Judge, Score
from ldp_aimd_core.spec import AgentSpec, Change, Scenario


class Run(ABC):
    """Between calls of `run` every agent has reported, so grants are those that could be used."""

    pool: Pool

    def __init__(self, scenario: Scenario) -> None:
        # The most that the grants added up to after any step, over the capacity at that step.
        self.peak_use = [0.0] * len(scenario.pool.terms.resources)
        self._changes = deque(scenario.changes)
        self._judge: Judge | None = None

    def run(self, steps: int) -> None:
        end = self.pool.steps + steps
        while self.pool.steps < end:
            while self._changes and self._changes[0].step <= self.pool.steps:
                self.apply(self._changes.popleft())
            self._advance(min(end, self._changes[0].step) if self._changes else end)

    def apply(self, change: Change) -> None:
        self._judge = None
        self._apply(change)

    @property
    def specs(self) -> list[AgentSpec]:
        return [spec for cohort in self._cohorts() for spec in cohort.specs.values()]

    @property
    def names(self) -> list[str]:
        """The agent in each row."""
        return [name for spec in self.specs for name in spec.names]

    @property
    def grant(self) -> Floats:
        return self._stack([cohort.grant for cohort in self._cohorts()])

    @property
    def demand(self) -> Floats:
        return self._stack([cohort.demands.demand for cohort in self._cohorts()])

    @property
    def average(self) -> Floats:
        return self._stack([cohort.average.value for cohort in self._cohorts()])

    @property
    def epsilon_spent(self) -> Floats:
        """NaN without privacy."""
        spent = [c.gate.spent() if c.gate else np.full(len(c.grant), np.nan) for c in self._cohorts()]
        return np.concatenate([np.zeros(0), *spent])

    @property
    def judge(self) -> Judge:
        if self._judge is None:
            self._judge = Judge(self.specs, self.pool.terms)
        return self._judge

    def score(self) -> Score:
        return self.judge.score(self.grant)

    @abstractmethod
    def _advance(self, until: int) -> None:
        """Step until the pool has made so many, and call `_note_use` after each."""

    @abstractmethod
    def _apply(self, change: Change) -> None: ...

    @abstractmethod
    def _members(self) -> Iterable[Member]: ...

    def _note_use(self) -> None:
        use = map(float.__truediv__, total(self.grant), self.pool.terms.capacity)
        self.peak_use = list(map(max, self.peak_use, use))

    def _cohorts(self) -> list[Cohort]:
        return [cohort for member in self._members() for cohort in member.cohorts.values()]

    def _stack(self, parts: list[Floats]) -> Floats:
        return parts[0] if len(parts) == 1 else np.concatenate([np.zeros((0, len(self.peak_use))), *parts])
