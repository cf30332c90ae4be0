"""Cost formulas: from text to a sum of convex terms. Python's parser reads the text, and nothing runs it."""

import ast
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

from ldp_aimd_core.costs import algebra
from ldp_aimd_core.costs.algebra import Sum, Term, Value, Weights
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.error_text import quoted, suggestion
from ldp_aimd_core.model.errors import InputError

FUNCTIONS = {"log": algebra.log, "ln": algebra.log, "sqrt": algebra.sqrt}
# Without brackets these are names of resources.
_PIECEWISE = {"max": algebra.maximum, "min": algebra.minimum}

# What word processors make of - and *.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7", "--**")
_FOREIGN = re.compile(r"[^A-Za-z0-9_+\-*/^(),. ]")
_MISSING = 'an operator or a number is missing; write products with "*", as in 2*x, and brackets as in log(x)'
# Our words for those of Python's errors that have a cause of their own.
_CAUSES = {
    "'(' was never closed": 'this "(" is never closed',
    "unmatched ')'": 'this ")" closes nothing',
    "too many nested parentheses": "the brackets nest too deeply",
    "leading zeros in decimal integer literals are not permitted": "remove the zeros in front of this number",
}


@dataclass(frozen=True, slots=True)
class Formula:
    """constant + linear + terms. The numbers are the agent's secret, so `repr` leaves them out."""

    resources: tuple[str, ...]
    constant: float = field(repr=False)
    linear: Weights = field(repr=False)
    terms: tuple[Term, ...] = field(repr=False)


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise InputError(f'a formula is text such as "2*x^2 + x", not {quoted(text)}')
    return _parse(text)


@lru_cache(4096)  # the agents of a fleet often have the same few costs, and then share them
def _parse(text: str) -> Formula:
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}")
    if not text.strip():
        raise InputError('the formula is empty; write one such as "2*x^2 + x"')
    reader = _Reader(re.sub(r"\s", " ", text).translate(_TYPOGRAPHY))
    total = reader.whole()
    if not isinstance(total, Sum):
        raise InputError('the formula names no resource; for a share of x that costs nothing, write "0*x"')
    terms = []
    for (power, offset, weights), (scale, place) in total.terms.items():
        if scale:
            try:
                terms.append(algebra.convex(Term(scale, power, offset, weights)))
            except InputError as error:
                raise reader.error(str(error), place) from None
    linear = total.weights()
    algebra.check_factors(total.constant, *(weight for _, weight in linear))
    return Formula(tuple(reader.resources), total.constant, linear, tuple(terms))


def quadratic(resource: str, c2: float, c1: float, c0: float) -> Formula:
    """Return c2*x^2 + c1*x + c0, the cost that a row of a generator table gives."""
    algebra.check_factors(c1, c0)
    terms = (algebra.convex(Term(c2, 2.0, 0.0, ((resource, 1.0),))),) if c2 else ()
    return Formula((resource,), c0, ((resource, c1),) if c1 else (), terms)


