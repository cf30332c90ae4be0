"""The paper's experiment: six agents, two resources, and the noise that its figures use."""

from functools import cache

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.model.params import PoolParams, RuleName
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.privacy.accounting import ratio_of
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.simulation.scenario import Scenario
from ldp_aimd_core.simulation.score import Scorer
from ldp_aimd_core.simulation.simulator import Simulation

RESOURCES = ("r1", "r2")
CAPACITY = (5.0, 6.0)
L2_SENSITIVITY = {"r1": 1.32, "r2": 2.53}
L1_SENSITIVITY = {"r1": 5.9, "r2": 6.34}
_CONSTANTS = (0.01, 0.0125, 0.7, 0.6, 0.001, 0.001)

_MIXED = "{a}/2*r1^2 + {b}/4*r1^4 + {b}/2*r2^2 + {a}/4*r2^4"
_SQUARES = "{b}/2*r1^2 + {b}/4*r2^2"
_FOURTHS = "{b}/2*r1^4 + {b}/3*r2^4"
# The paper draws its coefficients at random and does not list them. This is one draw.
COSTS = {
    "a1": parse(_MIXED.format(a=27, b=16)),
    "a2": parse(_MIXED.format(a=23, b=15)),
    "a3": parse(_SQUARES.format(b=18)),
    "a4": parse(_SQUARES.format(b=32)),
    "a5": parse(_FOURTHS.format(b=28)),
    "a6": parse(_FOURTHS.format(b=34)),
}

LAPLACE = Budget(scope="event", mechanism="laplace", epsilon=0.1, sensitivity=L1_SENSITIVITY)


def gaussian(epsilon: float = 0.2, delta: float = 0.01) -> Budget:
    return Budget(scope="event", epsilon=epsilon, delta=delta, sensitivity=L2_SENSITIVITY)


def with_sigmas(sigmas: tuple[float, float]) -> Budget:
    """Returns a budget that adds noise of these sigmas, for the figures where the paper names only those."""
    usual = gaussian()
    ratio = ratio_of(usual, len(RESOURCES))
    sensitivity = {name: sigma * ratio for name, sigma in zip(RESOURCES, sigmas, strict=True)}
    return Budget(scope="event", epsilon=usual.epsilon, delta=usual.delta, sensitivity=sensitivity)


def scenario(privacy: Budget | None, rule: RuleName = "paper") -> Scenario:
    params = PoolParams("load", rule, RESOURCES, CAPACITY, _CONSTANTS if rule == "paper" else ())
    agents = tuple(AgentSpec(name, cost, privacy=privacy) for name, cost in COSTS.items())
    return Scenario(PoolSpec("paper", params), agents)


def simulation(privacy: Budget | None, seed: int, rule: RuleName = "paper") -> Simulation:
    return Simulation(scenario(privacy, rule), seed)


@cache
def exact() -> Scorer:
    """Returns the true costs and their optimum, which are the same in every run."""
    return simulation(None, 0).scorer
