"""Validates names, amounts and agents, whether they come from a file, from Python or over the wire."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TypeGuard

import numpy as np

from ldp_aimd_core.agents.devices import check_device, check_device_in_pool
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.algebra import Term
from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.costs.formula import FUNCTIONS, Formula
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.error_text import at, choices, quoted
from ldp_aimd_core.model.errors import InputError, TermError
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.privacy.budget import Budget

_PLAIN = (
    re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]*"),
    'use letters, digits, "_", "-" and ".", and start with a letter or digit',
)
_PATTERNS = {
    "pool": _PLAIN,
    "identity": _PLAIN,
    "team": _PLAIN,
    "resource": (
        re.compile(r"[A-Za-z_][A-Za-z0-9_]*"),
        'formulas must be able to name it: use letters, digits and "_", and start with a letter',
    ),
}
# Zero-width joiners are invisible, but they are part of how Persian words and some emoji are spelt.
_JOINERS = str.maketrans("\u200c\u200d", "  ")
_ROUNDING = 1e-12
_ROUND_UP = 1 + _ROUNDING


def check_name(what: str, text: object) -> None:
    """Validate a name. Those of pools, identities, teams and resources follow a pattern."""
    if not isinstance(text, str):
        raise InputError(f"the {what} name must be text, not {quoted(text)}")
    if not text:
        raise InputError(f"the {what} name is empty")
    if len(text) > limits.NAME_LENGTH:
        cause = f"it has {len(text):,} characters, and the limit is {limits.NAME_LENGTH}"
    elif what in _PATTERNS and not _PATTERNS[what][0].fullmatch(text):
        cause = _PATTERNS[what][1]
    elif what == "resource" and (text in FUNCTIONS or text.lower() in ("nan", "inf", "infinity")):
        cause = "it has another meaning in formulas"
    elif not (text.isprintable() or text.translate(_JOINERS).isprintable()):
        cause = "use printable characters only"
    elif text != text.strip():
        cause = "remove the spaces around it"
    else:
        return
    raise InputError(f"{quoted(text)} is not a valid {what} name: {cause}")


def _is_number(value: object) -> TypeGuard[float]:
    return type(value) in (float, int) or (isinstance(value, numbers.Real) and not isinstance(value, bool))


def check_quantity(value: object, least: float = 0.0) -> float:
    """Validate a capacity or a bound, and return it as a float."""
    if not _is_number(value):
        raise InputError(f"must be a number, not {quoted(value)}")
    if not (value <= limits.LARGEST_QUANTITY and not value < least):
        raise InputError(
            f"must be a number from {least:g} to {limits.LARGEST_QUANTITY:g}, not {quoted(value)}"
        )
    return float(value)


def check_capacity(value: object) -> float:
    if 0 < (amount := check_quantity(value)) < limits.SMALLEST_CAPACITY:
        raise InputError(f"must be 0, or a number from {limits.SMALLEST_CAPACITY:g} up, not {quoted(value)}")
    return amount


def check_headroom(value: object) -> float:
    """Validate a capacity that a program has worked out, such as a fuse less a meter's reading.

    That may be below 0, or above it by a rounding error. Either means that there is no room.
    """
    amount = check_quantity(value, least=-limits.LARGEST_QUANTITY)
    return amount if amount >= limits.SMALLEST_CAPACITY else 0.0


def check_weight(value: object) -> float:
    least, most = limits.SMALLEST_WEIGHT, limits.LARGEST_WEIGHT
    if not _is_number(value) or not least <= float(value) <= most:
        raise InputError(f"must be a number from {least:g} to {most:g}, not {quoted(value)}")
    return float(value)


def check_agent(spec: AgentSpec) -> None:
    """Validate an agent by itself.

    Each error starts with the key at fault. `check_in_pool` makes the checks that need the pool's parameters.
    """
    check_name("agent", spec.name)
    if spec.count > 1:
        check_name("agent", f"{spec.name}-{spec.count}")
    named = spec.cost.resources
    if named or not isinstance(spec.cost, Weight):
        _check_resources(named)
    if spec.uses:
        _check_uses(spec)
    for key, bounds in ("min", spec.min), ("max", spec.max), ("increment", spec.increment):
        if bounds:
            check_bounds(key, bounds, spec.resources)
    check_device(spec)
    spec = spec.tied()
    for name, low in spec.min.items():
        high = spec.max.get(name, math.inf)
        if isinstance(low, Percent) == isinstance(high, Percent) and low > high * _ROUND_UP:
            unit = "%" * isinstance(low, Percent)
            raise InputError(f"min.{name}: {float(low):g}{unit} is above the max of {float(high):g}{unit}")
    if isinstance(spec.cost, Formula) and not spec.relative:
        for term in spec.cost.terms:
            if term.one_sided:
                _check_base(term, spec.min, spec.max)
    if spec.privacy is not None:
        _check_privacy(spec, spec.privacy)


def check_in_pool(spec: AgentSpec, params: PoolParams) -> AgentSpec:
    """Validate an agent against its pool, and return it with its resources and bounds resolved."""
    try:
        for key, names in (
            ("resources" if isinstance(spec.cost, Weight) else "cost", spec.cost.resources),
            ("uses", spec.uses),
            ("min", spec.min),
            ("max", spec.max),
            ("increment", spec.increment),
        ):
            if names:
                check_known(key, names, params.resources)
        if isinstance(spec.cost, Weight) and params.kind == "load":
            raise InputError("weight: a load pool splits a burden by its cost; give a cost formula")
        for name in params.budgets:
            if spec.min.get(name) or name in spec.max:
                raise InputError(
                    f"{'max' if name in spec.max else 'min'}: {name} is a budget, whose spending is kept by "
                    f"team; give the agent a team, and state this bound in the pool's `teams`"
                )
        check_device_in_pool(spec, params)
        if spec.uses and params.kind == "quota":  # each call has its own proportions
            cost = (
                replace(spec.cost, resources=spec.resources) if isinstance(spec.cost, Weight) else spec.cost
            )
            placed = replace(spec, cost=cost, uses={}).in_pool(params)
            if set(cost.resources) != set(spec.uses):
                raise InputError(
                    "uses: in a quota pool it goes with a weight; let the cost name each resource"
                )
        else:
            placed = spec.in_pool(params)
        if placed is not spec and (spec.min or spec.max or spec.increment or spec.privacy):
            check_agent(placed)
    except InputError as error:
        raise error.at(f"agent {quoted(spec.name)}") from None
    return placed


def check_known(key: str, names: Iterable[str], resources: Sequence[str]) -> None:
    for name in names:
        if name not in resources:
            raise InputError(f"{key}: the pool has no resource {quoted(name)}{choices(name, resources)}")


def _check_privacy(spec: AgentSpec, budget: Budget) -> None:
    if spec.cost.resources:
        budget.check(spec.cost.resources)
    if budget.factor is not None and isinstance(spec.cost, Formula) and (name := changes_sign(spec)):
        raise InputError(
            f"privacy.factor: the marginal cost of {name} changes sign, which no factor hides; give a "
            "weight or a sensitivity, or a min or max on one side of the change that does not give it away"
        )


def changes_sign(spec: AgentSpec) -> str | None:
    """Return a resource whose marginal cost changes sign between the agent's bounds, if there is one.

    Only the corners of the bounds are tried, and a percentage counts as no bound.
    """
    names = spec.cost.resources
    low, high = (
        [default if isinstance(bound := bounds.get(name, default), Percent) else bound for name in names]
        for bounds, default in ((spec.min, 0.0), (spec.max, math.inf))
    )
    corners = np.where(np.vstack([np.eye(len(names)), 1 - np.eye(len(names))]), high, low)
    corners = np.minimum(np.vstack([low, high, corners]), limits.LARGEST_QUANTITY)
    # Stay just inside the bounds: a marginal cost of 0 at a bound may be rounded to either sign.
    corners = np.clip(corners, np.multiply(low, 1 + 1e-9), np.multiply(high, 1 - 1e-9), order="F")
    with np.errstate(all="ignore"):
        slopes = Costs([spec.cost], names, np.zeros(len(corners), np.intp)).marginal(corners)
    both = (slopes > 0).any(axis=0) & (slopes < 0).any(axis=0)
    return names[both.argmax()] if both.any() else None


def check_parts(uses: Mapping[str, float]) -> None:
    for name, part in uses.items():
        with at("uses"):
            check_name("resource", name)
        with at(f"uses.{name}"):
            check_weight(part)


def _check_uses(spec: AgentSpec) -> None:
    check_parts(spec.uses)
    if isinstance(spec.cost, Weight) and len(spec.cost.resources) > 1:
        raise InputError("uses: it says what a weight is for, so remove resources")
    for name in spec.cost.resources:
        if name not in spec.uses:
            raise InputError(f"uses: the cost names {quoted(name)}, so add it here")


@lru_cache(256)
def _check_resources(named: tuple[str, ...]) -> None:
    if not 0 < len(named) <= limits.RESOURCES:
        raise InputError(f"cost: must name from 1 to {limits.RESOURCES} resources, not {len(named):,}")
    for name in named:
        with at("cost"):
            check_name("resource", name)
    if len(set(named)) < len(named):
        raise InputError("cost: a resource is listed twice")


def check_bounds(key: str, bounds: Mapping[str, float], named: Sequence[str]) -> None:
    for name, value in bounds.items():
        if named and name not in named:
            raise InputError(f"{key}: the cost does not name {quoted(name)}{choices(str(name), named)}")
        try:
            if not (key == "max" and isinstance(value, float) and value == math.inf):
                check_quantity(value)
        except InputError as error:
            raise InputError(f"{key}.{name}: {error}") from None


def _check_base(term: Term, low: Mapping[str, float], high: Mapping[str, float]) -> None:
    """Refuse a term that is only convex for a positive base, if the bounds let its base fall below 0."""

    def extremes(sign: int) -> list[float]:
        ends = (w * (low.get(r, 0.0) if w * sign > 0 else high.get(r, math.inf)) for r, w in term.weights)
        return [term.offset, *ends]

    lowest = extremes(1)
    if sum(lowest) < -_ROUNDING * max(lowest):
        fault = "not convex" if term.power > 0 and term.power % 1 == 0 else "not defined"
        if term.power < 0 and term.power % 1 == 0:
            fault = "infinite or not convex"
        fixes = [f"a {'max' if weight < 0 else 'min'} for {name}" for name, weight in term.weights[:4]]
        raise TermError(
            f"the term {term.text()} is {fault} once {term.base_text()} falls below 0",
            f"set {' or '.join(fixes)} that prevents it",
        )
    if term.power <= 0 and sum(extremes(-1)) <= 0:
        raise TermError(f"the term {term.text()} is infinite at every share from min to max", "widen them")