class _Reader:
    """Works out the value of each node of the syntax tree. A place is an offset into `_source`."""

    def __init__(self, text: str) -> None:
        self._text, self._source = text, text.lstrip().replace("^", "**")
        self.resources: dict[str, None] = {}

    def error(self, cause: str, place: int) -> InputError:
        columns = [column for column, char in enumerate(self._text, 1) for _ in range(1 + (char == "^"))]
        return InputError(f"column {columns[place - len(self._source)]}: {cause}")

    def whole(self) -> Value:
        if foreign := _FOREIGN.search(self._source):
            cause = f"unexpected {quoted(foreign[0])}; the operators are + - * / ^, so write powers as in x^2"
            raise self.error(cause, foreign.start())
        try:
            # In capitals, a resource such as "in" is no keyword. Names are then read from the source.
            return self._value(ast.parse(self._source.upper(), mode="eval").body)
        except SyntaxError as error:
            place = min(error.offset or len(self._source), len(self._source)) - 1
            raise self.error(_CAUSES.get(error.msg.partition(";")[0], _MISSING), place) from None
        except (RecursionError, MemoryError):
            raise InputError("the formula nests too deeply, or has too many terms in a row") from None

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return self._product(node)
            case ast.BinOp(op=ast.Pow()):
                base, exponent = self._value(node.left), self._value(node.right)
                if isinstance(exponent, Sum):
                    raise self.error(
                        "an exponent must be a number, and this one names a resource", node.col_offset
                    )
                return self._apply(algebra.power, base, exponent, place=node.col_offset)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign):
                return algebra.scale(self._value(node.operand), -1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.Constant(value=int() | float() as number):
                if number > 1e300:
                    raise self.error("this number is too large", node.col_offset)
                return float(number)
            case ast.Name():
                return self._resource(self._spelling(node), node.col_offset)
            case ast.Call(func=ast.Name(), args=[_, *_], keywords=[]):
                return self._call(self._spelling(node.func), node)
            case ast.Tuple(elts=[first, *_]):
                raise self._comma_after(first)
        raise self.error(_MISSING, node.col_offset)

    def _spelling(self, node: ast.expr) -> str:
        return self._source[node.col_offset : node.end_col_offset]

    def _comma_after(self, node: ast.expr) -> InputError:
        cause = 'unexpected ","; write decimals with a point, and no thousands separator'
        return self.error(cause, self._source.index(",", node.end_col_offset))

    def _sum(self, node: ast.expr) -> Value:
        first, rest = _chain(node, (ast.Add, ast.Sub))
        total = self._value(first)
        for link in rest:
            sign = -1.0 if isinstance(link.op, ast.Sub) else 1.0
            total = algebra.add(total, algebra.scale(self._value(link.right), sign))
        return total

    def _product(self, node: ast.expr) -> Value:
        first, rest = _chain(node, (ast.Mult, ast.Div))
        product, divisor = self._value(first), 1.0
        for link in rest:
            factor, divides = self._value(link.right), isinstance(link.op, ast.Div)
            place = self._source.index("/" if divides else "*", link.left.end_col_offset)
            if divides and isinstance(factor, float):
                if not (divisor := divisor * factor):
                    raise self.error("division by zero", place)
                continue
            if divides:
                factor = self._apply(algebra.power, factor, -1.0, place=place)
            product = self._apply(algebra.multiply, product, factor, place=place)
        return product / divisor if isinstance(product, float) else algebra.scale(product, 1 / divisor)

    def _resource(self, name: str, place: int) -> Value:
        if name in FUNCTIONS:
            raise self.error(f"{name} needs brackets, as in {name}(x)", place)
        if name.lower() in ("nan", "inf", "infinity"):
            raise self.error(f"{name} is not a finite number", place)
        self.resources[name] = None
        if len(self.resources) > limits.RESOURCES:
            raise self.error(f"too many resources; the limit is {limits.RESOURCES:,}", place)
        return Sum(0.0, {name: 1.0}, {})

    def _call(self, name: str, node: ast.Call) -> Value:
        if name in _PIECEWISE:
            return self._apply(_PIECEWISE[name], list(map(self._value, node.args)), place=node.col_offset)
        if name not in FUNCTIONS:
            hint = (
                suggestion(name, [*FUNCTIONS, *_PIECEWISE])
                or " (there are log, ln, sqrt, max and min; a product needs *)"
            )
            raise self.error(f"unknown function {quoted(name)}{hint}", node.col_offset)
        if len(node.args) > 1:
            raise self._comma_after(node.args[0])
        return self._apply(FUNCTIONS[name], self._value(node.args[0]), place=node.col_offset)

    def _apply(self, operation: Callable[..., Value], *operands: object, place: int) -> Value:
        try:
            return operation(*operands, place)
        except InputError as error:
            raise self.error(str(error), place) from None


def _chain(node: ast.expr, operators: tuple[type, ...]) -> tuple[ast.expr, list[ast.BinOp]]:
    """Return the first operand of a chain such as a + b - c, and each operation after it.

    Recursion would overflow the stack on a sum over a thousand resources.
    """
    links: list[ast.BinOp] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, operators):
        links.append(node)
        node = node.left
    return node, links[::-1]
