"""The arguments of `Agent` and `Fleet.add`, checked."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

from ldp_aimd._runtime.extras import require
from ldp_aimd_core.checks import changed_agent, check_agent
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
    if budget:
        require("privacy")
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
    new_cost = None if cost is None else _cost(cost, spec.cost.resources)
    return changed_agent(spec, new_cost, _bounds("min", low), _bounds("max", high))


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
