"""Forecasts what a privacy budget costs an agent, by running it in a pool of agents like itself."""

from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.costs.formula import Formula
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.simulation.scenario import Scenario
from ldp_aimd_core.simulation.simulator import Simulation

# The pool's agents are these many times as large as the one in question: the largest is 4.6 times the least.
_SIZES = np.exp([NormalDist(0, 0.5).inv_cdf((place + 0.5) / 8) for place in range(8)]).tolist()
_LEANING = 1.08  # with several resources, each leans toward some of them and away from others by this factor
_READINGS, _STEPS = 64, 200  # for each size, enough to average the noise to about 5% of itself


def allocation_error(spec: AgentSpec) -> float:
    """Return the pool's allocation error, where each agent's best share is halfway between its bounds.

    With tiers the error depends on how near a step that share is, so the worst of several places counts.
    """
    has_tiers = Costs([spec.cost], spec.resources).piecewise_linear.all()
    return max(_error_at(spec, part) for part in ((0.15, 0.3, 0.5, 0.7, 0.85) if has_tiers else (0.5,)))


def _error_at(spec: AgentSpec, part: float) -> float:
    names = spec.resources
    middle = [(1 - part) * spec.min.get(name, 0.0) + part * spec.max.get(name, 2.0) for name in names]
    falls = (Costs([spec.cost], names).marginal(np.array([middle])) < 0).all()
    count = max(_READINGS // len(names), 1)
    agents = []
    for number, size in enumerate(_SIZES):
        leans = {
            name: _LEANING ** ((-1) ** (number + place) * (len(names) > 1))
            for place, name in enumerate(names)
        }
        agents.append(replace(_enlarged(spec, size, leans), name=str(number), count=count))
    capacity = tuple(share * count * sum(_SIZES) for share in middle)
    params = PoolParams("supply" if falls else "load", "adaptive", names, capacity)
    run = Simulation(Scenario(PoolSpec("forecast", params), tuple(agents)))
    run.run(_STEPS)
    return run.score().misplaced


def _enlarged(spec: AgentSpec, size: float, leans: Mapping[str, float]) -> AgentSpec:
    """Return an agent that takes `size` times as much at any price, with each resource stretched further."""

    def times(amounts: Mapping[str, float]) -> dict[str, float]:
        return {name: size * leans[name] * amount for name, amount in amounts.items()}

    if isinstance(cost := spec.cost, Weight):
        return replace(spec, cost=replace(cost, value=size * cost.value))
    assert isinstance(cost, Formula)
    terms = tuple(
        term._replace(
            scale=size * term.scale, weights=tuple((name, w / size / leans[name]) for name, w in term.weights)
        )
        for term in cost.terms
    )
    linear = tuple((name, w / leans[name]) for name, w in cost.linear)
    return replace(
        spec, cost=replace(cost, linear=linear, terms=terms), min=times(spec.min), max=times(spec.max)
    )
