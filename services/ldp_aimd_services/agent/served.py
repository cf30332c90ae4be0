"""The agents behind the service's APIs, one for each pool."""

import asyncio
import os
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from ldp_aimd._session.grants import clock
from ldp_aimd._session.host import Host
from ldp_aimd._session.session import Session
from ldp_aimd._session.waiting import async_events
from ldp_aimd._wire.connection import Connection
from ldp_aimd_core.agents.describe import Bounds, changed_spec
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError, TermError
from ldp_aimd_core.quota.member.seat import Call
from ldp_aimd_core.quota.messages import Refusal
from ldp_aimd_services.agent.calls import Calls
from ldp_aimd_services.agent.permits import OpenPermits
from ldp_aimd_services.agent.room import Room
from ldp_aimd_services.config import AgentFile

_LONGEST_SILENCE = 1.0
_RENEWALS_PER_LEASE = 5


class View(NamedTuple):
    """A grant as callers see it. The fields are named as in agent.proto."""

    grant: dict[str, float]
    valid_for_seconds: float
    connected: bool
    average: dict[str, float]


@dataclass
class _TokenFile(os.PathLike[str]):
    """A path that a reload can change under a connection, which reads its token anew at each attempt."""

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)

    __str__ = __fspath__


class _GatheringConnection(Connection):
    """What one round of the event loop asks and settles goes in one message, since each is dear."""

    def wake(self) -> None:
        try:
            asyncio.get_running_loop().call_soon(super().wake)
        except RuntimeError:  # this is not the loop's thread
            super().wake()


class Way(NamedTuple):
    """How the agents reach their aggregator."""

    address: str
    host: Host = Host(connect=_GatheringConnection)


class ServedAgent:
    """An agent's session, and what callers may see and change of it."""

    def __init__(self, file: AgentFile, aggregator: Way, pool: str, token_file: _TokenFile | None) -> None:
        self.session = Session(
            aggregator.address,
            pool,
            file.spec.name if file.named else None,
            team=file.team,
            single_agent=True,
            on_expiry=file.on_expiry,
            token_file=token_file,
            tls=file.tls,
            keep_trying=file.keep_trying,
            host=aggregator.host,
        )
        self.session.add(replace(file.spec, name=self.session.name))
        self.calls = Calls(self.session, file.release_after)

    @property
    def over(self) -> bool:
        return self.session.closed or self.session.error is not None

    @property
    def busy(self) -> bool:
        """Whether any call waits for a permit, or holds slots or a worst case."""
        return bool(self.session.stats.waiting) or any(call.holds for call in self.unsettled())

    def unsettled(self) -> list[Call]:
        """Return the calls that have been granted, and have not been settled."""
        if (seating := self.session.seating) is None:
            return []
        with seating.stream as member:
            calls = (call for call in member.calls.running.values() if not call.ask.block)
            return [call for call in calls if any(agent.seat is seating.seat for agent in call.agents)]

    def turn_away(self) -> None:
        """Refuse the calls that wait, since a reload has taken their pool or their team out of the file."""
        if (seating := self.session.seating) is not None:
            cause = "the pool or the team that the call waited in has been removed; ask again"
            with seating.stream as member:
                member.calls.refuse_waiting(seating.seat, Refusal(0, "no_aggregator", cause))

    def view(self) -> View:
        grants = self.session.grants
        # A held grant never expires, but a caller's copy of it must, because this process may hang.
        valid_for = min(max(grants.expires - clock(), 0.0), self._lease())
        return View(
            grants.of(self.session.name, self.session.resources(self.session.name)),
            valid_for,
            self.session.connected,
            self.session.average(self.session.name),
        )

    async def watch(self) -> AsyncGenerator[tuple[View, float], None]:
        """Yield each view with the seconds since the first. When the agent stops, the last has no grant."""
        began = clock()
        while True:
            over, elapsed, view = self.over, clock() - began, self.view()
            yield view, elapsed
            if over:
                return
            silence = min(self._lease() / _RENEWALS_PER_LEASE, _LONGEST_SILENCE)
            async with aclosing(async_events(self.session, silence)) as waits:
                async for _ in waits:
                    if (now := self.view()).grant != view.grant or now.connected != view.connected:
                        break

    def update(
        self,
        cost: str | None,
        weight: float | None,
        low: Bounds,
        high: Bounds,
        uses: Mapping[str, float] | None,
        priority: int | None,
    ) -> None:
        with cost_unquoted():
            self.session.update(
                self.session.name, lambda spec: changed_spec(spec, cost, weight, low, high, uses, priority)
            )

    def unready(self) -> str | None:
        """Return why the service is not ready, or None.

        An unready sidecar takes its pod out of service, so a restart of the aggregator must not cause that.
        """
        view = self.view()
        # A successor must be ready before a rollout stops the process that has its name.
        if view.connected or self.session.waits_its_turn:
            return None
        goes_on = view.valid_for_seconds or self.session.serves_alone
        return self.session.refusal or (None if goes_on else self.session.trouble)

    def _lease(self) -> float:
        view = self.session.view
        return view.params.lease if view else _LONGEST_SILENCE


