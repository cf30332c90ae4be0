"""Random pools of private agents, and the splits that need no secret to hold them against."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import family
from ldp_aimd_core.agents.rows import bounds
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.model.params import Kind, PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_core.simulation.simulator import Simulation

Uniform = Callable[[float, float], float]
# A cost, and the least and the most of x.
Drawn = tuple[str, float, float]


def _wanting(power: int, least: float, most: float) -> Callable[[Uniform], Drawn]:
    def draw(u: Uniform) -> Drawn:
        want = u(least, most)
        return f"{u(25, 60) * (power - 1) / power / want ** (power - 1)} * ({want} - x)^{power}", 0, want

    return draw


# Each resource has a capacity of 6. Marginal costs at the optimum are about 20.
SHAPES: dict[str, tuple[Kind, float, Callable[[Uniform], Drawn]]] = {
    "load, a x + b x^2": ("load", 2.5, lambda u: (f"{u(0, 14)}*x + {u(2, 10)}*x^2", 0, 6)),
    "load, a x + b x^p, p from 1.4 to 4.5": (
        "load",
        2.5,
        lambda u: (f"{u(0, 8)}*x + {u(2, 10)}*x^{u(1.4, 4.5)}", 0, 6),
    ),
    "load, generators: large a, small b, bounds": (
        "load",
        0.4,
        lambda u: (f"{u(17, 21)}*x + {u(0.35, 1.5)}*x^2", u(0.1, 0.5), u(1.2, 2.5)),
    ),
    "load, coupled: a x^2 + b y^2 + c (x + y)^2": (
        "load",
        1.8,
        lambda u: (f"{u(1, 8)}*x^2 + {u(1, 8)}*y^2 + {u(0.5, 4)}*(x + y)^2", 0, 6),
    ),
    "supply, a (want - x)^2": ("supply", 2.5, _wanting(2, 0.5, 3.5)),
    "supply, a (want - x)^4": ("supply", 2.5, _wanting(4, 1, 5)),
    "supply, -a log x": ("supply", 2.5, lambda u: (f"-{u(6, 40)}*log(x)", 0, 6)),
    "supply to spare, a (want - x)^2": ("supply", 2.5, _wanting(2, 0.2, 1.2)),
}
# Families that bend in ways that no shape of the fit has.
AWKWARD: dict[str, tuple[Kind, float, Callable[[Uniform], Drawn]]] = {
    "supply, -a sqrt(x)": ("supply", 2.5, lambda u: (f"-{u(25, 55)}*x^0.5", 0, 6)),
    "supply, a / (x + b)": ("supply", 2.5, lambda u: (f"{u(10, 90)}*(x + {u(0.1, 0.8)})^-1", 0, 6)),
    "supply, two tiers": (
        "supply",
        2.5,
        lambda u: (f"{u(15, 40)}*max({u(0.1, 1.6)} - x, 0) - {u(4, 16)}*log(x + 0.5)", 0, 6),
    ),
    "load, a barrier: -a log(b - x)": (
        "load",
        2.5,
        lambda u: (f"-{u(10, 40)}*log({u(1.9, 3.2)} - x)", 0, 1.8),
    ),
    "load, a x^6": ("load", 2.5, lambda u: (f"{round(3 * u(0.4, 1.6) ** -5, 3)}*x^6", 0, 6)),
}
# Families that no constant of the fit was chosen on.
HELD_OUT: dict[str, tuple[Kind, float, Callable[[Uniform], Drawn]]] = {
    "load, a (x - b)^2": ("load", 2.5, lambda u: (f"{u(8, 30)}*(x - {u(0.1, 0.9)})^2", 0, 6)),
    "load, a x^1.3": ("load", 1.0, lambda u: (f"{u(13, 18)}*x^1.3", 0, 6)),
    "supply, a / x": ("supply", 2.5, lambda u: (f"{u(4, 45)}*x^-1", 0.05, 6)),
    "supply, a (want - x)^2, no max": ("supply", 2.5, lambda u: (f"{u(5, 20)}*({u(1, 3)} - x)^2", 0, 6)),
}
# Families that couple resources tightly, or bend sharply.
HARD: dict[str, tuple[Kind, float, Callable[[Uniform], Drawn]]] = {
    "load, nearly all in (x + y)^2": (
        "load",
        2.5,
        lambda u: (f"{u(2, 6)}*(x + y)^2 + {u(0.2, 0.8)}*x^2 + {u(0.2, 0.8)}*y^2", 0, 6),
    ),
    "load, (x + b y)^4": (
        "load",
        2.5,
        lambda u: (f"{u(0.2, 2)}*(x + {u(0.5, 2)}*y)^4 + {u(1, 8)}*x^2 + {u(1, 8)}*y^2", 0, 6),
    ),
    "load, (x + b y)^6": (
        "load",
        2.5,
        lambda u: (f"{u(0.02, 0.2)}*(x + {u(0.5, 2)}*y)^6 + {u(1, 8)}*x^2 + {u(1, 8)}*y^2", 0, 6),
    ),
    "load, (x - b y)^4": (
        "load",
        2.5,
        lambda u: (f"{u(1, 8)}*(x - {u(0.5, 2)}*y)^4 + {u(2, 10)}*x^2 + {u(2, 10)}*y^2", 0, 6),
    ),
    "load, three coupled resources": (
        "load",
        2.5,
        lambda u: (f"{u(1, 3)}*(x + y + z)^2 + {u(1, 4)}*x^2 + {u(1, 4)}*y^4 + {u(1, 4)}*z^2", 0, 6),
    ),
    "supply, -a log(x + b y)": (
        "supply",
        2.5,
        lambda u: (f"-{u(10, 40)}*log(x + {u(0.5, 2)}*y) - {u(2, 8)}*log(x) - {u(2, 8)}*log(y)", 0, 6),
    ),
    "supply, -a log x, 300 to 1": ("supply", 2.5, lambda u: (f"-{10 ** u(0, 2.5):.2f}*log(x)", 0, 60)),
    "load, a x + (x / b)^12": ("load", 2.5, lambda u: (f"{u(5, 20)}*x + (x/{u(0.5, 2)})^12", 0, 6)),
}
# No factor can hide these.
CHANGING_SIGN = "load, a (x - b)^2", "supply, a (want - x)^2, no max", "load, (x - b y)^4"
FAMILIES = SHAPES | AWKWARD | HELD_OUT | HARD


def lifetime(epsilon: float, scale: float = 1.0, **settings: Any) -> Budget:
    sensitivity = {name: value * scale for name, value in family.SENSITIVITY.items()}
    return Budget(**{"epsilon": epsilon, "delta": 1e-5, "sensitivity": sensitivity, **settings})


def per_event(scale: float = 1.0) -> Budget:
    """The paper's noise, times `scale`."""
    return lifetime(0.2, scale, delta=0.01, scope="event")


