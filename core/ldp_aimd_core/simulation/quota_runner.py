"""A run of a quota pool: its clock, and what became of every agent's calls."""

import math
from abc import abstractmethod
from array import array
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.quota.pool import QuotaPool
from ldp_aimd_core.simulation.replay import Replay
from ldp_aimd_core.simulation.run import Counts, Result, Run, counts_of
from ldp_aimd_core.simulation.scenario import Calls, Change, Scenario, busy_call
from ldp_aimd_core.simulation.usage import Usage

# A run ends once no waiting call has been served for this many seconds, or for the quota's period if longer.
_STALL = 600.0


class QuotaRunner(Run):
    """An idle pool makes no step, so here a scenario's steps are ticks of `step_interval`."""

    pool: QuotaPool

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._changes.appendleft(Change(0, join=scenario.agents))
        self.replays: dict[str, Replay] = {}  # of every agent that has joined so far
        self.history: list[
            tuple[float, PoolParams]
        ] = []  # the time of each change, and the pool from then on
        self.slots = [limit.in_flight for limit in scenario.pool.limits]
        self.resets = [limit.resets for limit in scenario.pool.limits]
        # By resource, the time of each step whose bit was 1.
        self.ones = [array("d") for _ in scenario.pool.params.resources]
        self._ticks = 0
        self._traced: dict[str, int] = {}  # how many of each agent's calls

    @property
    def params(self) -> PoolParams:
        return self.pool.params

    def _counts(self) -> Counts:
        return counts_of(self.pool.supply.root.roster.broadcast)

    @property
    def ticks(self) -> int:
        return self._ticks

    @property
    def seconds(self) -> float:
        return self.ticks * self.scenario.pool.step_interval

    @property
    def finished(self) -> bool:
        """Whether every change is made, and every logged call is over or has stalled for good."""
        logs = [replay for replay in self.replays.values() if not replay.endless]
        if self._changes or any(replay.next_at < math.inf for replay in logs):
            return False
        stall = max(_STALL, *self.scenario.pool.params.per)
        return not any(log.waiting for log in logs) or all(
            self.seconds > log.active_at + stall for log in logs
        )

    @property
    def idle(self) -> int:
        return 0 if any(replay.waiting for replay in self.replays.values()) else self._to_next_event()

    @property
    def stride(self) -> int:
        """One second, or the whole seconds before the next logged call or change."""
        second = max(round(1 / self.scenario.pool.step_interval), 1)
        return second * max(self._to_next_event() // second, 1)

    def granted(self) -> Iterable[tuple[str, str, float]]:
        """A grant is what was served since this was last called."""
        for name, replay in self.replays.items():
            rows, self._traced[name] = replay.log(self._traced.get(name, 0)), len(replay.durations)
            for column, limit in enumerate(self.scenario.pool.limits):
                yield name, limit.name, math.fsum(rows[:, 2 + column])

    def _run_until(self, tick: int) -> None:
        self._advance(tick * self.scenario.pool.step_interval)
        self._ticks = tick

    def _to_next_event(self) -> int:
        interval = self.scenario.pool.step_interval
        coming = [replay.next_at / interval for replay in self.replays.values() if replay.next_at < math.inf]
        coming += [self._changes[0].step] if self._changes else []
        return max(int(min(coming, default=0)) - self.ticks, 0)

    def apply(self, change: Change) -> None:
        pool = self.scenario.pool
        for spec in change.join:
            call = [
                amount * spec.counts(limit)
                for limit, amount in zip(pool.limits, busy_call(pool), strict=True)
            ]
            for name in spec.names:
                calls = self.scenario.calls.get(name, Calls((), [call], endless=True))
                self.replays[name] = Replay(calls, pool.limits, self.seconds)
        for spec in change.leave:
            for name in spec.names:
                self.replays[name].stop(self.seconds)
        self._apply(change)
        self.history.append((self.seconds, self.pool.params))

    def by_team(self) -> dict[str, list[Replay]]:
        teams = defaultdict(list)
        for name in self.replays.keys() & self.scenario.teams.keys():
            teams[self.scenario.teams[name]].append(name)
        return {
            team: [self.replays[name] for name in sorted(teams[team])] for team in self.scenario.pool.teams
        }

    def period_starts(self, column: int) -> list[float]:
        """Returns the times at which a limit that resets has started again, beginning with 0."""
        clock, starts = self.scenario.clock, [0.0]
        while starts[-1] < self.seconds:
            end = clock.period_end(
                self.resets[column], self.scenario.pool.timezone, clock.time(starts[-1]) + 1e-3
            )
            starts.append(end - clock.time(0.0))
        return starts[:-1] or starts

    @abstractmethod
    def _apply(self, change: Change) -> None:
        """Passes a change to the pool and its members."""

    @abstractmethod
    def _advance(self, until: float) -> None:
        """Plays on until this many seconds after the start."""

    def _describe(self) -> Result:
        params, seconds = self.pool.params, self.seconds or self.pool.spec.step_interval
        spent: dict[str, float] = {}
        for batch in self._batches():
            if batch.mechanism is not None:
                names = (name for spec in batch.specs.values() for name in spec.names)
                spent.update(zip(names, batch.mechanism.spent().tolist(), strict=True))
        agents: dict[str, dict[str, Any]] = {
            name: self._figures([replay], seconds) | {"epsilon_spent": spent.get(name)}
            for name, replay in self.replays.items()
        }
        used = [sum(agent["used"][key] for agent in agents.values()) for key in params.resources]
        summary: dict[str, Any] = {
            "seconds": seconds,
            "capacity": self._by_resource(params.capacity),
            "in_use": self._by_resource(each / (self._available(j) or 1.0) for j, each in enumerate(used)),
            "logs": list(self.scenario.logs),
        }
        if any(self.slots):
            summary["peak_in_flight"] = self._figures(list(self.replays.values()), seconds)["peak_in_flight"]
        if self.scenario.pool.teams:
            summary["teams"] = {team: self._figures(own, seconds) for team, own in self.by_team().items()}
        return Result(summary, lambda: iter(agents.items()))

    def _figures(self, replays: list[Replay], seconds: float) -> dict[str, Any]:
        """A slot's use is in slot-seconds. A grant is the mean use, in the unit of the capacity."""
        params, usage, used, grant = self.pool.params, Usage(replays, len(self.slots)), [], []
        for column, per in enumerate(params.per):
            if self.slots[column]:
                used.append(usage.held_by(np.array([seconds]), column).item())
            else:
                used.append(math.fsum(usage.amounts[:, column]))
            periods = len(self.period_starts(column)) if self.resets[column] else 0
            grant.append(used[-1] / periods if periods else used[-1] * (per or 1.0) / seconds)
        figures = usage.counts() | {"used": self._by_resource(used), "grant": self._by_resource(grant)}
        if peaks := {key: usage.most_held(j) for j, key in enumerate(params.resources) if self.slots[j]}:
            figures["peak_in_flight"] = peaks
        return figures

    def _available(self, column: int) -> float:
        """Returns the most of a resource that the run could have used."""
        if self.resets[column]:
            ends = [*self.period_starts(column)[1:], math.inf]
            return sum(
                next(p for since, p in reversed(self.history) if since < end).capacity[column] for end in ends
            )
        spans = np.diff([*(since for since, _ in self.history), self.seconds])
        if self.slots[column]:
            return float(spans @ [params.capacity[column] for _, params in self.history])
        refill = float(spans @ [params.capacity[column] / params.per[column] for _, params in self.history])
        return self.scenario.pool.limits[column].burst + refill
