"""A scenario: one pool, its agents, and what happens to them over time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.model.wall_clock import SimulatedClock, WallClock

_SETTLING_STEPS = 2000


class Calls(NamedTuple):
    """A log of one agent's calls, in order."""

    times: Sequence[float]  # seconds after the agent has joined
    amounts: Sequence[Sequence[float]]  # in the order of the pool's resources
    timeout: float = math.inf  # a call that waits longer is refused
    durations: Sequence[float] = ()  # how long each call lasts once it is served; empty if none takes time
    # What each call asks for, if that differs from its amounts. It settles to those when it ends.
    reserved: Sequence[Sequence[float]] = ()
    endless: bool = False  # there are no times, and the agent makes its one call again and again


def busy_call(pool: PoolSpec) -> list[float]:
    """Returns the call of an agent that describes none: a small part of each rate, and 1 of all else."""
    return [min(each.rate * pool.step_interval, each.burst / 20) if each.per else 1.0 for each in pool.limits]


@dataclass(frozen=True, slots=True)
class Change:
    """What happens to a scenario once `step` steps have run."""

    step: int
    join: tuple[AgentSpec, ...] = ()
    # Each replaces the running agent of its name, whose resources, privacy and count stay.
    update: tuple[AgentSpec, ...] = ()
    leave: tuple[AgentSpec, ...] = ()
    capacity: tuple[float, ...] | None = None
    teams: Mapping[str, TeamSpec] | None = None  # the shares of all teams from now on

    def applied_to(self, pool: PoolSpec) -> PoolSpec:
        pool = pool.with_capacity(self.capacity) if self.capacity else pool
        return replace(pool, teams=self.teams) if self.teams else pool


@dataclass(frozen=True, slots=True)
class Scenario:
    """A pool, its first agents, and what happens to them."""

    pool: PoolSpec
    agents: tuple[AgentSpec, ...]
    changes: tuple[Change, ...] = ()  # in order of step
    steps: int | None = None  # the length that the file suggests
    notes: tuple[str, ...] = ()  # warnings about how its files were read
    # In a quota pool, by agent. One that is not here always has work.
    calls: Mapping[str, Calls] = field(default_factory=dict)
    logs: tuple[dict[str, Any], ...] = ()  # how the time of each log of calls was read
    teams: Mapping[str, str] = field(default_factory=dict)  # each agent's team, in a pool with teams
    clock: WallClock = field(default_factory=SimulatedClock, compare=False)  # for limits that reset

    @property
    def joining(self) -> list[AgentSpec]:
        """Every agent as it joins, in the order of joining."""
        return [*self.agents, *(spec for change in self.changes for spec in change.join)]

    @property
    def names(self) -> list[str]:
        return [name for spec in self.joining for name in spec.names]

    @property
    def specs(self) -> list[AgentSpec]:
        """Every state that an agent is ever in."""
        return [*self.joining, *(spec for change in self.changes for spec in change.update)]

    @property
    def length(self) -> int | None:
        """The number of steps to run by default, or None to run until the logged calls are over."""
        if self.steps or any(not calls.endless for calls in self.calls.values()):
            return self.steps
        return _SETTLING_STEPS + (self.changes[-1].step if self.changes else 0)