def paper_family(seed: int, privacy: Budget | None, scale: float = 1.0, aimd: bool = False) -> Scenario:
    params = PoolParams("load", "adaptive", family.RESOURCES, family.CAPACITY)
    if aimd:
        params = replace(params, rule="paper", constants=family.CONSTANTS)
    costs = family.draw(seed, scale=scale)
    agents = (AgentSpec(f"a{i}", parse(cost), privacy=privacy) for i, cost in enumerate(costs))
    return Scenario(PoolSpec("family", params), tuple(agents))


def shaped(seed: int, shape: str, epsilon: float, count: int = 6, factor: float | None = None) -> Scenario:
    kind, sensitivity, draw = FAMILIES[shape]
    random = np.random.default_rng(seed)
    hidden = {"factor": factor} if factor else {"delta": 1e-5, "sensitivity": sensitivity}
    drawn = [draw(lambda low, high: round(random.uniform(low, high), 3)) for _ in range(count)]
    agents = tuple(
        AgentSpec(f"a{i}", parse(cost), {"x": low}, {"x": high}, Budget(epsilon=epsilon, **hidden))
        for i, (cost, low, high) in enumerate(drawn)
    )
    resources = agents[0].cost.resources
    params = PoolParams(kind, "adaptive", resources, (float(count),) * len(resources))
    return Scenario(PoolSpec("shaped", params), agents)


def changing(seed: int, epsilon: float, count: int = 6, factor: float | None = None) -> Scenario:
    """Every agent has a new want every 50 steps, 40 times over, and no max that would give it away."""
    shape = "supply, -a log x" if factor else "supply, a (want - x)^2"
    first, *later = (
        tuple(
            replace(spec, max={}) for spec in shaped(1000 * seed + turn, shape, epsilon, count, factor).agents
        )
        for turn in range(41)
    )
    changes = tuple(Change(50 * turn, update=agents) for turn, agents in enumerate(later, 1))
    return replace(shaped(seed, shape, epsilon, count), agents=first, changes=changes)


def weighted(seed: int, epsilon: float, capacity: float = 1.0, count: int = 30) -> Scenario:
    weights = np.random.default_rng(seed).uniform(1, 10, count).tolist()
    budget = Budget(epsilon=epsilon, factor=1.25)
    agents = (AgentSpec(f"a{i}", Weight(weight, ("x",)), privacy=budget) for i, weight in enumerate(weights))
    return Scenario(PoolSpec("weights", PoolParams("supply", "adaptive", ("x",), (capacity,))), tuple(agents))


def simulate(scenario: Scenario, seed: int, steps: int) -> Simulation:
    simulation = Simulation(scenario, seed)
    simulation.run(steps)
    return simulation


def proportional_split(specs: Sequence[AgentSpec], params: PoolParams) -> Floats:
    """The same fraction of the way from its min to its max for all. Bounds are not hidden, so it is free."""
    low, high = bounds(specs, params.resources)
    room = np.minimum(high, params.capacity) - low
    return np.asfortranarray(
        low + room * np.minimum((params.capacity - low.sum(axis=0)) / room.sum(axis=0), 1)
    )


def equal_split(specs: Sequence[AgentSpec], params: PoolParams) -> Floats:
    """The same share for all, as far as the bounds allow."""
    low, high = bounds(specs, params.resources)
    capacity = np.array(params.capacity)
    under, over = np.zeros_like(capacity), capacity
    for _ in range(50):
        level = (under + over) / 2
        fits = np.clip(level, low, high).sum(axis=0) <= capacity
        under, over = np.where(fits, level, under), np.where(fits, over, level)
    return np.asfortranarray(np.clip(under, low, high))
