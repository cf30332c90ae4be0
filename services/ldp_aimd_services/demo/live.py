"""Runs a scenario over real gRPC, with a live member and stream for each entry. A `count` makes a fleet."""

import asyncio
import contextlib
from abc import abstractmethod
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import replace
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
from ldp_aimd_core.simulation.run import Run
from ldp_aimd_core.simulation.runner import Runner
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_services.aggregator.queue_driver import QuotaDriver
from ldp_aimd_services.demo.lockstep import LockstepDriver
from ldp_aimd_services.demo.loopback import Loopback
from ldp_aimd_services.serving.listening import Address

_DEADLINE = 3600.0  # so that every step waits for every agent, however busy the machine is
_CHECK_INTERVAL = 0.1


class LiveRun(Run):
    """A run whose pool is served on loopback. Call `start` first, and `live.stop` in the end."""

    live: Loopback

    def start(self) -> None:
        self._driver = self.live.runner.run(self.live.start())

    @abstractmethod
    def halt(self) -> None:
        """Comes to rest after `run` was interrupted, so that the result can be read."""

    def _apply(self, change: Change) -> None:
        self.live.runner.run(self._replace_members(change))
        for spec in change.update:
            self.live.update(spec.name, spec.singly() if self.scenario.pool.limits else [spec])
        if change.capacity or change.teams:
            self.live.runner.run(self._reload(change))

    async def _reload(self, change: Change) -> None:
        self._driver.reconfigure(change.applied_to(self._driver.spec))

    @abstractmethod
    async def _replace_members(self, change: Change) -> None: ...

    def _members(self) -> Iterable[RateMember]:
        return [session.member for session in self.live.sessions.values() if session.member and session.specs]

    def _counts(self) -> tuple[int, int, list[int]]:
        return self.live.counts(self.params.resources)


class LiveShares(LiveRun, Runner):
    """Runs a rate pool in lockstep, so that it repeats the simulator step for step."""

    def __init__(self, scenario: Scenario, step_interval: float, http: Address) -> None:
        super().__init__(scenario)
        joining = sum(len(change.join) for change in scenario.changes)
        params = replace(scenario.pool.params, lease=4 * _DEADLINE)
        spec = replace(scenario.pool, params=params, step_interval=step_interval, step_deadline=_DEADLINE)
        self.live = Loopback(spec, len(self._first) + joining, http, LockstepDriver)
        self._noted = 0

    def start(self) -> None:
        super().start()
        assert isinstance(self._driver, LockstepDriver) and self._driver.pool is not None
        self.pool = self._driver.pool
        self._apply(Change(0, join=self._first))

    def halt(self) -> None:
        self._advance(self.pool.steps)

    def _advance(self, until: int) -> None:
        self.live.runner.run(self._step_until(until))

    async def _replace_members(self, change: Change) -> None:
        live = self.live
        await live.close([spec.name for spec in change.leave] + [name for name in live.sessions if not name])
        for spec in change.join:
            await live.join(spec.name, spec.name, [spec])
        if not live.sessions:
            # A pool makes no step without a member, so an empty fleet keeps the scenario's time.
            await live.join("", "nobody", [])

    async def _step_until(self, until: int) -> None:
        arrived = asyncio.Event()

        def rested() -> None:
            if self._noted < self.pool.steps:
                self._noted = self.pool.steps
                self._note_use()
            if self.pool.steps >= until:
                arrived.set()

        assert isinstance(self._driver, LockstepDriver)
        self._driver.run_until(until, len(self.live.sessions), rested)
        try:
            while not arrived.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(arrived.wait(), _CHECK_INTERVAL)
                self.live.check()
        finally:
            self._driver.pause()


class LiveCalls(LiveRun, QuotaRunner):
    """Replays a quota pool's calls in real time."""

    def __init__(self, scenario: Scenario, http: Address) -> None:
        super().__init__(scenario)
        entries = len(scenario.agents) + sum(len(change.join) for change in scenario.changes)
        self.live = Loopback(scenario.pool, entries, http)
        self._origin = clock()
        self._askers: dict[str, _LiveAsker] = {}

    def start(self) -> None:
        super().start()
        assert isinstance(self._driver, QuotaDriver)
        self.pool = self._driver.pool

    def halt(self) -> None:
        self._ticks = round((clock() - self._origin) / self.pool.spec.step_interval)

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
