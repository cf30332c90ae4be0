"""An agent's cost, bounds and privacy budget. The aggregator never sees this description."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

from ldp_aimd_core.costs.batch import Cost
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.privacy.budget import Budget

_ROUNDING = 1e-9
_weight = lru_cache(4096)(Weight)  # agents of equal weight share one
# Most agents have no bounds, and an empty dict of their own for each would be most of a large fleet's memory.
NOTHING: Mapping[str, float] = {}


@dataclass(slots=True)
class AgentSpec:
    """One agent, or a group of identical agents, as its owner describes it.

    Threads share it, so it is replaced and never changed. To freeze it would slow a fleet's start by a tenth.
    """

    name: str
    cost: Cost
    # A bound may be a `Percent`, until `in_pool` turns it into an amount.
    min: Mapping[str, float] = field(default_factory=dict)
    max: Mapping[str, float] = field(default_factory=dict)
    privacy: Budget | None = None
    # The number of identical agents. They are named `name-1` to `name-count` when there is more than one.
    count: int = 1
    shadow: bool = False  # let every call through, and count what would have waited
    uses: Mapping[str, float] = field(default_factory=dict)  # its shares stay in these proportions
    switched: bool = False  # `below_min = "off"`: it gets either its min or more, or nothing
    increment: Mapping[str, float] = field(default_factory=dict)  # its grant is a whole multiple of this
    priority: int = 0  # among switched agents whose minimums do not all fit, a higher one stays on
    pinned: bool = False  # it draws its min, which is also its max, whatever it is granted
    origin: float = 0.0  # the offset added to shares for display, for a generator whose min is negative

    @property
    def resources(self) -> tuple[str, ...]:
        return tuple(self.uses) if self.uses else self.cost.resources

    @property
    def names(self) -> list[str]:
        return [self.name] if self.count == 1 else [f"{self.name}-{i + 1}" for i in range(self.count)]

    @property
    def relative(self) -> bool:
        """Whether any bound is a percentage, and so changes with the capacity."""
        return bool(self.min or self.max) and Percent in map(type, (*self.min.values(), *self.max.values()))

    def counts(self, limit: Limit) -> bool:
        """Return whether its calls count against a limit.

        A weight covers the resources that it lists, or all. A cost need not name those that count calls.
        """
        if isinstance(self.cost, Weight):
            return not self.resources or limit.name in self.resources
        return limit.per_call or limit.name in self.resources

    def singly(self) -> list[Self]:
        """Return a spec for each of its agents."""
        return [replace(self, name=name, count=1) for name in self.names]

    def tied(self) -> Self:
        """Extend each bound to all the resources in `uses`, in their fixed proportions.

        A spec with percentages is returned unchanged, because only `in_pool` can turn those into amounts.
        """
        if not self.uses or self.relative:
            return self
        low = max((bound / self.uses[name] for name, bound in self.min.items()), default=0.0)
        high = min((bound / self.uses[name] for name, bound in self.max.items()), default=math.inf)
        return replace(
            self,
            min={name: part * low for name, part in self.uses.items() if low},
            max={name: part * high for name, part in self.uses.items()},
        )

    def resolved(self) -> Self:
        """Return the agent tied, with its bounds moved inwards to multiples of its increment."""
        spec = self.tied() if self.uses else self
        if not self.increment or self.relative:
            return spec
        size = dict(self.increment)
        if self.uses:
            amount = max(each / self.uses[name] for name, each in size.items())
            size = {name: part * amount for name, part in self.uses.items()}
        if self.pinned:
            return spec
        low, high = dict(spec.min), dict(spec.max)
        for name, each in size.items():
            if name in low:
                low[name] = math.ceil(low[name] / each - _ROUNDING) * each
            if high.get(name, math.inf) < math.inf:
                high[name] = math.floor(high[name] / each + _ROUNDING) * each
        return replace(spec, min=low, max=high, increment=size)

    def in_pool(self, params: PoolParams) -> Self:
        """Resolve the spec in a pool: a bare weight covers all resources, and percentages become amounts."""
        spec = self
        if isinstance(self.cost, Weight) and not self.cost.resources:
            spec = replace(spec, cost=_weight(self.cost.value, params.resources))
        if not self.relative:
            return spec.resolved()
        capacity = dict(zip(params.resources, params.capacity, strict=True))
        low, high = (
            {
                name: bound.of(capacity[name]) if isinstance(bound, Percent) else bound
                for name, bound in given.items()
            }
            for given in (self.min, self.max)
        )
        return replace(
            spec, min={name: min(least, high.get(name, least)) for name, least in low.items()}, max=high
        ).resolved()
