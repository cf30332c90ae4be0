"""Many agents on one stream."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from ldp_aimd._gate.gate import Gate
from ldp_aimd._gate.permits import Amounts, Permit
from ldp_aimd._joined import Blocking
from ldp_aimd._session.arguments import Privacy, duration, live_budget
from ldp_aimd._session.factory import new_session
from ldp_aimd._session.waiting import events, no_grant
from ldp_aimd._wire.credentials import FilePath, Tls
from ldp_aimd_core.agents.checks import check_known
from ldp_aimd_core.agents.describe import BelowMin, Bounds, CostLike, changed_spec, new_spec
from ldp_aimd_core.model.errors import InputError

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

    from ldp_aimd_core.protocol.follower import OnExpiry


class Fleet(Blocking):
    """Agents that share a process, a stream and a lease, each with its own cost, bounds, grant and budget.

    In a rate pool the aggregator sees only their sum. Arguments mean what they do for `Agent`. Only `start`,
    `close`, `acquire`, `try_acquire`, `wait_for_grant` and `steps` wait; the rest can be called from an event
    loop.
    """

    def __init__(
        self,
        aggregator: str,
        *,
        pool: str,
        name: str,
        privacy: Literal["none"] = "none",
        on_expiry: "OnExpiry" = "release",
        release_after: float | str = "10m",
        keep_trying: bool = False,
        token_file: FilePath | None = None,
        tls: Tls | None = None,
        registry: "CollectorRegistry | None" = None,
    ) -> None:
        """Describe the fleet, which starts with no agents. Nothing is opened until it is started."""
        if privacy != "none":
            raise InputError("privacy: a fleet has no budget of its own; give one to each agent in `add`")
        self._session = new_session(
            aggregator,
            registry,
            pool=pool,
            name=name,
            single_agent=False,
            on_expiry=on_expiry,
            keep_trying=keep_trying,
            token_file=token_file,
            tls=tls,
        )
        self._release_after = duration("release_after", release_after)
        self._gates: dict[str, Gate] = {}

    def add(
        self,
        name: str,
        *,
        privacy: Privacy | None = None,
        cost: CostLike | None = None,
        weight: float | None = None,
        min: Bounds | None = None,
        max: Bounds | None = None,
        resources: Sequence[str] | None = None,
        uses: Mapping[str, float] | None = None,
        below_min: BelowMin = "refuse",
        increment: Mapping[str, float] | None = None,
        priority: int = 0,
        shadow: bool = False,
    ) -> None:
        """Add an agent, from the next step on. All budgets name one ledger, which keeps them by `name`."""
        self._session.add(
            new_spec(
                name,
                privacy=live_budget(privacy),
                cost=cost,
                weight=weight,
                min=min,
                max=max,
                resources=resources,
                shadow=shadow,
                uses=uses,
                below_min=below_min,
                increment=increment,
                priority=priority,
            )
        )

    def update(
        self,
        name: str,
        *,
        cost: CostLike | None = None,
        weight: float | None = None,
        min: Bounds | None = None,
        max: Bounds | None = None,
        uses: Mapping[str, float] | None = None,
        priority: int | None = None,
    ) -> None:
        """Change some of one agent's settings, as `Agent.update` does."""
        self._session.update(name, lambda spec: changed_spec(spec, cost, weight, min, max, uses, priority))

    def remove(self, name: str) -> None:
        """Remove an agent. It must have stopped using its grant, which goes to the others."""
        self._session.remove(name)
        self._gates.pop(name, None)

    def grant(self, name: str) -> dict[str, float]:
        """One agent's grant, by resource."""
        return self._session.grant(name)

    def average(self, name: str) -> dict[str, float]:
        """One agent's average, as `Agent.average` is."""
        return self._session.average(name)

    def grants(self, resource: str) -> dict[str, float]:
        """Every agent's grant of one resource, by name, all from the same step."""
        if view := self._session.view:
            check_known("resource", [resource], view.params.resources)
        held = self._session.grants.column(resource)
        return {name: held.get(name, 0.0) for name in list(self._session.specs)}

    def acquire(
        self, name: str, amounts: Amounts, timeout: float | None = None, *, priority: float = 0
    ) -> Permit:
        """Wait for a permit for one agent's call, as `Agent.acquire` does."""
        return self._gate(name).acquire(amounts, timeout, priority)

    def try_acquire(self, name: str, amounts: Amounts) -> Permit | None:
        """Return a permit for one agent's call or else None, as `Agent.try_acquire` does."""
        return self._gate(name).try_acquire(amounts)

    def wait_for_grant(self, timeout: float | None = None) -> None:
        """Wait until some agent has a grant. Raises TimeoutError with the reason none has."""
        for _ in events(self._session, timeout if self._session.started else 0):
            if self._session.grants.any():
                return
        raise no_grant(self._session)

    def steps(self) -> Iterator[int]:
        """Yield the count of steps now, and whenever grants may have changed, until the fleet is closed."""
        for _ in events(self._session):
            yield self._session.steps
        if self.error is not None:
            raise self.error

    def _gate(self, name: str) -> Gate:
        if (gate := self._gates.get(name)) is None:
            gate = self._gates[name] = Gate(self._session, name, self._release_after)
        return gate
