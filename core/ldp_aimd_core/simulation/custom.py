"""Runs a user's own rule or noise on the members' code. `ldp_aimd.simulation` documents both protocols."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats, Ints, Marginal
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.budget import Mechanism
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.price_state import PriceState
from ldp_aimd_core.rate.agent_batch import AgentBatch
from ldp_aimd_core.rate.rules.aimd import AimdDemands
from ldp_aimd_core.simulation.scenario import Scenario
from ldp_aimd_core.simulation.simulator import Simulation
from ldp_aimd_core.simulation.stage import InProcess, NewDemands


def custom_simulation(scenario: Scenario, seed: int | Noise, demands: NewDemands) -> Simulation:
    """Returns a run as under the paper's rule, which has no price, with other demands in its place."""
    if scenario.pool.limits or any(spec.uses for spec in scenario.specs):
        raise InputError("rule: a rule of your own needs a supply or load pool, with no `uses`")
    pool = replace(scenario.pool, params=replace(scenario.pool.params, rule="paper"))
    return Simulation(replace(scenario, pool=pool), stage=InProcess(pool, seed, demands))


class CustomDemands(AimdDemands):
    """Moves each agent's demand with a rule object of its own, which sees only that agent."""

    def __init__(self, batch: AgentBatch, new_rule: Callable[[], Any]) -> None:
        self.demand, self.average = batch.demands.demand, batch.average
        self._batch, self._new_rule = batch, new_rule
        self._rules = [new_rule() for _ in self.demand]

    def keep(self, rows: Ints) -> None:
        super().keep(rows)
        self._rules = [self._rules[row] for row in rows]

    def extend(self, other: Self) -> None:
        super().extend(other)
        self._rules += [self._new_rule() for _ in other.demand]

    def move(
        self,
        bits: Bools,
        price_state: PriceState,
        params: PoolParams,
        low: Floats,
        high: Floats,
        marginal: Marginal,
    ) -> None:
        self.average.add(self.demand, bits)
        moved = [
            _checked("rule: move", rule.move(demand.copy(), bits.copy(), self._reader(row)), len(bits))
            for row, (rule, demand) in enumerate(zip(self._rules, self.demand, strict=True))
        ]
        # `low` and `high` also hold the built-in rules' slew limit, which is no part of a user's rule.
        self.demand = np.asfortranarray(np.clip(moved, self._batch.low, self._batch.high))

    def _reader(self, row: int) -> Callable[..., Floats]:
        """Returns the `marginal` of one agent. It reads, and charges to a budget, only what is asked for."""
        batch = self._batch

        def marginal(shares: Any, wanted: Any = True) -> Floats:
            size, uses = self.demand.shape[1], batch.costs.uses[row]
            wanted = np.broadcast_to(np.asarray(wanted, np.bool_), size)
            # A cost is not evaluated for an agent whose shares are NaN.
            at = np.full(self.demand.shape, np.nan, order="F")
            at[row] = np.clip(
                _checked("rule: marginal", shares, size, "needs"), batch.low[row], batch.high[row]
            )
            if batch.mechanism is not None and batch.surrogate is None:
                cells = np.zeros(at.shape, np.bool_, order="F")
                cells[row] = wanted & uses
                values = batch.marginal(at, cells)[row]
            else:
                with np.errstate(invalid="ignore"):
                    values = batch.marginal(at, None)[row]
            return np.where(wanted, np.where(uses, values, 0.0), np.nan)

        return marginal


class CustomNoise:
    """Lets a user's function add the noise that a mechanism asks for."""

    def __init__(
        self, noise: Callable[[Floats, Floats, Mechanism, np.random.Generator], Any], seed: int
    ) -> None:
        self._noise, self._rng = noise, np.random.default_rng(seed)

    def add(self, values: Floats, scale: float | Floats, mechanism: Mechanism) -> None:
        if len(values):
            noisy = self._noise(values.copy(), np.full(len(values), scale), mechanism, self._rng)
            values[:] = _checked("noise: the function", noisy, len(values))


def _checked(who: str, values: Any, size: int, verb: str = "must return") -> Floats:
    try:
        array = np.asarray(values, dtype=float)
        if array.size == size and array.ndim <= 1 and np.isfinite(array).all():
            return array.reshape(size)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{who} {verb} {size} finite number{'s' * (size > 1)}, not {values!r:.80}")
