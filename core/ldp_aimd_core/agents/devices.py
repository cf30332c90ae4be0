"""The settings of an agent that is a device: `increment`, `priority`, pinning and changes of `uses`."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import cast

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.percent import Percent

_MOST_PRIORITY = 1_000_000


def check_priority(value: object) -> int:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and abs(whole := cast(int, value)) <= _MOST_PRIORITY and whole % 1 == 0):
        raise InputError(
            f"must be a whole number from -{_MOST_PRIORITY:,} to {_MOST_PRIORITY:,}, not {quoted(value)}"
        )
    return int(whole)


def check_device(spec: AgentSpec) -> None:
    """Validate these settings against each other. The numbers in them have been validated already."""
    if spec.priority and not spec.switched:
        raise InputError('priority: it says which agents stay on, so it needs below_min = "off"')
    if spec.switched and not (spec.pinned or any(spec.min.values())):
        raise InputError('below_min: "off" needs a min, below which the agent is off')
    for name, size in spec.increment.items():
        if not 0 < size < math.inf or isinstance(size, Percent):
            raise InputError(f"increment.{name}: must be an amount above 0, not {quoted(size)}")
    if spec.uses and spec.increment:
        amounts = [size / spec.uses[name] for name, size in spec.increment.items()]
        if not math.isclose(min(amounts), max(amounts)):
            raise InputError("increment: these are not in the proportions of uses; give just one of them")
    if spec.increment and not spec.relative:
        exact, rounded = spec.tied(), spec.resolved()
        for name, low in rounded.min.items():
            if low > rounded.max.get(name, math.inf) and exact.min[name] <= exact.max[name]:
                raise InputError(
                    f"increment.{name}: no multiple of {rounded.increment[name]:g} is between the min of "
                    f"{exact.min[name]:g} and the max of {exact.max[name]:g}"
                )


def check_device_in_pool(spec: AgentSpec, params: PoolParams) -> None:
    if spec.uses and (params.kind == "load" or params.rule == "paper"):
        raise InputError("uses: it is for a supply under the adaptive rule, or a quota")
    for key, given in ("below_min", spec.switched), ("increment", spec.increment):
        if given and params.kind == "quota":
            raise InputError(f"{key}: in a quota pool a call is never part-served; remove it")


def check_handover_is_stated(spec: AgentSpec, params: PoolParams) -> None:
    settings = {"uses": spec.uses, "increment": spec.increment, "below_min": spec.switched}
    if params.handover_unstated and (key := next(filter(settings.get, settings), None)):
        raise InputError(
            f"{key}: it describes a device, and the pool does not say how long its devices take to follow a "
            'lower grant; add handover = "5s" to the pool, or handover = 0 if they follow at once and stop '
            "with their controller"
        )


def check_change_in_pool(old: AgentSpec, new: AgentSpec, params: PoolParams) -> None:
    if params.kind == "quota" and old.uses.keys() != new.uses.keys():
        raise InputError("uses: in a quota pool an agent keeps its resources, and each call names its own")


def is_fixed(spec: AgentSpec) -> bool:
    """Return whether the agent's bounds leave it only one amount of each of its resources."""
    if not spec.max or spec.relative:
        return False
    tied = spec.tied()
    names = tied.resources or tied.max
    return all(math.isclose(tied.min.get(name, 0.0), tied.max.get(name, math.inf)) for name in names)


def with_uses(spec: AgentSpec, uses: Mapping[str, float]) -> AgentSpec:
    """Return the agent on other resources. Amounts stated for a dropped one move to the first of them."""
    if not (spec.uses and uses):
        raise InputError("uses: it can be changed, but not added or removed; give it when the agent joins")
    first = next(iter(uses))

    def moved(amounts: Mapping[str, float], tightest: Callable[[float, float], float]) -> dict[str, float]:
        kept = {name: amount for name, amount in amounts.items() if name in uses}
        for name, amount in amounts.items():
            if name not in uses:
                same = amount if isinstance(amount, Percent) else amount / spec.uses[name] * uses[first]
                kept[first] = tightest(same, kept.get(first, same))
        return kept

    cost = spec.cost
    if isinstance(cost, Weight) and cost.resources[0] not in uses:
        cost = replace(cost, resources=(first,))
    low, high, increment = moved(spec.min, max), moved(spec.max, min), moved(spec.increment, max)
    return replace(spec, cost=cost, uses=dict(uses), min=low, max=high, increment=increment)
