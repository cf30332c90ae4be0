import math
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldp_aimd_core.agents.checks import check_agent
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.errors import InputError


def value(text, x, y):
    return Costs([parse(text)], ["x", "y"]).value(np.array([[x, y]]))[0]


def as_python(text, x, y):
    names = {"x": x, "y": y, "log": math.log, "ln": math.log, "sqrt": math.sqrt}
    return eval(text.replace("^", "**"), names)


@pytest.mark.parametrize(
    "text",
    [
        "27/2*x^2 + 16/4*x^4",
        "(20000 - x)^2 / 40000 + 2 * (120 - y)^2",
        "2*(x^2 + y**2)",
        "-sqrt(x) - 3*log(1 + x + 2*y) - ln(y)",
        "1/x + 2/sqrt(y) + 3/(x + y)^2 + x^-1.5",
        "1e-6*x + .5*y + 2. + 1E+3",
        "x*x + y*y*y + x^2*x",
        "-x*(10 - x)",
        "(x + y)*(2*x + 2*y + 1)",
        "-(10*x - x^2)",
        "3*x^2 - x^2 + (x - 1)^2 + 2*(4 - 3*x)^2",
        "-(x - 5)^3",
        "x^2^2 + (y^2)^3",
        "2^3*x^(3/2) - -y + log(2) + sqrt(4)",
        "0*x + y^1 + y^0",
        "(x\n  - y)^2\t+ 1",
    ],
)
def test_a_formula_means_what_it_means_in_python(text):
    for x, y in (0.3, 1.7), (4.0, 0.01):
        assert value(text, x, y) == pytest.approx(as_python(text, x, y), rel=1e-12)


def test_signs_pasted_from_a_document_are_understood():
    assert parse("2\u00d7(x \u2212 1)^2") == parse("2*(x - 1)^2")


def test_resources_are_listed_once_in_order_of_appearance():
    assert parse("b^2 + a + 0*c + b").resources == ("b", "a", "c")


def test_a_resource_may_be_named_like_one_of_pythons_keywords():
    assert parse("in^2 + max(lambda, 1) + None + In").resources == ("in", "lambda", "None", "In")


def test_equal_formulas_are_one_key():
    assert len({parse("x^2 + x"), parse("x**2+x"), parse("x^2")}) == 2


