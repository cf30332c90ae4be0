"""Run a scenario from Python, on the code that the services run, and get arrays.

This module needs the full `ldp-aimd` distribution, because the services hold the readers of scenario files.
It is the one part of this package that imports them, and nothing else in the package imports it.
"""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from importlib.util import find_spec
from numbers import Integral
from typing import Any, Literal, Protocol, SupportsIndex

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ldp_aimd_core.model import limits
from ldp_aimd_core.model.errors import Error, InputError
from ldp_aimd_core.simulation import trajectory
from ldp_aimd_core.simulation.custom import CustomDemands, CustomNoise, custom_simulation
from ldp_aimd_core.simulation.quota_simulator import QuotaSimulation
from ldp_aimd_core.simulation.run import Run
from ldp_aimd_core.simulation.simulator import Simulation

__all__ = ["Noise", "Result", "Rule", "simulate"]


class Rule(Protocol):
    """One agent's way of moving its demand, in place of the pool's rule.

    Pass the class to `simulate`, which makes one object for each agent when it joins. An object can therefore
    keep its own state. The agent's first demand is its minimum.
    """

    def move(
        self,
        demand: NDArray[np.float64],
        bits: NDArray[np.bool_],
        marginal: Callable[..., NDArray[np.float64]],
    ) -> ArrayLike:
        """Return the next demand, which is then clipped to the agent's bounds and to the capacity.

        It is called once a step. Each array has one entry for each of the pool's resources, and is a copy.

        Args:
            demand: What the agent has just reported.
            bits: The aggregator's answer. A bit is true if the demands add up to the capacity or more.
            marginal: `marginal(shares)` returns the derivatives of the agent's cost at `shares`, after
                clipping those to its bounds. `marginal(shares, wanted)` reads only the resources where
                `wanted` is true, and gives NaN for the others. A resource that the cost does not name gives
                0. Without privacy the values are exact. Under `scope = "event"` each value has fresh noise,
                and is charged to `epsilon_spent`. Under a lifetime budget the values come from the agent's
                estimate of its cost, and reading them spends nothing more.
        """


class Noise(Protocol):
    """A function that adds noise in place of the Gaussian or Laplace noise of the agents' budgets.

    We can't account for such noise, so a run that uses it reports no `epsilon_spent`.
    """

    def __call__(
        self,
        values: NDArray[np.float64],
        scale: NDArray[np.float64],
        mechanism: Literal["gaussian", "laplace"],
        rng: np.random.Generator,
        /,
    ) -> ArrayLike:
        """Return the values with noise added.

        Args:
            values: A copy of the true values that some agents are about to release, as one vector. They are
                marginal costs, or their logarithms under a `factor`.
            scale: For each value, the size of noise that the budget calls for: the standard deviation of
                Gaussian noise, or the scale of Laplace noise.
            mechanism: Which of those two the budget would have used.
            rng: A generator that is seeded with the run's `seed`.
        """


class Result:
    """What `simulate` returns. Row k of each array is the state after step k + 1.

    Attributes:
        agents: The names of all the scenario's agents, in the order in which they join.
        resources: The names of the pool's resources.
    """

    def __init__(self, run: Run, steps: int | None, accounted: bool) -> None:
        self.agents: list[str] = run.scenario.names
        self.resources: list[str] = list(run.scenario.pool.params.resources)
        self._run, self._accounted, self._build = run, accounted, trajectory.record(run, steps)

    @cached_property
    def _arrays(self) -> trajectory.Trajectory:
        return self._build()

    @property
    def grants(self) -> NDArray[np.float64]:
        """What each agent may use, as steps x agents x resources. It is 0 while an agent is absent.

        In a quota pool a step is one `step_interval`, and a grant is what the calls served in it took.
        """
        return self._arrays.grants

    @property
    def averages(self) -> NDArray[np.float64]:
        """The paper's average of each agent's demands at the 1 bits so far, shaped like `grants`.

        In a quota pool it is the mean of the grants so far.
        """
        return self._arrays.averages

    @property
    def bits(self) -> NDArray[np.bool_]:
        """The aggregator's answers, as steps x resources. A true bit says that the demands did not fit."""
        return self._arrays.bits

    def to_dict(self) -> dict[str, Any]:
        """Return what `ldp-aimd simulate --json` prints: the last grants, the optimum, and the scores.

        A cost function gives only derivatives, so with one the costs and the cost gap are None.
        """
        result = self._run.result().to_dict()
        if not self._accounted:
            for agent in result["agents"].values():
                agent["epsilon_spent"] = None
        return result

    def __repr__(self) -> str:
        return f"<Result: {self._run.ticks:,} steps, {len(self.agents):,} agents, resources {self.resources}>"


def simulate(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    steps: SupportsIndex | None = None,
    seed: SupportsIndex = 0,
    *,
    rule: Callable[[], Rule] | None = None,
    noise: Noise | None = None,
) -> Result:
    """Run a scenario in this process, with seeded noise. It touches no ledger and no network.

    Args:
        scenario: The path of a scenario file, or a dict with the same keys. In a dict, a `cost` may also be
            a function from {resource: share} to {resource: marginal cost}, and `privacy` may be a `Budget`.
        steps: The length of the run. The default is the scenario's `steps`, or until its logged calls are
            over, or else 2,000 steps past its last change.
        seed: The same seed gives the same noise.
        rule: A class with the `Rule` protocol, which all agents of a supply or load pool then follow.
        noise: A function with the `Noise` protocol, which all agents that have a budget then use.

    Raises:
        InputError: The scenario or an argument is not valid.
        CostError: A cost function raised, or returned something other than finite numbers.
    """
    if find_spec("ldp_aimd_services") is None:
        raise Error("simulate needs the full distribution; install ldp-aimd in place of ldp-aimd-client")
    from ldp_aimd_services.config.python import scenario_from

    seed = _whole("seed", seed, 0, 2**128)
    length = None if steps is None else _whole("steps", steps, 1, limits.STEPS)
    played = scenario_from(scenario)
    if rule is not None and not _makes_rules(rule):
        raise InputError("rule: must be a class with a method move and no arguments; pass the class itself")
    if noise is not None and not callable(noise):
        raise InputError("noise: must be a function of values, scale, mechanism and rng")
    if noise is not None and not any(spec.privacy for spec in played.specs):
        raise InputError("noise: no agent has a privacy budget, so it would never be used; give them one")
    source = seed if noise is None else CustomNoise(noise, seed)
    run: Run
    if rule is not None:
        run = custom_simulation(played, source, partial(CustomDemands, new_rule=rule))
    else:
        run = (QuotaSimulation if played.pool.limits else Simulation)(played, source)
    result = Result(run, length or played.length, accounted=noise is None)
    for warning in run.warnings:
        warnings.warn(warning, stacklevel=2)
    return result


def _makes_rules(rule: Callable[[], object]) -> bool:
    try:
        inspect.signature(rule).bind()
    except (TypeError, ValueError):
        return False
    return hasattr(rule if isinstance(rule, type) else rule(), "move")


def _whole(key: str, value: SupportsIndex, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{key}: must be a whole number from {least} to {most:.0e}, not {value!r:.40}")
    return int(value)
