"""The costs of many agents as arrays.

Most costs are polynomials of one share. They become one array of coefficients, called a plane, for each
degree that occurs. Other terms go to sparse tables, and costs that are Python functions are called in turn.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldp_aimd_core.costs.algebra import HINGE, Term
from ldp_aimd_core.costs.formula import Formula
from ldp_aimd_core.costs.powers import Powers
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.arrays import BLOCK, Bools, Floats, Ints, by_kind
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import CostError, InputError

# This key is not a degree. Its plane holds the centre c of each term (c - x)^2, so that `value` need not
# expand the square, which would lose precision near c.
_CENTRE = -1
_MOST_UNBLOCKED = 512


@dataclass(frozen=True, slots=True)
class Gradient:
    """A cost known by its derivative: `function` maps {resource: share} to {resource: marginal cost}."""

    function: Callable[[dict[str, float]], Mapping[str, float]] = field(repr=False)
    resources: tuple[str, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "resources", tuple(self.resources))

    def at(self, shares: Sequence[float]) -> list[float]:
        try:
            answer = self.function(dict(zip(self.resources, shares, strict=True)))
        except Exception as error:
            raise CostError(f"the cost function raised {type(error).__name__}: {error}") from error
        try:
            values = [float(answer[name]) for name in self.resources]
        except Exception as error:
            raise CostError(
                f"the cost function must return a dict with a number for each of: {', '.join(self.resources)}"
            ) from error
        for name, value in zip(self.resources, values, strict=True):
            if not math.isfinite(value):
                raise CostError(f"the cost function gave {value} for {name}; it must be finite")
        return values


Cost = Formula | Gradient | Weight


class Costs:
    """The costs of many agents. Agent i has costs[index[i]]; without an index, costs[i]."""

    def __init__(self, costs: Sequence[Cost], resources: Sequence[str], index: Ints | None = None) -> None:
        self._columns = {name: column for column, name in enumerate(resources)}
        distinct = {id(cost): cost for cost in costs}
        if len(distinct) < len(costs):
            places = {key: place for place, key in enumerate(distinct)}
            kinds = np.array([places[id(cost)] for cost in costs])
            costs, index = list(distinct.values()), kinds if index is None else kinds[index]
        shape = (len(costs), len(resources))
        self.uses: Bools = np.zeros(shape, dtype=bool, order="F")
        self._constant = np.zeros(len(costs))
        self._functions: NDArray[Any] | None = None
        # By degree, the coefficients of the marginal cost.
        planes: dict[int, Floats] = defaultdict(lambda: np.zeros(shape, order="F"))
        sparse: dict[tuple[float, int], list[tuple[int, Term]]] = defaultdict(list)
        for row, cost in enumerate(costs):
            for name in cost.resources:
                if name not in self._columns:
                    raise InputError(f"cost: unknown resource {quoted(name)}{choices(name, resources)}")
                self.uses[row, self._columns[name]] = True
            if isinstance(cost, Gradient):
                if self._functions is None:
                    self._functions = np.full(len(costs), None)
                self._functions[row] = cost
            else:
                formula = cost.formula() if isinstance(cost, Weight) else cost
                for term in self._add_polynomial(row, formula, planes):
                    sparse[Powers.group(term)].append((row, term))
        self._planes = dict(planes)
        self._powers = {key: Powers.of(terms, self._columns) for key, terms in sparse.items()}
        if index is None:
            self._arrange()
        else:
            self.keep(index)

    def _add_polynomial(self, row: int, cost: Formula, planes: dict[int, Floats]) -> list[Term]:
        """Enter what fits the planes, and return the other terms."""
        rest, constant = [], cost.constant
        squares: dict[int, tuple[float, float]] = {}
        for term in cost.terms:
            name, weight = term.weights[0]
            column = self._columns[name]
            if len(term.weights) == 1 and term.power == 2:
                bend, centre = 2 * term.scale * weight * weight, -term.offset / weight
                if column in squares:
                    other, apart = squares[column][0], squares[column][1] - centre
                    part = other / (bend + other)
                    constant += bend * part * apart * apart / 2
                    bend, centre = bend + other, centre + part * apart
                squares[column] = bend, centre
            elif len(term.weights) == 1 and term.power in (3, 4) and not term.offset:
                planes[int(term.power) - 1][row, column] += term.power * term.scale * weight**term.power
            else:
                rest.append(term)
        for name, weight in cost.linear:
            planes[0][row, self._columns[name]] = weight
        for column, (bend, centre) in squares.items():
            planes[1][row, column] = bend
            if centre:
                planes[_CENTRE][row, column] = centre
                planes[0][row, column] -= bend * centre
        self._constant[row] = constant
        return rest

    def _arrange(self) -> None:
        """Derive what `marginal` reads, after the agents have changed."""
        top = max([1, *self._planes])
        if top not in self._planes:
            self._planes[top] = np.zeros(self.uses.shape, order="F")
        self._top = self._planes[top]
        self._lower = [self._planes.get(degree) for degree in reversed(range(top))]
        self._powers = {key: table for key, table in sorted(self._powers.items()) if len(table.row)}
        self._calls = [
            (row, cost, [self._columns[name] for name in cost.resources])
            for row, cost in enumerate([] if self._functions is None else self._functions.tolist())
            if cost is not None
        ]

    @property
    def coupled(self) -> Bools:
        """For each resource, whether some formula couples it to another."""
        coupled = np.zeros(len(self._columns), dtype=bool)
        for table in self._powers.values():
            if len(table.column) > 1:
                coupled[table.column] = True
        return coupled

    @property
    def has_functions(self) -> bool:
        return bool(self._calls)

    @property
    def piecewise_linear(self) -> Bools:
        """For each agent, whether its cost is a formula that has only linear pieces."""
        linear = np.ones(len(self.uses), dtype=bool)
        for degree, plane in self._planes.items():
            if degree > 0:
                linear &= ~plane.any(axis=1)
        for (power, _), table in self._powers.items():
            if power != HINGE:
                linear[table.row] = False
        linear[[row for row, _, _ in self._calls]] = False
        return linear

    def marginal(self, shares: Floats, columns: Bools | None = None) -> Floats:
        """Return the marginal costs. A cost function is not called for an agent whose shares are NaN."""
        if len(shares) <= _MOST_UNBLOCKED:
            out = _horner(shares, self._top, self._lower, None)
        else:
            out = np.empty(shares.shape, order="F")
            for column in range(shares.shape[1]):
                if columns is not None and not columns[column]:
                    # Callers may compute with the whole array, and stray NaNs would make NumPy warn.
                    out[:, column] = 0.0
                    continue
                for start in range(0, len(shares), BLOCK):
                    block = slice(start, start + BLOCK), column
                    lower = [None if plane is None else plane[block] for plane in self._lower]
                    _horner(shares[block], self._top[block], lower, out[block])
        if self._powers:
            out = np.asfortranarray(out)
            for table in self._powers.values():
                table.add_marginal(shares, out)
        for row, cost, own in self._calls:
            point = shares[row, own].tolist()
            if (columns is None or columns[own].any()) and not math.isnan(point[0]):
                out[row, own] = cost.at(point)
        return out

    def value(self, shares: Floats) -> Floats:
        """Return each agent's cost."""
        if self._calls:
            raise InputError("the optimum and the cost gap need every cost as a formula, not as a function")
        out = self._constant.copy()
        for column, x in enumerate(shares.T):
            planes = defaultdict[int, Any](float, {d: plane[:, column] for d, plane in self._planes.items()})
            away = x - planes[_CENTRE]
            out += planes[1] / 2 * away * away + (planes[0] + planes[1] * planes[_CENTRE]) * x
            out += (planes[3] / 4 * x + planes[2] / 3) * x * x * x
        for table in self._powers.values():
            table.add_value(shares, out)
        return out

    def curvature(self, shares: Floats) -> Floats:
        """Return the formulas' second derivatives, as an array of agents by resources by resources."""
        n, m = shares.shape
        out = np.zeros((n, m, m))
        own = out.reshape(n, m * m)[:, :: m + 1]
        for degree, plane in self._planes.items():
            if degree > 0:
                own += degree * plane * shares ** (degree - 1)
        for table in self._powers.values():
            table.add_curvature(shares, out)
        return out

    def smoothed(self, shares: Floats, barrier: float) -> tuple[Floats, Floats]:
        """Return `marginal` and `curvature`, with the corners of piecewise costs rounded off."""
        slopes, curvature = self.marginal(shares), self.curvature(shares)
        for table in self._powers.values():
            table.add_rounding(shares, barrier, slopes, curvature)
        return slopes, curvature

    def keep(self, rows: Ints) -> None:
        agents = len(self.uses)
        rows = np.asarray(rows, dtype=np.intp)
        self._powers = {key: table.take(rows, agents) for key, table in self._powers.items()}
        self._planes = {degree: plane.T.take(rows, axis=1).T for degree, plane in self._planes.items()}
        self.uses = self.uses.T.take(rows, axis=1).T
        self._constant = by_kind(self._constant, rows)
        if self._functions is not None:
            self._functions = self._functions[rows]
        self._arrange()

    def extend(self, other: "Costs") -> None:
        agents, added = len(self.uses), len(other.uses)
        for key, table in list(other._powers.items()):
            self._powers[key] = table.after(self._powers.get(key), agents)
        for degree in self._planes.keys() | other._planes.keys():
            plane = np.empty((agents + added, len(self._columns)), order="F")
            plane[:agents], plane[agents:] = self._planes.get(degree, 0.0), other._planes.get(degree, 0.0)
            self._planes[degree] = plane
        if self._functions is not None or other._functions is not None:
            functions = np.full(agents + added, None)
            functions[:agents], functions[agents:] = self._functions, other._functions
            self._functions = functions
        self._constant = np.concatenate([self._constant, other._constant])
        self.uses = np.asfortranarray(np.concatenate([self.uses, other.uses]))
        self._arrange()

    def put(self, rows: Ints, other: "Costs") -> None:
        """Give agent rows[i] the cost of the other's agent i."""
        order = np.arange(len(self.uses))
        order[rows] = len(order) + np.arange(len(other.uses))
        self.extend(other)
        self.keep(order)


def _horner(x: Floats, top: Floats, lower: Sequence[Floats | None], out: Floats | None) -> Floats:
    # Skipping an absent degree gives exactly the same result as adding its zeros.
    out = np.multiply(top, x, out)
    for plane in lower[:-1]:
        if plane is not None:
            out += plane
        out *= x
    if lower[-1] is not None:
        out += lower[-1]
    return out
