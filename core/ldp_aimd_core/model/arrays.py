"""Array types and helpers for state that has a row for each agent and a column for each resource.

The arrays are stored column-major, because the rules work on one resource at a time.
"""

import math
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]
Ints = NDArray[np.intp]

# The arrays of this many agents stay in the processor's cache from one pass to the next.
BLOCK = 16_384
_EXACT_SUM_ROWS = 1024


class Marginal(Protocol):
    """A function that returns a new array of the marginal costs at the given shares.

    If `columns` is given, only those resources are needed, and the other columns may hold anything.
    """

    def __call__(self, shares: Floats, columns: Bools | None = None) -> Floats: ...


def total(*parts: Floats) -> list[float]:
    """Sum each resource over the agents of all the parts.

    Small pools are summed exactly, as the aggregator sums its members. The simulator and a live pool then
    agree on every bit, even when the sum lands exactly on the capacity.
    """
    if sum(map(len, parts)) > _EXACT_SUM_ROWS:
        parts = tuple(part.sum(axis=0, keepdims=True) for part in parts)
    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return list(map(math.fsum, values.T.tolist()))


def clip(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """Do what `np.clip` does. That function takes several times as long on a single row."""
    clipped = np.maximum(values, low)
    return np.minimum(clipped, high, out=clipped)


def least(shares: Floats, uses: Floats) -> Floats:
    """Return a column with the largest multiple of each agent's `uses` that fits within its shares."""
    return np.divide(shares, uses, out=np.full(uses.shape, np.inf), where=uses > 0).min(axis=1, keepdims=True)


def by_kind(values: NDArray[Any], kinds: Ints) -> NDArray[Any]:
    """Return `values[kinds]`, which the caller must not modify. Identical rows share their memory."""
    if (values == values[:1]).all():
        return np.broadcast_to(values[:1], (len(kinds), *values.shape[1:]))
    return np.asfortranarray(values[kinds])


class Rows:
    """A base class for state whose agents come and go. `per_agent` names its arrays of agent rows."""

    per_agent: ClassVar[tuple[str, ...]] = ()

    def keep(self, rows: Ints) -> None:
        for name in self.per_agent:
            setattr(self, name, getattr(self, name).T.take(rows, axis=-1).T)

    def extend(self, other: Self) -> None:
        for name in self.per_agent:
            both: NDArray[Any] = np.concatenate([getattr(self, name), getattr(other, name)])
            setattr(self, name, np.asfortranarray(both))
