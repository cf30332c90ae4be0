"""Where the pool and the members of a supply or a load run: in this process, or over gRPC for a demo."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Protocol

from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.events import Joined, Reconfigured, Reported, Tick
from ldp_aimd_core.protocol.messages import Answer, Cut, Hello, Profile, Report
from ldp_aimd_core.rate.agent_batch import AgentBatch
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.rate.root import RateRoot
from ldp_aimd_core.rate.rules.aimd import AimdDemands
from ldp_aimd_core.simulation.noise import noise_from
from ldp_aimd_core.simulation.run import Counts, counts_of
from ldp_aimd_core.simulation.scenario import Change

NewDemands = Callable[[AgentBatch], AimdDemands]


class Stage(Protocol):
    """A pool that steps only when it is told to, and the members that stand for a scenario's agents."""

    pool: RateRoot

    def apply(self, change: Change) -> None: ...

    def advance(self, until: int, stepped: Callable[[], None]) -> None:
        """Steps the pool until it has made this many steps, and calls `stepped` after each."""

    def members(self) -> Iterable[RateMember]: ...

    def counts(self) -> Counts: ...


class InProcess:
    """The services' own state machines, with one member for all the agents. Nobody is ever late."""

    def __init__(self, spec: PoolSpec, seed: int | Noise, demands: NewDemands | None = None) -> None:
        """`demands` takes the place of the paper's rule."""
        self._demands = demands
        lease = max(spec.params.lease, 4 * (spec.step_interval + spec.step_deadline))
        self.pool = RateRoot(replace(spec, params=replace(spec.params, lease=lease)), now=0.0, fresh=True)
        hello = Hello(spec.name, "simulator", "simulator", Profile(agents=0))
        self.record, welcome = self.pool.handle(Joined(hello), now=0.0).welcomed
        self.member = RateMember(welcome, noise_from(seed))
        self._report: Report | None = None

    def advance(self, until: int, stepped: Callable[[], None]) -> None:
        pool, member, record, interval = self.pool, self.member, self.record, self.pool.spec.step_interval
        for batch in member.batches.values():
            if self._demands and type(batch.demands) is AimdDemands:
                batch.demands = self._demands(batch)
        report = self._report or member.report(pool.steps * interval)
        for step in range(pool.steps, until):
            now = (step + 1) * interval
            pool.handle(Reported(record, report), step * interval)
            *cuts, (_, answer) = pool.handle(Tick(force=True), now).send
            for _, cut in cuts:  # to make room for an agent that has been pinned
                assert isinstance(cut, Cut)
                member.cut(cut)
            assert isinstance(answer, Answer)
            member.answer(answer, now, step * interval)
            report = member.report(now)
            stepped()
        self._report = report

    def apply(self, change: Change) -> None:
        self._report = None
        self.member.remove(change.leave)
        self.member.add(change.join)
        self.member.update(change.update)
        if change.capacity:
            spec = self.pool.spec.with_capacity(change.capacity)
            for _, cut in self.pool.handle(Reconfigured(spec), self.pool.steps * spec.step_interval).send:
                assert isinstance(cut, Cut)
                self.member.cut(cut)

    def members(self) -> Iterable[RateMember]:
        return (self.member,)

    def counts(self) -> Counts:
        return counts_of(self.pool.roster.broadcast)
