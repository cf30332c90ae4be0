"""A scenario in one process: the services' own state machines, with one member for all the agents."""

from collections import deque
from dataclasses import replace

import numpy as np

from ldp_aimd_core.arrays import Floats, total
from ldp_aimd_core.member import Member, profile
from ldp_aimd_core.messages import Hello, Report
from ldp_aimd_core.pool import Pool
from ldp_aimd_core.privacy.noise import Noise, SeededNoise
from ldp_aimd_core.score import Judge, Score
from ldp_aimd_core.spec import Change, Scenario


class Simulation:
    """Nobody is ever late, so leases do not run. Budgets renew as if each step took `step_interval`."""

    def __init__(self, scenario: Scenario, seed: int | Noise = 0) -> None:
        self.pool = Pool(scenario.pool, now=0.0, fresh=True)
        hello = Hello(scenario.pool.name, "simulator", "simulator", profile((), 0))
        self._seat, welcome = self.pool.join(hello, now=0.0)
        self.member = Member(welcome, SeededNoise(seed) if isinstance(seed, int) else seed)
        self.member.add(scenario.agents)
        # The most that the grants ever added up to, over the capacity at the time.
        self.peak_use = [0.0] * len(self.pool.terms.resources)
        self._changes = deque(scenario.changes)
        self._judge: Judge | None = None
        self._report: Report | None = None

    def run(self, steps: int) -> None:
        pool, member, seat = self.pool, self.member, self._seat
        for step in range(pool.steps, pool.steps + steps):
            while self._changes and self._changes[0].step <= step:
                self.apply(self._changes.popleft())
            pool.report(seat, self._report or member.report(0.0), 0.0)
            ((_, answer),) = pool.close(0.0)
            member.answer(answer, 0.0, step * pool.spec.step_interval)
            # A live agent reports at once, so the grant that it can use is the one after this.
            self._report = member.report(0.0)
            if member.cohorts and any(map(float.__lt__, pool.demand, pool.terms.capacity)):
                use = map(float.__truediv__, total(self.grant), pool.terms.capacity)
                self.peak_use = list(map(max, self.peak_use, use))

    def apply(self, change: Change) -> None:
        self._judge = self._report = None
        self.member.remove(change.leave)
        self.member.add(change.join)
        self.member.update(change.update)
        if change.capacity is not None:
            spec = self.pool.spec
            if cut := self.pool.reconfigure(
                replace(spec, terms=replace(spec.terms, capacity=change.capacity))
            ):
                self.member.cut(cut.capacity)

    @property
    def names(self) -> list[str]:
        """The agent in each row."""
        return [name for spec in self.member.specs() for name in spec.names]

    @property
    def grant(self) -> Floats:
        return self._stack([cohort.grant for cohort in self.member.cohorts.values()])

    @property
    def demand(self) -> Floats:
        return self._stack([cohort.demands.demand for cohort in self.member.cohorts.values()])

    @property
    def average(self) -> Floats:
        return self._stack([cohort.average.value for cohort in self.member.cohorts.values()])

    @property
    def judge(self) -> Judge:
        if self._judge is None:
            self._judge = Judge(self.member.specs(), self.pool.terms)
        return self._judge

    def score(self) -> Score:
        return self.judge.score(self.grant)

    def _stack(self, parts: list[Floats]) -> Floats:
        return parts[0] if len(parts) == 1 else np.concatenate([np.zeros((0, len(self.peak_use))), *parts])
