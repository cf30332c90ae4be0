"""Turns the descriptions of agents into arrays with one row for each agent."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.arrays import Floats, Ints


def spread(specs: Sequence[AgentSpec]) -> Ints:
    """Return, for each agent's row, the index of its spec. A spec with a `count` has that many rows."""
    return np.repeat(np.arange(len(specs)), np.array([spec.count for spec in specs], np.intp))


def bounds(specs: Sequence[AgentSpec], resources: Sequence[str]) -> tuple[Floats, Floats]:
    """Return each agent's min and max. Both are 0 for a resource that the agent does not use."""
    low = _table(specs, [spec.min for spec in specs], resources, 0.0)
    high = _table(specs, [spec.max for spec in specs], resources, math.inf)
    used = [spec.resources for spec in specs]
    high[~np.array([[name in each for each in used] for name in resources], np.bool_).T[spread(specs)]] = 0.0
    return low, high


def proportions(specs: Sequence[AgentSpec], resources: Sequence[str]) -> Floats:
    """Return each agent's `uses`. The row of an agent without `uses` is all zeros."""
    return _table(specs, [spec.uses for spec in specs], resources, 0.0)


def increments(specs: Sequence[AgentSpec], resources: Sequence[str]) -> Floats:
    """Return each agent's `increment`. It is 0 where there is none, and for a pinned agent."""
    return _table(specs, [{} if spec.pinned else spec.increment for spec in specs], resources, 0.0)


def _table(
    specs: Sequence[AgentSpec], amounts: Sequence[Mapping[str, float]], resources: Sequence[str], usual: float
) -> Floats:
    columns = np.array([[each.get(name, usual) for each in amounts] for name in resources], float)
    return columns.take(spread(specs), axis=1).T
