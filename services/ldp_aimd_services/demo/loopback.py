"""An aggregator and its members in one process, over real gRPC on loopback."""

import asyncio
import contextlib
import signal
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from ldp_aimd._session.session import Session
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.simulation.run import Counts
from ldp_aimd_core.simulation.scenario import Change
from ldp_aimd_services.aggregator.driver import RootDriver
from ldp_aimd_services.aggregator.served_pool import ServedPool
from ldp_aimd_services.aggregator.server import Aggregator
from ldp_aimd_services.aggregator.settings import Settings
from ldp_aimd_services.config import PoolsFile
from ldp_aimd_services.serving.address import Address
from ldp_aimd_services.store.sqlite import SqliteStore

MOST_STREAMS = 2000


class Received(NamedTuple):
    """The most bits that one member got, the bytes of all members' answers, and what their bits need."""

    bits: int
    answer_bytes: int
    allowed_bytes: int


class InterruptError(Exception):
    """The user has ended the run."""


class Loopback:
    """Serves one pool and holds its members' sessions. The event loop runs only inside `runner.run`."""

    def __init__(
        self, spec: PoolSpec, streams: int, http: Address, root: type[RootDriver] = RootDriver
    ) -> None:
        if streams > MOST_STREAMS:
            raise InputError(
                f"demo opens up to {MOST_STREAMS:,} streams, and this needs {streams:,}; use simulate"
            )
        self.sessions: dict[str, Session] = {}
        self.runner = asyncio.Runner()
        self._spec, self._http, self._root = replace(spec, max_members=streams + 1), http, root
        self._aggregator: Aggregator | None = None
        self._cleanup = contextlib.ExitStack()
        self._counted: dict[Session, tuple[int, int, int]] = {}
        self._interrupted = False

    @property
    def page(self) -> str:
        assert self._aggregator is not None
        return f"http://{self._aggregator.http_address}"

    def start(self) -> ServedPool:
        """Starts the aggregator. Call `stop` in the end, even if this fails."""
        return self.runner.run(self._start())

    async def _start(self) -> ServedPool:
        store = None
        if any(limit.resets for limit in self._spec.limits):
            folder = self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ldp-aimd-demo-"))
            store = SqliteStore(Path(folder, "state.db"))
        settings = Settings(PoolsFile({self._spec.name: self._spec}))
        aggregator = Aggregator(settings, insecure=True, store=store, root=self._root)
        await aggregator.start(Address("127.0.0.1", 0), self._http, fresh=True)
        self._aggregator = aggregator
        return aggregator.drivers[self._spec.name]

    def stop(self) -> None:
        with self._cleanup, self.runner:
            self.runner.run(self.close(list(self.sessions)))
            if self._aggregator is not None:
                self.runner.run(self._aggregator.stop())

    async def join(self, key: str, name: str, specs: Sequence[AgentSpec], team: str | None = None) -> None:
        assert self._aggregator is not None
        session = self.sessions[key] = Session(
            str(self._aggregator.address), self._spec.name, name, single_agent=False, team=team
        )
        session.privacy_log.logs_totals = False
        for spec in specs:
            # A rehearsal spends no real budget.
            session.add(replace(spec, privacy=spec.privacy and replace(spec.privacy, ledger=None)))
        await asyncio.to_thread(session.start)

    def update(self, change: Change) -> None:
        """Makes the part of a change that is about the agents who stay, and about the pool."""
        for entry in change.update:
            session = self.sessions[entry.name]
            for spec in entry.singly() if self._spec.limits else [entry]:
                new = replace(spec, privacy=session.spec(spec.name).privacy)
                session.update(spec.name, lambda _, new=new: new)  # type: ignore[misc]
        if change.capacity or change.teams:
            self.runner.run(self._reload(change))

    async def _reload(self, change: Change) -> None:
        assert self._aggregator is not None
        driver = self._aggregator.drivers[self._spec.name]
        driver.reconfigure(change.applied_to(driver.spec))

    def members(self) -> list[RateMember]:
        return [session.member for session in self.sessions.values() if session.member and session.specs]

    async def close(self, keys: Sequence[str]) -> None:
        self.note_received()
        for session in map(self.sessions.__getitem__, keys):
            if session.view and session.view.params.is_site:  # which would go on counting the agents
                for name in list(session.specs):
                    session.remove(name)
        await asyncio.gather(*(asyncio.to_thread(self.sessions.pop(key).close) for key in keys))

    def note_received(self) -> Received:
        """Returns what the members so far have counted on their streams."""
        for each in self.sessions.values():
            self._counted[each] = each.received_bits, each.answer_bytes.received, each.answer_bytes.allowed
        bits, received, allowed = zip((0, 0, 0), *self._counted.values(), strict=True)
        return Received(max(bits), sum(received), sum(allowed))

    def interrupt(self, *_: object) -> None:
        """Handles SIGINT by making the next `check` raise. A second signal raises KeyboardInterrupt at once.

        That can strike anywhere inside the event loop, which is then not fit to run again for the result.
        """
        self._interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def check(self) -> None:
        if self._interrupted:
            self._interrupted = False
            raise InterruptError
        for session in self.sessions.values():
            if session.error is not None:
                raise session.error

    def counts(self) -> Counts:
        """Scrapes the steps, broadcast bits and capacity events from the aggregator's metrics."""

        async def fetch() -> str:
            async with aiohttp.ClientSession() as client, client.get(f"{self.page}/metrics") as response:
                return await response.text()

        found = {
            (sample.name, sample.labels.get("resource")): int(sample.value)
            for family in text_string_to_metric_families(self.runner.run(fetch()))
            if family.type == "counter"
            for sample in family.samples
        }
        events = [found["ldp_aimd_capacity_events_total", name] for name in self._spec.params.resources]
        return found["ldp_aimd_steps_total", None], found["ldp_aimd_broadcast_bits_total", None], events
