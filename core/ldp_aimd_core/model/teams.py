"""A team's share of a quota pool, as the pool's operator sets it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ldp_aimd_core.model.percent import Percent

NO_TEAMS = (
    "the pool has no teams, so each replica would take a share of its own; add teams to the pools file, or "
    "give the agent a name, a weight and a privacy in place of `team`"
)


@dataclass(frozen=True, slots=True)
class TeamSpec:
    """The weight, floors and caps that all the members of one team share.

    A floor or a cap is a `Percent` of the resource's capacity, or an amount in the capacity's own unit: so
    much for each `per` of a rate, so many slots of an in-flight resource, or so much for each period of a
    resource that resets.
    """

    weight: float = 1.0
    min: Mapping[str, float] = field(default_factory=dict)  # the floors, by resource
    max: Mapping[str, float] = field(default_factory=dict)  # the caps, by resource

    def floor(self, resource: str, capacity: float) -> float:
        """Return what the team is guaranteed while it has demand, or 0. It is never above the cap."""
        return min(_amount(self.min.get(resource, 0.0), capacity), self.cap(resource, capacity))

    def cap(self, resource: str, capacity: float) -> float:
        """Return the most that the team may have even when the others are idle, or infinity."""
        return _amount(self.max.get(resource, math.inf), capacity)


def _amount(bound: float, capacity: float) -> float:
    return bound.of(capacity) if isinstance(bound, Percent) else bound
