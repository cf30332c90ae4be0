"""A run of a supply or load pool: every agent's share, and how far the shares are from the optimum."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.arrays import Floats, total
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.simulation.run import Counts, Result, Run
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_core.simulation.score import Score, Scorer
from ldp_aimd_core.simulation.stage import InProcess, Stage


class Simulation(Run):
    """Between calls of `run` every agent has reported, so the grants are ones that the agents may use."""

    def __init__(self, scenario: Scenario, seed: int | Noise = 0, stage: Stage | None = None) -> None:
        """Without a `stage` the pool runs in this process, with noise from the `seed`."""
        super().__init__(scenario)
        self.stage = stage or InProcess(scenario.pool, seed)
        self.pool = self.stage.pool
        # By resource, the largest fraction of the capacity that was granted at any step.
        self.peak_use = [0.0] * len(scenario.pool.params.resources)
        self._scorer: Scorer | None = None
        self._scored_on: frozenset[int] | None = None
        self.apply(Change(0, join=scenario.agents))

    @property
    def params(self) -> PoolParams:
        return self.pool.params

    @property
    def ticks(self) -> int:
        return self.pool.steps

    def apply(self, change: Change) -> None:
        self._scorer = None
        self.stage.apply(change)

    @property
    def specs(self) -> list[AgentSpec]:
        return [spec for batch in self._batches() for spec in batch.specs.values()]

    @property
    def names(self) -> list[str]:
        """The name of the agent in each row of `grant`."""
        return [name for spec in self.specs for name in spec.names]

    @property
    def grant(self) -> Floats:
        return self._stack(self._grants())

    @property
    def origin(self) -> Floats:
        """A column of each agent's negative minimum, or 0. Its user sees its shares with this added."""
        specs = self.specs
        return np.repeat([spec.origin for spec in specs], [spec.count for spec in specs]).reshape(-1, 1)

    @property
    def demand(self) -> Floats:
        return self._stack([batch.demands.demand for batch in self._batches()])

    @property
    def average(self) -> Floats:
        return self._stack([batch.average.value for batch in self._batches()])

    @property
    def epsilon_spent(self) -> Floats:
        """By agent, or NaN without privacy."""
        spent = (
            c.mechanism.spent() if c.mechanism else np.full(len(c.grant), np.nan) for c in self._batches()
        )
        return np.concatenate([np.zeros(0), *spent])

    @property
    def scorer(self) -> Scorer:
        params = self.pool.params
        if self._scorer is None or self._scored_on != params.on:
            off = np.concatenate([np.zeros(0, np.bool_), *(batch.off for batch in self._batches())])
            self._scorer, self._scored_on = Scorer(self.specs, params, off), params.on
        return self._scorer

    def score(self) -> Score:
        return self.scorer.score(self.grant)

    def finish(self) -> None:
        for batch in self._batches():
            batch.surrogate = None

    def granted(self) -> Iterable[tuple[str, str, float]]:
        resources, rows = self.pool.params.resources, iter((self.grant + self.origin).tolist())
        for spec in self.specs:
            for name in spec.names:
                grants = zip(resources, next(rows), strict=True)
                yield from ((name, key, grant) for key, grant in grants if key in spec.resources)

    def _run_until(self, tick: int) -> None:
        self.stage.advance(tick, self._note_use)

    def _members(self) -> Iterable[RateMember]:
        return self.stage.members()

    def _counts(self) -> Counts:
        return self.stage.counts()

    def _describe(self) -> Result:
        specs, spent, origin, params = self.specs, self.epsilon_spent, self.origin, self.pool.params
        score, best = (self.score(), self.scorer.optimum) if specs else (None, None)
        grant, price, capacity = (
            self.grant,
            self.pool.roster.broadcast.price_state.price,
            np.array(params.capacity),
        )
        shares = {"grant": grant, "optimum": best.shares if best else grant, "average": self.average}
        if price and best:
            # Demands that can't exceed the load never get a 1, so the search climbs for good. Every price
            # from the highest marginal cost upward gives the same shares, and we show the lowest of those.
            price = np.where(self.scorer.saturated, np.minimum(price, best.price), price).tolist()
        # The part of a load that the agents' maximums can't cover.
        left = (capacity - shares["optimum"].sum(axis=0)) * (params.kind == "load")
        shares = {key: each + origin for key, each in shares.items()}
        summary = {
            "capacity": self._by_resource((capacity + origin.sum()).tolist()),
            "peak_use": self._by_resource(self.peak_use),
            "cost_gap": _finite(score.cost_gap) if score else None,
            "misplaced": score.misplaced if score else 0.0,
            "total_cost": _finite(score.cost) if score else 0.0,
            "optimal_cost": _finite(best.cost) if best else 0.0,
            "price": price and self._by_resource(price),
            "optimal_price": best and self._by_resource(best.price.tolist()),
            "switched_off": sum(int(batch.off.sum()) for batch in self._batches()),
            "unserved": self._by_resource(np.where(left > 1e-9 * capacity, left, 0.0).tolist()),
        }

        def agents() -> Iterator[tuple[str, dict[str, Any]]]:
            row = 0
            for spec in specs:
                used = [(column, key) for column, key in enumerate(params.resources) if key in spec.resources]
                for name in spec.names:
                    agent = {
                        kind: {key: each.item(row, j) for j, key in used} for kind, each in shares.items()
                    }
                    yield name, {**agent, "epsilon_spent": _finite(spent.item(row))}
                    row += 1

        totals = {
            resource: {key: float(each[:, column].sum()) for key, each in shares.items()}
            | {"agents": sum(spec.count for spec in specs if resource in spec.resources)}
            for column, resource in enumerate(params.resources)
        }
        return Result(summary, agents, totals)

    def _note_use(self) -> None:
        pairs = zip(total(*self._grants() or [self.grant]), self.pool.params.capacity, strict=True)
        use = (used / capacity if capacity else used and math.inf for used, capacity in pairs)
        self.peak_use = list(map(max, self.peak_use, use))

    def _grants(self) -> list[Floats]:
        return [part for member in self._members() for _, part in member.grants()]

    def _stack(self, parts: list[Floats]) -> Floats:
        return parts[0] if len(parts) == 1 else np.concatenate([np.zeros((0, len(self.peak_use))), *parts])


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
