"""What every run of a scenario has, whatever the kind of pool and whether it is simulated or live."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ldp_aimd_core.agents.warnings import dominated_by_noise
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.protocol.broadcast import Broadcast
from ldp_aimd_core.rate.agent_batch import AgentBatch
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.simulation.scenario import Change, Scenario

Counts = tuple[int, int, Sequence[int]]  # the steps, the broadcast bits, and each resource's capacity events


def counts_of(broadcast: Broadcast) -> Counts:
    return broadcast.steps, broadcast.broadcast_bits, broadcast.events


@dataclass(frozen=True, slots=True)
class Result:
    """How a run ended. It is a copy, so it stays valid after a live run has stopped."""

    summary: dict[str, Any]
    # Yields each agent's name and figures. They are built on demand, because there may be a million agents.
    agents: Callable[[], Iterator[tuple[str, dict[str, Any]]]]
    # In a rate pool, by resource: the number of agents that use it, and the sum of each kind of share.
    totals: dict[str, dict[str, float]] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        return self.summary | {"agents": dict(self.agents())}


class Run(ABC):
    """Plays a scenario's changes in order, and lets the pool work between them."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._changes = deque(scenario.changes)

    @property
    @abstractmethod
    def params(self) -> PoolParams:
        """The pool's, as they are now."""

    @property
    @abstractmethod
    def ticks(self) -> int:
        """How many of the scenario's steps have passed."""

    def run(self, ticks: int) -> None:
        end = self.ticks + ticks
        while self.ticks < end:
            while self._changes and self._changes[0].step <= self.ticks:
                self.apply(self._changes.popleft())
            self._run_until(min(end, self._changes[0].step) if self._changes else end)

    def result(self) -> Result:
        steps, bits, events = self._counts()
        own = self._describe()
        counts = {"steps": steps, "broadcast_bits": bits, "capacity_events": self._by_resource(events)}
        return Result(counts | own.summary, own.agents, own.totals)

    def finish(self) -> None:  # noqa: B027
        """Frees what only further steps would need, to make room for solving the optimum."""

    @property
    def privacy_warnings(self) -> list[str]:
        """The warnings for private agents that are dominated by noise, or that could not read a new cost."""
        noisy = [name for batch in self._batches() for name in batch.noisy()]
        unread = [each for batch in self._batches() for each in batch.unread_warnings("{:,.0f} s".format)]
        return [dominated_by_noise(noisy), *unread] if noisy else unread

    @property
    def warnings(self) -> list[str]:
        """The warnings about how the run has ended."""
        params, (steps, _, events) = self.scenario.pool.params, self._counts()
        unreached = [name for name, count in zip(params.resources, events, strict=True) if not count]
        if params.rule != "paper" or not unreached:
            return self.privacy_warnings
        return [
            *self.privacy_warnings,
            f"in {steps:,} steps the demands for {', '.join(unreached)} never reached the capacity, so the "
            "averages are still at their start. Run for more steps, or let the demands rise faster",
        ]

    @abstractmethod
    def apply(self, change: Change) -> None:
        """Makes a change now, whatever its `step`."""

    @property
    def finished(self) -> bool:
        """Whether a scenario that has no set length is over."""
        return True

    @property
    def idle(self) -> int:
        """How many of the next ticks have nothing to do, and so take no time to run."""
        return 0

    @property
    def stride(self) -> int:
        """How many ticks such a scenario runs before `finished` is asked again."""
        return 1

    @abstractmethod
    def granted(self) -> Iterable[tuple[str, str, float]]:
        """Yields the agent, resource and amount of each grant of the last step."""

    @abstractmethod
    def _run_until(self, tick: int) -> None:
        """Runs up to this tick. No change is due before it."""

    @abstractmethod
    def _describe(self) -> Result:
        """Returns the parts of the result that depend on the kind of pool."""

    @abstractmethod
    def _members(self) -> Iterable[RateMember]: ...

    @abstractmethod
    def _counts(self) -> Counts: ...

    def _batches(self) -> list[AgentBatch]:
        return [batch for member in self._members() for batch in member.batches.values()]

    def _by_resource(self, values: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(self.params.resources, values, strict=True))
