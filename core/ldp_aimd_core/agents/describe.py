"""Turns an agent's settings into a checked `AgentSpec`, whether they come from Python, a file or a request.

The arguments have the names of the settings, and may be of any type. Each error starts with the key at fault.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

from ldp_aimd_core.agents.checks import check_agent, check_bounds, check_parts, check_weight
from ldp_aimd_core.agents.devices import check_priority, is_fixed, with_uses
from ldp_aimd_core.agents.spec import NOTHING, AgentSpec
from ldp_aimd_core.costs.batch import Cost, Gradient
from ldp_aimd_core.costs.formula import Formula, parse
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.percent import percent
from ldp_aimd_core.privacy.budget import Budget

# A formula, or a function from {resource: share} to {resource: marginal cost}.
CostLike = str | Callable[[dict[str, float]], Mapping[str, float]]
# By resource: an amount, or a part of the capacity such as "20%".
Bounds = Mapping[str, float | str]
BelowMin = Literal["refuse", "off"]
_BELOW_MIN = get_args(BelowMin)

# The arguments of `new_spec` that a file gives as they are, under the same keys.
SETTINGS = (
    "cost",
    "weight",
    "resources",
    "min",
    "max",
    "shadow",
    "uses",
    "below_min",
    "increment",
    "priority",
)


def new_spec(
    name: str,
    *,
    cost: CostLike | Cost | None = None,
    weight: float | None = None,
    resources: Sequence[str] | None = None,
    min: Bounds | None = None,
    max: Bounds | None = None,
    privacy: Budget | None = None,
    shadow: bool = False,
    uses: Mapping[str, float] | None = None,
    below_min: BelowMin = "refuse",
    increment: Mapping[str, float] | None = None,
    priority: int = 0,
    count: int = 1,
) -> AgentSpec:
    """Return a new agent. One whose min equals its max is pinned, unless it can be switched off."""
    low, high, parts = _given("min", min), _given("max", max), _given("uses", uses)
    if not isinstance(shadow, bool):
        raise InputError(f"shadow: must be true or false, without quotes, not {quoted(shadow)}")
    if below_min not in _BELOW_MIN:
        raise InputError(f'below_min: must be "refuse" or "off", not {quoted(below_min)}')
    spec = AgentSpec(
        name,
        worth(cost, weight, resources, parts, {**low, **high} if callable(cost) else ()),
        low,
        high,
        privacy,
        count,
        shadow=shadow,
        uses=parts,
        switched=below_min == "off",
        increment=_given("increment", increment),
        priority=_priority(priority),
    )
    check_agent(spec)
    return replace(spec, pinned=True) if not spec.switched and is_fixed(spec) else spec


def changed_spec(
    spec: AgentSpec,
    cost: CostLike | None = None,
    weight: float | None = None,
    min: Bounds | None = None,
    max: Bounds | None = None,
    uses: Mapping[str, float] | None = None,
    priority: int | None = None,
) -> AgentSpec:
    """Return the agent after an update. A setting or a bound that the update does not name stays as it was.

    An update that sets a min, and leaves it equal to the max, pins the agent until its bounds differ again.
    """
    named, changed = spec.cost.resources, spec
    if uses is not None:
        check_parts(parts := by_resource("uses", uses))
        changed = with_uses(spec, parts)
    if cost is not None or weight is not None:
        new = worth(cost, weight, None, (), named if weight is None else changed.cost.resources)
        changed = changed if new == changed.cost else replace(changed, cost=new)
    if changed.cost.resources and not named:
        raise InputError("cost: this agent's weight covers all the pool's resources; give it a new weight")
    if set(changed.cost.resources) != set(named) and uses is None:
        raise InputError(f"cost: must name the same resources as before ({', '.join(named)})")
    if set(changed.cost.resources) != set(named) and spec.privacy:
        raise InputError(
            f"uses: the privacy budget is spent on {', '.join(named)}, so the agent must keep that"
        )
    if (
        spec.privacy
        and spec.privacy.factor
        and isinstance(changed.cost, Weight) != isinstance(spec.cost, Weight)
    ):
        raise InputError("cost: under a factor a weight stays a weight, and a cost a cost")
    low, high = by_resource("min", min), by_resource("max", max)
    changed = replace(changed, min={**changed.min, **low}, max={**changed.max, **high})
    check_bounds("min", changed.min, changed.resources)
    check_bounds("max", changed.max, changed.resources)
    changed = replace(
        changed,
        pinned=bool(low or spec.pinned) and is_fixed(changed),
        priority=spec.priority if priority is None else _priority(priority),
    )
    check_agent(changed)
    return changed


def worth(
    cost: CostLike | Cost | None,
    weight: float | None,
    resources: Sequence[str] | None,
    uses: Collection[str],
    usual: Collection[str],
) -> Cost:
    """Return the cost or the weight. Without `resources` or `uses`, a weight or a function covers `usual`."""
    if resources is not None and not _are_names(resources):
        raise InputError(f'resources: must be a list of names, as in ["tokens"], not {quoted(resources)}')
    if cost is None and weight is None:
        raise InputError('give a weight, as in weight = 1, or a cost, as in cost = "(100 - tokens)^2"')
    if weight is not None:
        if cost is not None:
            raise InputError("give a weight or a cost, and not both")
        with at("weight"):
            # A weight counts once, however many resources its agent uses.
            return Weight(check_weight(weight), tuple(resources or list(uses)[:1] or usual))
    if callable(cost):
        if not (named := tuple(resources or usual or uses)):
            raise InputError("resources: list the resources that the cost function takes")
        return Gradient(cost, named)
    if isinstance(cost, str):
        with at("cost"):
            cost = parse(cost)
    if not isinstance(cost, Formula | Weight | Gradient):
        raise InputError(f"cost: must be a formula in a string, or a function, not {quoted(cost)}")
    if resources and set(map(str, resources)) != set(cost.resources):
        raise InputError(f"resources: the cost names {', '.join(cost.resources)}; remove this setting")
    return cost


def by_resource(key: str, amounts: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return a copy with its percentages parsed. `check_agent` validates the other values."""
    if amounts is None:
        return {}
    if not isinstance(amounts, Mapping):
        raise InputError(
            f"{key}: must give a number for each resource, not {quoted(amounts)}; write "
            '{ tokens = 10 } in a file, or {"tokens": 10} in a program'
        )
    read = dict(amounts)
    for name, amount in amounts.items():
        if isinstance(amount, str) and "%" in amount and key != "uses":
            with at(f"{key}.{name}"):
                read[name] = percent(amount)
    return read


def _are_names(names: object) -> bool:
    return (
        isinstance(names, Collection)
        and not isinstance(names, str)
        and all(isinstance(each, str) for each in names)
    )


def _given(key: str, amounts: Mapping[str, Any] | None) -> Mapping[str, Any]:
    return NOTHING if amounts is None else by_resource(key, amounts)


def _priority(priority: int | None) -> int:
    if priority is None or (priority == 0 and type(priority) is int):
        return 0
    with at("priority"):
        return check_priority(priority)
