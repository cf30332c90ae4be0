"""A scenario in one process: the services' own state machines, with one member for all the agents."""

from collections.abc import Iterable

from ldp_aimd_core.privacy.noise import Noise
from ldp_aimd_core.protocol.member import Member
from ldp_aimd_core.protocol.messages import Hello, Profile, Report
from ldp_aimd_core.protocol.root import RootCoordinator
from ldp_aimd_core.simulation.noise import SeededNoise
from ldp_aimd_core.simulation.runner import Runner
from ldp_aimd_core.spec import Change, Scenario


class Simulation(Runner):
    """Nobody is ever late, so leases do not run. Budgets renew as if each step took `step_interval`."""

    def __init__(self, scenario: Scenario, seed: int | Noise = 0) -> None:
        super().__init__(scenario)
        self.pool = RootCoordinator(scenario.pool, now=0.0, fresh=True)
        hello = Hello(scenario.pool.name, "simulator", "simulator", Profile(agents=0))
        self._record, welcome = self.pool.join(hello, now=0.0)
        self.member = Member(welcome, SeededNoise(seed) if isinstance(seed, int) else seed)
        self.member.add(scenario.agents)
        self._report: Report | None = None

    def _advance(self, until: int) -> None:
        pool, member, record = self.pool, self.member, self._record
        report = self._report or member.report(0.0)
        for step in range(pool.steps, until):
            pool.report(record, report, 0.0)
            ((_, answer),) = pool.step(0.0)
            member.answer(answer, 0.0, step * pool.spec.step_interval)
            report = member.report(0.0)
            self._note_use()
        self._report = report

    def _apply(self, change: Change) -> None:
        self._report = None
        self.member.remove(change.leave)
        self.member.add(change.join)
        self.member.update(change.update)
        if change.capacity and (
            cut := self.pool.reconfigure(self.pool.spec.with_capacity(change.capacity), 0.0)
        ):
            self.member.cut(cut.capacity)

    def _members(self) -> Iterable[Member]:
        return (self.member,)
