"""Runs a quota pool's scenario over real gRPC, with a member for each entry. A `count` makes a fleet."""

import asyncio
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from functools import partial
from typing import Any

from ldp_aimd._gate.gate import Gate
from ldp_aimd._gate.permits import Permit
from ldp_aimd._gate.pool import Options
from ldp_aimd._session.grants import clock
from ldp_aimd_core.model.errors import NoPermitError
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.simulation.quota_runner import QuotaRunner
from ldp_aimd_core.simulation.replay import Replay
from ldp_aimd_core.simulation.run import Counts, Run
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_services.aggregator.queue_driver import QuotaDriver
from ldp_aimd_services.demo.loopback import Loopback
from ldp_aimd_services.serving.address import Address


class LiveCalls(QuotaRunner):
    """Replays a quota pool's calls in real time."""

    def __init__(self, scenario: Scenario, http: Address) -> None:
        super().__init__(scenario)
        entries = len(scenario.agents) + sum(len(change.join) for change in scenario.changes)
        self.live = Loopback(scenario.pool, entries, http)
        self._origin = clock()
        self._askers: dict[str, _LiveAsker] = {}

    def start(self) -> Run:
        driver = self.live.start()
        assert isinstance(driver, QuotaDriver)
        self.pool = driver.pool
        return self

    def halt(self) -> None:
        """Comes to rest after the run was interrupted, so that the result can be read."""
        self._ticks = round((clock() - self._origin) / self.pool.spec.step_interval)

    def _members(self) -> Iterable[RateMember]:
        return self.live.members()

    def _counts(self) -> Counts:
        return self.live.counts()

    def _apply(self, change: Change) -> None:
        self.live.runner.run(self._replace_members(change))
        self.live.update(change)

    def _advance(self, until: float) -> None:
        self.live.runner.run(self._play(self._origin + until))

    async def _replace_members(self, change: Change) -> None:
        await self.live.close([spec.name for spec in change.leave])
        teams = self.scenario.teams
        await asyncio.gather(
            *(
                self.live.join(spec.name, spec.name, spec.singly(), teams.get(spec.names[0]))
                for spec in change.join
            )
        )
        for spec in change.leave:
            for name in spec.names:
                del self._askers[name]
        for spec in change.join:
            for name in spec.names:
                self._askers[name] = _LiveAsker(Gate(self.live.sessions[spec.name], name), self.replays[name])
        if not change.step:
            self._origin = clock()

    async def _play(self, until: float) -> None:
        while (left := until - clock()) > 0:
            self.live.check()
            for asker in self._askers.values():
                asker.play(self._origin)
            await asyncio.sleep(min(left, self.pool.spec.step_interval / 4))


class _LiveAsker:
    """One agent's way to a live pool.

    Answers come on other threads, and wait here until it is next played.
    """

    def __init__(self, gate: Gate, replay: Replay) -> None:
        self._gate, self._replay = gate, replay
        self._answers: deque[tuple[Any, Future[list[Permit]], float]] = deque()

    def ask(self, ticket: Any, amounts: dict[str, float], timeout: float) -> None:
        future = self._gate.ask([(self._gate, amounts)], Options(timeout))
        future.add_done_callback(lambda _: self._answers.append((ticket, future, clock())))

    def play(self, origin: float) -> None:
        while self._answers:
            ticket, future, time = self._answers.popleft()
            if (error := future.exception()) is None:
                self._replay.take_grant(ticket, partial(self._settle, future.result()[0]), time - origin)
            elif isinstance(error, NoPermitError):
                self._replay.take_refusal(error.reason, error.retry_after, time - origin)
            else:
                raise error
        self._replay.offer(self, clock() - origin)

    def _settle(self, permit: Permit, used: dict[str, float]) -> None:
        permit.settle({name: amount for name, amount in used.items() if name in self._gate.limits})
