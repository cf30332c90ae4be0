import math
import re

import numpy as np
import pytest

from ldp_aimd_core.agents.checks import check_agent, check_in_pool, check_name
from ldp_aimd_core.agents.describe import new_spec
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Gradient
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.budget import Budget


def check(cost, **fields):
    spec = new_spec("a", cost=cost, **fields)
    check_in_pool(spec, PoolParams("supply", "adaptive", ("x", "y"), (100.0, 100.0)))


@pytest.mark.parametrize(
    ("cost", "bad", "good", "message"),
    [
        (
            "(10 - x)^3",
            {},
            {"max": {"x": 10}},
            "(10 - x)^3 is not convex once 10 - x falls below 0; set a max",
        ),
        (
            "(x - 2)^1.5",
            {"min": {"x": 1}},
            {"min": {"x": 2}},
            "not defined once x - 2 falls below 0; set a min",
        ),
        ("-log(x - y)", {"max": {"y": 1}}, {"min": {"x": 1}, "max": {"y": 1}}, "a min for x or a max for y"),
        ("(0.3 - 3*x)^2.5", {"max": {"x": 0.11}}, {"max": {"x": 0.1}}, "not defined"),
        ("1/(5 - x)", {"max": {"x": 6}}, {"max": {"x": 5}}, "infinite or not convex"),
        ("-log(x)", {"max": {"x": 0}}, {}, "infinite at every share"),
        (
            "x",
            {"min": {"x": 2}, "max": {"x": 1}},
            {"min": {"x": 1}, "max": {"x": 1}},
            "min.x: 2 is above the max",
        ),
        ("x", {"min": {"x": math.inf}}, {"max": {"x": math.inf}}, "min.x: must be a number from 0"),
        ("x", {"max": {"x": math.nan}}, {"max": {"x": np.float32(1)}}, "max.x: must be a number from 0"),
        ("x", {"min": {"x": -1}}, {"min": {"x": np.int64(0)}}, "not -1"),
        ("x", {"max": {"x": 10**5000}}, {"max": {"x": 10**18}}, "not a number of over 60 digits"),
        ("x", {"max": {"x": True}}, {"max": {"x": 1}}, "max.x: must be a number, not true"),
        ("x", {"max": 5}, {"max": {"x": 5}}, "max: must give a number for each resource"),
        ("x", {"max": {"y": 1}}, {}, 'max: the cost does not name "y"'),
    ],
)
def test_bounds_must_be_numbers_over_which_the_cost_is_convex(cost, bad, good, message):
    check(cost, **good)
    with pytest.raises(InputError, match=re.escape(message)):
        check(cost, **bad)


def test_a_cost_names_only_the_pools_resources():
    with pytest.raises(InputError, match=re.escape('the pool has no resource "X" (did you mean "x"?)')):
        check("X^2")


def test_a_budget_covers_the_costs_resources():
    with pytest.raises(InputError, match='"y"'):
        check("x + y", privacy=Budget(epsilon=1, delta=1e-5, sensitivity={"x": 1}))


@pytest.mark.parametrize("resources", [(), ("x", "x"), ("two words",)])
def test_a_function_must_list_valid_resources_once(resources):
    with pytest.raises(InputError, match="cost: "):
        check_agent(AgentSpec("a", Gradient(dict, resources)))


@pytest.mark.parametrize(
    ("what", "good", "bad"),
    [
        ("pool", "llm-eu.2", "<script>"),
        ("pool", "llm", "llm\n"),
        ("identity", "team_a", "team*"),
        ("resource", "gpu_hours", "gpu-hours"),
        ("resource", "logs", "log"),
        ("agent", "<b>Zürich Süd</b>", "two\nlines"),
        ("agent", "a\u200cb", "a\u202eb"),
        ("agent", "a b", " a"),
        ("agent", "1", 1),
        ("agent", "a", ""),
        ("agent", "a" * limits.NAME_LENGTH, "a" * (limits.NAME_LENGTH + 1)),
    ],
)
def test_a_bad_name_is_refused_on_one_line(what, good, bad):
    check_name(what, good)
    with pytest.raises(InputError, match=f"{what} name") as caught:
        check_name(what, bad)
    assert str(caught.value).isprintable()
