"""Finds the privacy budget that makes two weights or costs hard to tell apart, for `ldp-aimd privacy`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ldp_aimd_core.agents.checks import check_agent, check_quantity, check_weight
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.error_text import at
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.privacy.accounting import REPORT_DELTA
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.privacy.neighbours import Apart, apart, best_guess
from ldp_aimd_core.simulation.forecast import allocation_error
from ldp_aimd_services.cli.remote import read_amounts

_EPSILONS = (1.0, 3.0, 10.0)


def confusion(
    weights: Sequence[float],
    costs: Sequence[str],
    low: Sequence[str],
    high: Sequence[str],
    settings: dict[str, Any],
) -> dict[str, Any]:
    """Return the budget, and for each epsilon an observer's chance of guessing right and the share error."""
    if sorted((len(weights), len(costs))) != [0, 2]:
        raise InputError("give --weight twice or --cost twice: the true one, and one to be taken for")
    if unwanted := settings.keys() - {"epsilon", "delta"}:
        raise InputError(f"two weights or costs set the budget themselves (drop --{min(unwanted)})")
    spec, found = (
        _of_weights(weights) if weights else _of_costs(costs, _bounds("--min", low), _bounds("--max", high))
    )
    if found.factor == 1:
        raise InputError("the two have the same marginal cost, so nobody can tell them apart as it is")
    hidden: dict[str, Any]
    if found.factor is not None:
        hidden = {"factor": _round_up(found.factor)}
    elif found.sensitivity is not None:
        most = max(found.sensitivity.values())
        each = {name: _round_up(max(gap, 1e-6 * most)) for name, gap in found.sensitivity.items()}
        hidden = {"delta": settings.get("delta", REPORT_DELTA), "sensitivity": each}
    else:
        raise InputError("near a bound the marginal costs differ without limit; raise --min or lower --max")
    rows = []
    for epsilon in [settings["epsilon"]] if "epsilon" in settings else _EPSILONS:
        budget = Budget(epsilon=epsilon, **hidden)
        guess = best_guess(budget, len(spec.resources))
        error = allocation_error(replace(spec, privacy=budget))
        rows.append({"epsilon": epsilon, "best_guess": guess, "share_error": error})
    return {"privacy": hidden, "budgets": rows}


def _of_weights(weights: Sequence[float]) -> tuple[AgentSpec, Apart]:
    with at("--weight"):
        least, most = sorted(map(check_weight, weights))
    return AgentSpec("agent", Weight(least, ("x",))), Apart(most / least, None)


def _of_costs(texts: Sequence[str], low: dict[str, float], high: dict[str, float]) -> tuple[AgentSpec, Apart]:
    with at("--cost"):
        one, other = map(parse, texts)
    if set(one.resources) != set(other.resources):
        raise InputError("--cost: both must name the same resources, since those are not hidden")
    spec = AgentSpec("agent", one, low, high)
    for each in spec, replace(spec, cost=other):
        check_agent(each)
    for name in one.resources:
        if not high.get(name, 0.0) > low.setdefault(name, 0.0):
            raise InputError(f"give --max {name}=AMOUNT above its min: the agent's max, or else the capacity")
    return spec, apart(one, other, low, high)


def _bounds(flag: str, given: Sequence[str]) -> dict[str, float]:
    with at(flag):
        return {name: check_quantity(amount) for name, amount in read_amounts(given, "tokens=1000").items()}


def _round_up(value: float) -> float:
    """Round up to four significant digits, ignoring an excess that is only floating-point error."""
    short = float(f"{value:.4g}")
    return (
        short
        if short >= value * (1 - 1e-9)
        else float(f"{short + 10 ** (math.floor(math.log10(short)) - 3):.4g}")
    )
