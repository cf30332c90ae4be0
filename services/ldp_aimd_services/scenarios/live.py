"""A scenario over real gRPC on loopback: an aggregator, and a live agent and stream for each entry."""

import asyncio
import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Self

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from ldp_aimd._runtime.session import Session
from ldp_aimd_core.errors import InputError
from ldp_aimd_core.protocol.member import Member
from ldp_aimd_core.simulation.runner import Runner
from ldp_aimd_core.spec import AgentSpec, Change, Scenario
from ldp_aimd_services.aggregator.server import Aggregator
from ldp_aimd_services.aggregator.settings import Settings
from ldp_aimd_services.config import PoolsFile
from ldp_aimd_services.listening import Address
from ldp_aimd_services.scenarios.lockstep import LockstepDriver

MOST_STREAMS = 2000
_PATIENCE = 3600.0  # every step waits for every agent, however busy the machine
_LOOK_SECONDS = 0.1


class LiveRunner(Runner):
    """Runs a scenario live. An entry with a `count` is a fleet. The loop turns only inside calls."""

    def __init__(self, scenario: Scenario, step_interval: float, http: Address) -> None:
        super().__init__(scenario)
        entries = len(scenario.agents) + sum(len(change.join) for change in scenario.changes)
        if entries > MOST_STREAMS:
            raise InputError(
                f"demo opens up to {MOST_STREAMS:,} streams, and this needs {entries:,}; use simulate"
            )
        params = replace(scenario.pool.params, lease=4 * _PATIENCE)
        self._spec = replace(
            scenario.pool,
            params=params,
            step_interval=step_interval,
            step_deadline=_PATIENCE,
            max_members=entries + 1,
        )
        self._first, self._http = scenario.agents, http
        self._sessions: dict[str, Session] = {}
        self._runner = asyncio.Runner()
        self._noted = 0
        self._aggregator: Aggregator | None = None

    def __enter__(self) -> Self:
        try:
            self._runner.run(self._start())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        with self._runner:
            self._runner.run(self._stop())

    @property
    def page(self) -> str:
        assert self._aggregator is not None
        return f"http://{self._aggregator.http_address}"

    def halt(self) -> None:
        """After an interrupted `run`: come to rest at the end of the step under way."""
        self._advance(self.pool.steps)

    def scrape(self) -> dict[tuple[str, str | None], float]:
        """The aggregator's own metrics, by name and resource, summed over their other labels."""

        async def fetch() -> str:
            async with aiohttp.ClientSession() as client, client.get(f"{self.page}/metrics") as response:
                return await response.text()

        found: dict[tuple[str, str | None], float] = {}
        for family in text_string_to_metric_families(self._runner.run(fetch())):
            for sample in family.samples:
                key = sample.name, sample.labels.get("resource")
                found[key] = found.get(key, 0.0) + sample.value
        return found

    def _advance(self, until: int) -> None:
        self._runner.run(self._step_until(until))

    def _apply(self, change: Change) -> None:
        self._runner.run(self._change(change))

    def _members(self) -> Iterable[Member]:
        return [session.member for session in self._sessions.values() if session.member and session.specs]

    async def _start(self) -> None:
        aggregator = Aggregator(Settings(PoolsFile({self._spec.name: self._spec})), root=LockstepDriver)
        await aggregator.start(Address("127.0.0.1", 0), self._http, fresh=True)
        self._aggregator = aggregator
        driver = aggregator.drivers[self._spec.name]
        assert isinstance(driver, LockstepDriver) and driver.coordinator is not None
        self._driver, self.pool = driver, driver.coordinator
        await self._change(Change(0, join=self._first))

    async def _stop(self) -> None:
        await self._close(list(self._sessions))
        if self._aggregator is not None:
            await self._aggregator.stop()

    async def _change(self, change: Change) -> None:
        await self._close(
            [spec.name for spec in change.leave] + [name for name in self._sessions if not name]
        )
        for spec in change.join:
            await self._join(spec.name, spec.name, [spec])
        if not self._sessions:
            # A pool makes no step without a member, so an empty fleet keeps the scenario's time.
            await self._join("", "nobody", [])
        for spec in change.update:
            self._update(spec)
        if change.capacity:
            self._driver.reconfigure(self.pool.spec.with_capacity(change.capacity))

    def _update(self, new: AgentSpec) -> None:
        self._sessions[new.name].update(new.name, lambda old: replace(new, privacy=old.privacy))

    async def _join(self, key: str, name: str, specs: Sequence[AgentSpec]) -> None:
        assert self._aggregator is not None
        session = self._sessions[key] = Session(
            str(self._aggregator.address), self._spec.name, name, lone=False
        )
        for spec in specs:
            # A rehearsal spends no real budget.
            session.add(replace(spec, privacy=spec.privacy and replace(spec.privacy, ledger=None)))
        await asyncio.to_thread(session.start)

    async def _close(self, names: Sequence[str]) -> None:
        await asyncio.gather(*(asyncio.to_thread(self._sessions.pop(name).close) for name in names))

    async def _step_until(self, until: int) -> None:
        arrived = asyncio.Event()

        def rested() -> None:
            if self._noted < self.pool.steps:
                self._noted = self.pool.steps
                self._note_use()
            if self.pool.steps >= until:
                arrived.set()

        self._driver.run_until(until, len(self._sessions), rested)
        try:
            while not arrived.is_set():
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(arrived.wait(), _LOOK_SECONDS)
                for session in self._sessions.values():
                    if session.error is not None:
                        raise session.error
        finally:
            self._driver.pause()
