"""Warnings about settings that are valid, but almost never what their owner meant."""

from collections.abc import Sequence

import numpy as np

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.costs.formula import Formula
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.params import PoolParams


def cost_warnings(specs: Sequence[AgentSpec], params: PoolParams) -> list[str]:
    """Return warnings about costs. They reveal something of a cost, so only its owner may see them."""
    formulas = [spec for spec in specs if isinstance(spec.cost, Formula)]
    if params.kind == "load" or not formulas:
        return []
    costs = Costs([spec.cost for spec in formulas], params.resources)
    # A convex cost that rises at the smallest share rises at all of them.
    least = np.full(costs.uses.shape, 1e-9, order="F") * params.capacity
    rows, columns = ((costs.marginal(least) > 0) & costs.uses).nonzero()
    if not len(rows):
        return []
    more = len(set(rows.tolist())) - 1
    return [
        f"the cost of {quoted(formulas[rows[0]].name)}{f' (and of {more:,} more)' if more else ''} rises "
        f"with {params.resources[columns[0]]}, so it will take no more than its min. In a {params.kind} pool "
        "a cost is the harm of getting too little; for three times another's share, give weight = 3 in its "
        "place"
    ]


def dominated_by_noise(names: Sequence[str]) -> str:
    """Return the warning for agents dominated by noise. It uses only released values, so it is public."""
    return (
        f"the noise outweighs the price for {_some(names)}, so the share is near an equal one. Raise "
        "epsilon, hide less, or hide a factor"
    )


def unread(names: Sequence[str], renewal: str | None) -> str:
    """Return the warning for agents that act on an earlier cost. That a cost has changed is public."""
    spent = f"the privacy budget of {_some(names)} is spent, so its new weight or cost"
    if renewal is None:
        return f"{spent} has no effect, and a live agent would refuse it. Set renew or releases"
    return f"{spent} takes effect when the budget is renewed, at {renewal}"


def _some(names: Sequence[str]) -> str:
    return quoted(names[0]) + (f" (and {len(names) - 1:,} more)" if names[1:] else "")
