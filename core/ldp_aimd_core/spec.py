"""What users describe: pools, agents, and scenarios that put them together over time."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from ldp_aimd_core.costs.batch import Cost
from ldp_aimd_core.params import PoolParams
from ldp_aimd_core.privacy.budget import Budget


@dataclass(frozen=True, slots=True)
class PoolSpec:
    """A pool as its operator states it."""

    name: str
    params: PoolParams
    step_interval: float = 0.1
    # How long past `step_interval` a step waits for a member that has not reported.
    step_deadline: float = 1.0
    max_members: int = 10_000

    def with_capacity(self, capacity: tuple[float, ...]) -> Self:
        return replace(self, params=replace(self.params, capacity=capacity))


@dataclass(frozen=True, slots=True)
class AgentSpec:
    """An agent as its owner states it."""

    name: str
    cost: Cost
    min: Mapping[str, float] = field(default_factory=dict)
    max: Mapping[str, float] = field(default_factory=dict)
    privacy: Budget | None = None
    # So many agents alike, named `name-1` to `name-count` when there is more than one.
    count: int = 1

    @property
    def names(self) -> list[str]:
        return [self.name] if self.count == 1 else [f"{self.name}-{i + 1}" for i in range(self.count)]


@dataclass(frozen=True, slots=True)
class Change:
    """What happens to a scenario once `step` steps have run."""

    step: int
    join: tuple[AgentSpec, ...] = ()
    # Each replaces the running agent of its name, whose resources, privacy and count stay.
    update: tuple[AgentSpec, ...] = ()
    leave: tuple[AgentSpec, ...] = ()
    capacity: tuple[float, ...] | None = None


@dataclass(frozen=True, slots=True)
class Scenario:
    """A pool, its first agents, and what happens to them."""

    pool: PoolSpec
    agents: tuple[AgentSpec, ...]
    changes: tuple[Change, ...] = ()  # in order of step
    steps: int | None = None  # the length that the file suggests
