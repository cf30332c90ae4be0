"""The agents behind the service's APIs, one for each pool."""

from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import aclosing, contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from ldp_aimd._session.grants import clock
from ldp_aimd._session.session import Session
from ldp_aimd._session.waiting import async_events
from ldp_aimd_core.agents.describe import Bounds, changed_spec
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError, RefusedError, TermError
from ldp_aimd_services.agent.calls import Calls
from ldp_aimd_services.agent.permits import OpenPermits
from ldp_aimd_services.config import AgentFile

_LONGEST_SILENCE = 1.0
_RENEWALS_PER_LEASE = 5


class View(NamedTuple):
    """A grant as callers see it. The fields are named as in agent.proto."""

    grant: dict[str, float]
    valid_for_seconds: float
    connected: bool
    average: dict[str, float]


class ServedAgent:
    """An agent's session, and what callers may see and change of it."""

    def __init__(self, file: AgentFile, aggregator: str, pool: str) -> None:
        self.session = Session(
            aggregator,
            pool,
            file.spec.name if file.named else None,
            team=file.team,
            single_agent=True,
            on_expiry=file.on_expiry,
            token_file=file.token_file,
            tls=file.tls,
            keep_trying=file.keep_trying,
        )
        self.session.add(replace(file.spec, name=self.session.name))
        self._team = file.team
        self.session.logs_failure = False
        self.calls = Calls(self.session, file.release_after)

    @property
    def over(self) -> bool:
        return self.session.closed or self.session.error is not None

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
        if self._team and (cost is not None or weight is not None or low):
            raise RefusedError(f"the share of team {self._team} is set in the aggregator's pools file")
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
        ready = (
            view.connected
            or view.valid_for_seconds
            or self.session.serves_alone
            or self.session.waits_its_turn
        )
        return None if ready else self.session.trouble

    def _lease(self) -> float:
        view = self.session.view
        return view.params.lease if view else _LONGEST_SILENCE


class ServedAgents:
    """The service's agents by pool, and the permits that they have given out."""

    def __init__(self, file: AgentFile, aggregator: str) -> None:
        self.by_pool = {pool: ServedAgent(file, aggregator, pool) for pool in file.pools}
        self.permits = OpenPermits()
        self._default = file.pool

    def to_read(self, pool: str | None) -> ServedAgent:
        return self.to_change(pool or self._default or next(iter(self.by_pool)))

    def to_change(self, pool: str | None) -> ServedAgent:
        """A request that takes or changes something never falls to a pool by chance."""
        if not (pool := pool or self._default):
            raise InputError(f"pool: this service has several, so name one of {', '.join(self.by_pool)}")
        if pool not in self.by_pool:
            raise InputError(f"pool: this service has no pool {quoted(pool)}{choices(pool, self.by_pool)}")
        return self.by_pool[pool]

    def status(self, pool: str | None) -> dict[str, Any]:
        return self.to_read(pool).calls.status() | {"pools": list(self.by_pool)}

    def busy(self) -> bool:
        """Whether any call waits for a permit, or holds slots."""
        sessions = [each.session for each in self.by_pool.values()]
        return any(
            each.stats.waiting or (each.seating and any(each.seating.seat.slots.values()))
            for each in sessions
        )

    def unready(self) -> str | None:
        """The service is ready while any of its pools can be used, since it is the only way to that pool."""
        causes = [agent.unready() for agent in self.by_pool.values()]
        return causes[0] if all(causes) else None


@contextmanager
def cost_unquoted() -> Iterator[None]:
    """Remove the cost's terms from an error, since callers and readers of the log must not see them."""
    try:
        yield
    except TermError as error:
        raise error.unquoted() from None
