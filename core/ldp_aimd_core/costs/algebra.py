"""Arithmetic on the parts of a formula, closed over sums of c*(linear)^p and c*log(linear).

An operation whose result would not have that form is refused. Operations may modify their operands.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ldp_aimd_core.model import limits
from ldp_aimd_core.model.errors import InputError

Weights = tuple[tuple[str, float], ...]

# The power that stands for a logarithm, whose derivative is that of x^p / p as p goes to 0.
LOG = 0.0
# The power that stands for max(base, 0). A plain first power is part of the linear terms.
HINGE = 1.0

_FORM = "each term must be a number, c*(linear)^p or -c*log(linear)"


class Term(NamedTuple):
    """scale * base^power, where base = offset + the weighted sum of shares."""

    scale: float
    power: float
    offset: float
    weights: Weights

    @property
    def one_sided(self) -> bool:
        """Whether the term is defined and convex only while its base is not negative."""
        return self.power <= 0 or (self.power % 2 != 0 and self.power != HINGE)

    def base_text(self) -> str:
        parts = [(weight, f"{_factor(abs(weight))}{name}") for name, weight in self.weights[:4]]
        if self.weights[4:]:
            parts.append((1.0, "..."))
        if self.offset:
            parts.insert(0 if self.offset > 0 else len(parts), (self.offset, f"{abs(self.offset):g}"))
        text = "".join(f" {'-' if sign < 0 else '+'} {part}" for sign, part in parts)
        return text[3:] if text[1] == "+" else f"-{text[3:]}"

    def text(self) -> str:
        base = self.base_text()
        if self.power == HINGE:
            return f"{_factor(self.scale)}max({base}, 0)"
        if self.power == LOG:
            return f"{_factor(self.scale)}log({base})"
        return f"{_factor(self.scale)}{base if base.isidentifier() else f'({base})'}^{self.power:g}"


def _factor(number: float) -> str:
    return "" if number == 1 else "-" if number == -1 else f"{number:g}*"


@dataclass(slots=True)
class Sum:
    """A formula while it is being parsed: a constant, a linear part and other terms."""

    constant: float
    linear: dict[str, float]
    # (power, offset, weights) -> (scale, the place in the text at which the term starts)
    terms: dict[tuple[float, float, Weights], tuple[float, int]]

    def weights(self) -> Weights:
        return tuple(sorted([pair for pair in self.linear.items() if pair[1]]))


Value = float | Sum


def add(left: Value, right: Value) -> Value:
    if not isinstance(left, Sum):
        return add(right, left) if isinstance(right, Sum) else left + right
    if not isinstance(right, Sum):
        left.constant += right
        return left
    left.constant += right.constant
    for name, weight in right.linear.items():
        left.linear[name] = left.linear.get(name, 0.0) + weight
    for key, (factor, place) in right.terms.items():
        before, place = left.terms.get(key, (0.0, place))
        left.terms[key] = (before + factor, place)
    return left


def scale(value: Value, factor: float) -> Value:
    if not isinstance(value, Sum):
        return value * factor
    if factor != 1:
        value.constant *= factor
        for name in value.linear:
            value.linear[name] *= factor
        for key, (before, place) in value.terms.items():
            value.terms[key] = (before * factor, place)
    return value


def multiply(left: Value, right: Value, place: int) -> Value:
    if not isinstance(left, Sum):
        return scale(right, left)
    if not isinstance(right, Sum):
        return scale(left, right)
    a, b = _single(left), _single(right)
    if a and b and not (a.weights and b.weights):
        return scale(left, right.constant) if a.weights else scale(right, left.constant)
    if a and b and LOG not in (a.power, b.power):
        if (a.offset, a.weights) == (b.offset, b.weights):
            return _sum(a._replace(scale=a.scale * b.scale, power=a.power + b.power), place)
        ratio = b.weights[0][1] / a.weights[0][1]
        if a.power == b.power == 1 and tuple((name, w * ratio) for name, w in a.weights) == b.weights:
            # With u for the left side, the right is ratio*u + rest.
            rest = b.offset - ratio * a.offset
            return add(_sum(a._replace(scale=ratio, power=2.0), place), scale(left, rest))
    raise InputError(f"both sides name a resource, and {_FORM}; couple resources as in (x + y)^2")


def power(value: Value, exponent: float, place: int) -> Value:
    if not isinstance(value, Sum):
        return _raised(value, exponent)
    term = _single(value)
    if term is None or term.power == LOG or (term.power != 1 and exponent % 1):
        raise InputError(f"only a linear expression can be raised to a power or divided by: {_FORM}")
    if not term.weights:
        return Sum(_raised(term.offset, exponent), {}, {})
    return _sum(Term(_raised(term.scale, exponent), term.power * exponent, term.offset, term.weights), place)


def sqrt(value: Value, place: int) -> Value:
    return power(value, 0.5, place)


def log(value: Value, place: int) -> Value:
    if not isinstance(value, Sum):
        if not value > 0:
            raise InputError(f"log({value:g}) is not defined")
        return math.log(value)
    if value.terms:
        raise InputError(f"only a linear expression can stand inside log: {_FORM}")
    if weights := value.weights():
        return Sum(0.0, {}, {(LOG, value.constant, weights): (1.0, place)})
    return add(Sum(0.0, {}, {}), log(value.constant, place))


def maximum(values: Sequence[Value], place: int) -> Value:
    """Write the maximum of linear terms as its first piece, plus a hinge where each later one takes over."""
    sums = [value if isinstance(value, Sum) else Sum(value, {}, {}) for value in values]
    names = {name for each in sums for name, _ in each.weights()}
    if len(names) > 1 or any(each.terms for each in sums):
        raise InputError("max and min take linear terms of one resource, as in max(2*x, 5*x - 30)")
    if not names:
        return max(each.constant for each in sums)
    [name] = names
    pieces: list[tuple[float, float, float]] = []  # where each starts, its slope and its constant
    for slope in sorted({each.linear.get(name, 0.0) for each in sums}):
        constant = max(each.constant for each in sums if each.linear.get(name, 0.0) == slope)
        start = -math.inf
        while pieces and (start := (pieces[-1][2] - constant) / (slope - pieces[-1][1])) <= max(
            pieces[-1][0], 0
        ):
            pieces.pop()
            start = -math.inf
        pieces.append((start, slope, constant))
    terms: dict[tuple[float, float, Weights], tuple[float, int]] = {
        (HINGE, -start, ((name, 1.0),)): (slope - before, place)
        for (_, before, _), (start, slope, _) in itertools.pairwise(pieces)
    }
    return Sum(pieces[0][2], {name: pieces[0][1]}, terms)


def minimum(values: Sequence[Value], place: int) -> Value:
    return scale(maximum([scale(value, -1.0) for value in values], place), -1.0)


def convex(term: Term) -> Term:
    """Return the term, written so that it is convex wherever its base is positive."""
    check_factors(term.scale, term.offset, *(weight for _, weight in term.weights))
    written = term
    if term.power == HINGE:
        if term.scale < 0:
            raise InputError("this is not convex: a cost may add a max(...), or subtract a min(...)")
        return term
    if term.scale < 0 and term.power % 2 == 1:
        term = Term(-term.scale, term.power, -term.offset, tuple((name, -w) for name, w in term.weights))
    if (term.scale < 0) != (0 <= term.power < 1):
        sign = "positive" if term.scale < 0 else "negative"
        raise InputError(f"the term {written.text()} is not convex; its factor must be {sign}")
    if term.one_sided and term.offset <= 0 and all(weight < 0 for _, weight in term.weights):
        raise InputError(f"the term {written.text()} is not convex, or not defined, for any positive share")
    return term


def check_factors(*numbers: float) -> None:
    for number in numbers:
        if number and not limits.SMALLEST_FACTOR <= abs(number) <= limits.LARGEST_FACTOR:
            size = f"{number:g}" if math.isfinite(number) else "more than can be computed"
            raise InputError(
                f"a factor comes to {size}; its size must be from {limits.SMALLEST_FACTOR:g} "
                f"to {limits.LARGEST_FACTOR:g}, so choose other units"
            )


def _single(value: Sum) -> Term | None:
    """Return the value as one term, if it is one. A linear expression is its own first power."""
    if not value.terms:
        return Term(1.0, 1.0, value.constant, value.weights())
    if len(value.terms) > 1 or value.constant or any(value.linear.values()):
        return None
    [(key, (factor, _))] = value.terms.items()
    return None if key[0] == HINGE else Term(factor, *key)


def _sum(term: Term, place: int) -> Value:
    if not abs(term.power) <= limits.POWER:
        raise InputError(f"the power {term.power:g} is out of range; the limit is {limits.POWER}")
    if term.power == 0:
        return Sum(term.scale, {}, {})
    if term.power == 1:
        return scale(Sum(term.offset, dict(term.weights), {}), term.scale)
    return Sum(0.0, {}, {(term.power, term.offset, term.weights): (term.scale, place)})


def _raised(number: float, exponent: float) -> float:
    try:
        return math.pow(number, exponent)
    except ValueError:
        raise InputError(f"({number:g})^{exponent:g} is not defined") from None
    except OverflowError:
        raise InputError(f"({number:g})^{exponent:g} is too large") from None
