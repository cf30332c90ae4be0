"""A pool's settings on the aggregator. Members learn only the `params`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.teams import TeamSpec


@dataclass(frozen=True, slots=True)
class PoolSpec:
    """One pool, as the pools file describes it."""

    name: str
    params: PoolParams
    step_interval: float = 0.1
    # How long past `step_interval` a step waits for a member that has not reported.
    step_deadline: float = 1.0
    max_members: int = 10_000
    # Bounds on a quota pool's back-off after 429s: the lowest fraction of its rate, and the longest pause.
    throttle_floor: float = 0.1
    throttle_pause: float = 60.0
    # The capacity in force while no SetCapacity call overrides it, for the resources that have a fallback.
    fallback: Mapping[str, float] = field(default_factory=dict)
    reserved: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # by member name
    turn: float = 900.0  # how long an agent with `below_min = "off"` stays on while others wait
    restart_delay: float | None = None  # how long room must last before it comes on again; None backs off
    limits: tuple[Limit, ...] = ()  # of a quota pool, one for each resource; empty in any other
    teams: Mapping[str, TeamSpec] = field(default_factory=dict)  # by name; empty in a pool without teams
    timezone: str = "UTC"  # the IANA zone whose midnights start the periods of resources that reset

    def with_capacity(self, capacity: tuple[float, ...]) -> Self:
        limits = tuple(limit.with_capacity(each) for limit, each in zip(self.limits, capacity, strict=False))
        return replace(self, params=replace(self.params, capacity=capacity), limits=limits)
