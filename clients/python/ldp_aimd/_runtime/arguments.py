"""The arguments of `Agent` and `Fleet.add`, checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

from ldp_aimd_core.checks import check_agent
from ldp_aimd_core.costs.batch import Cost, Gradient
from ldp_aimd_core.costs.formula import Formula, parse
from ldp_aimd_core.errors import InputError
from ldp_aimd_core.inputs.error_text import at, quoted
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.spec import AgentSpec

# A formula, or a function from {resource: share} to {resource: marginal cost}.
CostLike = str | Callable[[dict[str, float]], Mapping[str, float]]
Bounds = Mapping[str, float]
OnExpiry = Literal["release", "hold"]
Privacy = Budget | Literal["none"]


def new_spec(
    name: str,
    cost: CostLike,
    privacy: Privacy,
    low: Bounds | None,
    high: Bounds | None,
    resources: Sequence[str] | None,
) -> AgentSpec:
    if not isinstance(privacy, Budget) and privacy != "none":
        raise InputError(f'privacy: must be a Budget or "none", not {quoted(privacy)}')
    budget = privacy if isinstance(privacy, Budget) else None
    if budget and budget.scope == "lifetime" and not budget.ledger:
        raise InputError("privacy.ledger: name a file, or every restart would spend the lifetime budget anew")
    low, high = _bounds("min", low), _bounds("max", high)
    if isinstance(resources, str):
        raise InputError(f"resources: must be a list of names, such as [{resources!r}]")
    spec = AgentSpec(name, _cost(cost, resources or list({**low, **high})), low, high, budget)
    if resources and set(resources) != set(spec.cost.resources):
        raise InputError(f"resources: the cost names {', '.join(spec.cost.resources)}")
    check_agent(spec)
    return spec


def changed_spec(
    spec: AgentSpec, cost: CostLike | None, low: Bounds | None, high: Bounds | None
) -> AgentSpec:
    """Bounds are changed by resource: those not given stay."""
    new_cost = spec.cost if cost is None else _cost(cost, spec.cost.resources)
    if set(new_cost.resources) != set(spec.cost.resources):
        raise InputError(f"cost: a new cost must name the same resources: {', '.join(spec.cost.resources)}")
    low, high = {**spec.min, **_bounds("min", low)}, {**spec.max, **_bounds("max", high)}
    changed = replace(spec, cost=spec.cost if new_cost == spec.cost else new_cost, min=low, max=high)
    check_agent(changed)
    return changed


def _bounds(key: str, bounds: Bounds | None) -> dict[str, float]:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise InputError(f'{key}: must give a number for each resource, as in {{"tokens": 10}}')
    return dict(bounds or {})


def _cost(cost: CostLike | Formula, resources: Sequence[str]) -> Cost:
    if isinstance(cost, Formula):  # from a file
        return cost
    if isinstance(cost, str):
        with at("cost"):
            return parse(cost)
    if not callable(cost):
        raise InputError(f"cost: must be a formula or a function, not {quoted(cost)}")
    if not resources:
        raise InputError("resources: list the resources that the cost function takes")
    return Gradient(cost, tuple(resources))