class ServedAgents:
    """One team's agents by pool, the permits that they have given out, and the room for its calls."""

    def __init__(self, file: AgentFile, aggregator: Way, room: Room) -> None:
        self.file, self.room, self._aggregator = file, room, aggregator
        self._token_file = _TokenFile(file.token_file) if file.token_file else None
        self.by_pool = {pool: ServedAgent(file, aggregator, pool, self._token_file) for pool in file.pools}
        self.permits = OpenPermits()

    def check(self, file: AgentFile) -> None:
        """Refuse a change that the running agents cannot follow."""
        before, after = _fixed_settings(self.file), _fixed_settings(file)
        if changed := [key for key in before if before[key] != after[key]]:
            raise InputError(f"changing {' or '.join(changed)} takes a restart")

    def apply(self, file: AgentFile) -> None:
        """Follow the file. The caller starts the agents that this adds, and closes those that it drops."""
        for agent in self.by_pool.values() if file.spec != self.file.spec else ():
            with cost_unquoted():
                agent.session.update(agent.session.name, lambda spec: replace(file.spec, name=spec.name))
        if self._token_file and file.token_file:
            self._token_file.path = file.token_file
        patient = replace(file, keep_trying=True)  # a pool that is refused must not stop the others
        self.by_pool = {
            pool: self.by_pool.get(pool) or ServedAgent(patient, self._aggregator, pool, self._token_file)
            for pool in file.pools
        }
        self.file = file

    def to_read(self, pool: str | None) -> ServedAgent:
        return self.to_change(pool or self.file.pool or next(iter(self.by_pool)))

    def to_change(self, pool: str | None) -> ServedAgent:
        """A request that takes or changes something never falls to a pool by chance."""
        if not (pool := pool or self.file.pool):
            raise InputError(f"pool: this service has several, so name one of {', '.join(self.by_pool)}")
        if pool not in self.by_pool:
            raise InputError(f"pool: this service has no pool {quoted(pool)}{choices(pool, self.by_pool)}")
        return self.by_pool[pool]

    def status(self, pool: str | None) -> dict[str, Any]:
        return self.to_read(pool).calls.status() | {"pools": list(self.by_pool)}


def _fixed_settings(file: AgentFile) -> dict[str, object]:
    spec, keys = file.spec, ("aggregator", "team", "on_expiry", "tls", "service_tls", "release_after")
    return {key: getattr(file, key) for key in keys} | {
        "name": file.named and spec.name,
        "privacy": spec.privacy,
        "shadow": spec.shadow,
        "below_min": spec.switched,
        "increment": spec.increment,
        "the agent's resources": (spec.resources, spec.privacy and type(spec.cost)),
        "whether there is a token_file": bool(file.token_file),
        "whether there is a service_token_file": bool(file.service_token_file),
    }


@contextmanager
def cost_unquoted() -> Iterator[None]:
    """Remove the cost's terms from an error, since callers and readers of the log must not see them."""
    try:
        yield
    except TermError as error:
        raise error.unquoted() from None