def test_a_formulas_repr_keeps_its_numbers_secret():
    assert not re.search(r"\d", repr(parse("123*(456 - x)^2 + 7*x + 8")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y - x^2", "column 5: the term -x^2 is not convex; its factor must be positive"),
        ("-x^2", "the term -x^2 is not convex"),
        ("2*log(1 + x)", "the term 2*log(1 + x) is not convex; its factor must be negative"),
        ("sqrt(x)", "the term x^0.5 is not convex"),
        ("x*(10 - x)", "not convex"),
        ("-1/x", "the term -x^-1 is not convex"),
        ("-x^3", "the term -x^3 is not convex"),
        ("-log(-x)", "not defined"),
        ("x*y", "column 2: both sides name a resource"),
        ("x*log(x)", "both sides name a resource"),
        ("(x^2 + 1)^2", "only a linear expression"),
        ("sqrt(x^2)", "only a linear expression"),
        ("-log(x^2)", "only a linear expression"),
        ("2^x", "an exponent must be a number"),
        ("2x", 'column 1: an operator or a number is missing; write products with "*"'),
        ("0,5*x", "write decimals with a point"),
        ("x\u00b2", "write powers as in x^2"),
        ("(x + 1", 'column 1: this "(" is never closed'),
        ("x + 1)", 'column 6: this ")" closes nothing'),
        ("x +", "column 3: an operator or a number is missing"),
        ("x + * 2", "column 5: an operator or a number is missing"),
        ("-sqr(x)", 'unknown function "sqr" (did you mean "sqrt"?)'),
        ("__import__(os)", "unknown function"),
        ("x^2 + 'os'", "column 7: unexpected"),
        ("x.real", "an operator or a number is missing"),
        ("007*x", "remove the zeros"),
        ("-log(1,5*x)", 'column 7: unexpected ","'),
        ("-log x", "brackets as in log(x)"),
        ("-log * x", "log needs brackets"),
        ("x/0", "division by zero"),
        ("x/(y - y)", "is not defined"),
        ("x + log(0)", "log(0) is not defined"),
        ("x*(-8)^0.5", "is not defined"),
        ("NaN*x", "NaN is not a finite number"),
        ("1e999*x", "too large"),
        ("9^9^9^9*x", "too large"),
        ("1e300*1e300*x", "a factor comes to"),
        ("x^101", "the limit is 100"),
        ("", "empty"),
        ("5", "names no resource"),
        (5, "a formula is text"),
    ],
)
def test_a_bad_formula_is_refused_with_the_cause(text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        parse(text)


def test_formulas_are_read_up_to_the_limits_and_refused_past_them():
    def nested(depth):
        return "(" * depth + "x" + ")" * depth

    def wide(count):
        return "+".join(f"r{i}^2" for i in range(count))

    assert parse(nested(100)) == parse("x".ljust(limits.FORMULA_LENGTH))
    assert len(parse(wide(limits.RESOURCES)).terms) == limits.RESOURCES
    assert parse("+".join("x" * 2000)) == parse("2000*x")
    for text, message in [
        (nested(1000), "nest too deeply"),
        ("x" + "^1" * 10_000, "nests too deeply"),
        ("-" * 10_000 + "x", "nests too deeply"),
        ("x".ljust(limits.FORMULA_LENGTH + 1), "the limit is"),
        (wide(limits.RESOURCES + 1), "the limit is"),
    ]:
        with pytest.raises(InputError, match=message):
            parse(text)


def expressions(atoms, powers):
    return st.recursive(
        st.sampled_from(atoms),
        lambda inner: st.one_of(
            st.builds("({}{}{})".format, inner, st.sampled_from("++-*/"), inner),
            st.builds("({})^{}".format, inner, st.sampled_from(powers)),
            st.builds("{}({})".format, st.sampled_from(["-", "-log", "-sqrt"]), inner),
        ),
        max_leaves=6,
    )


PIECES = [*"xy0129.e+-*/^() ,\n\u00b2\u0663", "**", "log(", "sqrt(", "1e308", "1e-320"]
EXTREMES = expressions(
    ["x", "y", "0", "1", "1e39", "1e-99", "1e300", "1e-300"], [0, 2, 3, 4, 100, -100, 1e-9, 1.5]
)


@pytest.mark.slow
@settings(max_examples=700)
@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join) | EXTREMES)
@pytest.mark.filterwarnings("error", "ignore::ResourceWarning")
def test_any_text_is_refused_on_one_line_or_gives_finite_marginal_costs(text):
    try:
        formula = parse(text)
    except InputError as error:
        assert str(error).isprintable()
        return
    costs = Costs([formula], formula.resources)
    for share in 0.0, 1.0, limits.LARGEST_QUANTITY:
        assert np.isfinite(costs.marginal(np.full(costs.uses.shape, share))).all()


@settings(max_examples=500)
@given(expressions(["x", "y", "x", "2", "0.5", "7"], [2, 2, 3, 4, 0.5, 1.5, -1, -2]))
def test_whatever_is_accepted_is_convex_and_agrees_with_python(text):
    try:
        formula = parse(text)
        low, high = (dict.fromkeys(formula.resources, bound) for bound in (0.1, 3.1))
        check_agent(AgentSpec("a", formula, low, high))
    except InputError:
        return
    a, middle, b = (value(text, x, y) for x, y in [(0.2, 2.9), (1.5, 1.6), (2.8, 0.3)])
    assert middle <= (a + b) / 2 + 1e-9 * (abs(a) + abs(b) + 1)
    # Python trips over parts that cancel, as in x/x at 0.
    with suppress(ZeroDivisionError, ValueError):
        assert middle == pytest.approx(as_python(text, 1.5, 1.6), rel=1e-9, abs=1e-9)
