"""`Agent` and its asyncio twin."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing
from copy import copy
from typing import TYPE_CHECKING, Generic, Self, TypeVar

from ldp_aimd._gate.gate import Gate
from ldp_aimd._gate.limiter import AsyncLimiter, Limiter
from ldp_aimd._gate.permits import Amounts, Permit
from ldp_aimd._gate.pool import Options
from ldp_aimd._gate.rates import RateGate, check_resource
from ldp_aimd._joined import Blocking, Joined
from ldp_aimd._session.arguments import Privacy, duration, live_budget
from ldp_aimd._session.factory import new_session
from ldp_aimd._session.grants import clock
from ldp_aimd._session.process import leave_on_sigterm
from ldp_aimd._session.waiting import async_events, events, no_grant
from ldp_aimd._wire.credentials import FilePath, Tls
from ldp_aimd_core.agents.describe import BelowMin, Bounds, CostLike, changed_spec, new_spec
from ldp_aimd_core.model.errors import InputError

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

    from ldp_aimd_core.protocol.follower import OnExpiry

log = logging.getLogger("ldp_aimd")
L = TypeVar("L", Limiter, AsyncLimiter)


class _BaseAgent(Joined, Generic[L]):
    """What `Agent` and `AsyncAgent` have in common: all that does not wait."""

    _limiter_type: type[L]

    def __init__(
        self,
        aggregator: str,
        *,
        pool: str,
        name: str | None = None,
        team: str | None = None,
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
        on_expiry: "OnExpiry" = "release",
        release_after: float | str = "10m",
        keep_trying: bool = False,
        token_file: FilePath | None = None,
        tls: Tls | None = None,
        registry: "CollectorRegistry | None" = None,
    ) -> None:
        """Describe the agent. Nothing is opened until it is started.

        Args:
            aggregator: Its address, HOST:PORT, or several with commas between.
            pool: The pool to join.
            name: Unique in the pool.
            team: In a pool with teams, the team whose share it uses. It then needs no name, weight or
                privacy, and any number of replicas may join.
            cost: A formula, or a function from {resource: share} to {resource: marginal cost}, which
                is called on the agent's own thread. It never leaves this process.
            weight: In place of a cost: busy agents share in proportion to their weights.
            privacy: A `Budget`, or "none".
            min: The least share of each resource, as an amount or like "20%"; 0 by default.
            max: The largest share of each resource; the capacity by default.
            resources: Those that a cost function takes; by default, those in `min` and `max`. Or those
                that a weight is for; by default, all of the pool's.
            uses: The proportions in which it takes its resources, such as three phases and a panel.
            below_min: With "off", its grant is at least its min or else 0, and it takes turns with others.
            increment: Its grant is a whole multiple of this, such as {"l1": 1} for whole amps.
            priority: With below_min="off", a higher one stays on when not all minimums fit. It is public.
            shadow: Let every call through, and count what would have waited.
            on_expiry: When the lease ends, "release" the grant, fall back to the share that is "reserved" for
                its name, or "hold" the grant and risk going over capacity. In a quota pool "hold" goes on at
                the rate lately granted.
            release_after: How long a permit keeps its slots if it is dropped without being released.
            keep_trying: Try again after a refusal, and wait for a name or a ledger that is in use.
            token_file: A file with a bearer token.
            tls: Connect with TLS.
            registry: A Prometheus registry to put the agent's metrics in.
        """
        self._session = new_session(
            aggregator,
            registry,
            pool=pool,
            name=name,
            single_agent=True,
            team=team,
            on_expiry=on_expiry,
            keep_trying=keep_trying,
            token_file=token_file,
            tls=tls,
        )
        name = self._session.name
        if team is not None:
            privacy = "none" if privacy is None else privacy
            weight = 1 if weight is None and cost is None else weight
        spec = new_spec(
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
        self._session.add(spec)
        self._gate = Gate(self._session, name, duration("release_after", release_after))
        self._rates = RateGate(self._session, self._gate)
        self._limiters: dict[str, tuple[L, dict[str, float]]] = {}
        self._opening = threading.Lock()

    @property
    def grant(self) -> dict[str, float]:
        """What may be used now, by resource. It is 0 before the first answer and once the lease has ended.

        In a quota pool it is what the agent's team, or else the pool, lately had at hand.
        """
        return self._session.grant(self._session.name)

    @property
    def average(self) -> dict[str, float]:
        """The mean of its demands at capacity events since it started, by resource; 0 in a quota pool.

        Under the paper's rule the grant keeps rising and falling, and this is what nears the optimum.
        """
        return self._session.average(self._session.name)

    @property
    def valid_for(self) -> float:
        """Seconds until the grant lapses unless it is renewed. Any step may lower it sooner."""
        return max(self._session.grants.expires - clock(), 0.0)

    def update(
        self,
        *,
        cost: CostLike | None = None,
        weight: float | None = None,
        min: Bounds | None = None,
        max: Bounds | None = None,
        uses: Mapping[str, float] | None = None,
        priority: int | None = None,
    ) -> None:
        """Change the settings given, from the next step on. A bound that is not named stays as it is.

        A min that equals the max pins the agent: it is counted at that amount and never switched off.
        """
        self._rates.update(lambda spec: changed_spec(spec, cost, weight, min, max, uses, priority))

    def try_acquire(self, amounts: Amounts) -> Permit | None:
        """Return a permit if the call can go now, or else None. It may take a round trip to the aggregator.

        On an event loop, `await acquire(amounts, timeout=0)` does the same without holding the loop up.
        """
        return self._gate.try_acquire(amounts)

    def limiter(
        self,
        resource: str,
        *,
        per: float | str | None = None,
        burst: float | str | None = None,
        auto_max: bool | None = None,
    ) -> L:
        """Return the rate limiter of `resource`. There is only one, and the first call sets its options.

        Args:
            per: The period that the capacity is for, in seconds or as in "1m". It is needed in a supply
                or a load that states none, and otherwise the pool's is used.
            burst: How long unused grant may build up; 1 second by default.
            auto_max: Keep the agent's max near what callers ask for. This tells the aggregator their rate.
        """
        given: dict[str, float] = {} if auto_max is None else {"auto_max": auto_max}
        for key, length in ("per", per), ("burst", burst):
            if length is not None:
                given[key] = duration(key, length)
        if resource not in self._limiters:
            check_resource(self._session, resource)
            with self._opening:
                if resource not in self._limiters:
                    options = {"per": 1.0, "burst": 1.0, "auto_max": False} | given
                    queue = self._rates.open(resource, given.get("per"), options["burst"], bool(auto_max))
                    self._limiters[resource] = self._limiter_type(queue), options
        limiter, options = self._limiters[resource]
        for key, value in given.items():
            if value != options[key]:
                raise InputError(
                    f"the limiter of {resource} already has {key}={options[key]}; "
                    "give its options when it is first asked for"
                )
        return limiter


class Agent(_BaseAgent[Limiter], Blocking):
    """One party's share of a pool, kept up to date by a thread of its own. Safe to use from any thread."""

    _limiter_type = Limiter

    def acquire(self, amounts: Amounts, timeout: float | None = None, *, priority: float = 0) -> Permit:
        """In a quota pool: wait until all the amounts can be taken. After a TimeoutError none has been.

        Among this agent's callers, a higher `priority` goes first.
        """
        return self._gate.acquire(amounts, timeout, priority)

    def wait_for_grant(self, timeout: float | None = None) -> dict[str, float]:
        """Wait for a grant of any resource, and return it. A TimeoutError says why there is none."""
        for _ in events(self._session, timeout if self._session.started else 0):
            if any((grant := self.grant).values()):
                return grant
        raise no_grant(self._session)

    def changes(self) -> Iterator[dict[str, float]]:
        """Yield the grant now and at each change, until the agent closes. A slow reader gets the latest."""
        last = None
        for _ in events(self._session):
            if (grant := self.grant) != last:
                last = grant
                yield copy(grant)
        if self.error is not None:
            raise self.error

    def on_change(self, callback: Callable[[dict[str, float]], object]) -> None:
        """Call `callback` with each of `changes()`, on a thread of its own. What it raises is logged."""

        def follow() -> None:
            try:
                for grant in self.changes():
                    try:
                        callback(grant)
                    except Exception:
                        log.exception("%s: the on_change callback failed", self._session.name)
            except Exception as error:
                if error is not self.error:  # which has been logged
                    raise

        threading.Thread(target=follow, name=f"ldp-aimd {self._session.name} changes", daemon=True).start()


class AsyncAgent(_BaseAgent[AsyncLimiter]):
    """`Agent` for asyncio. Its steps run on a thread, so they never hold up the loop."""

    _limiter_type = AsyncLimiter

    async def start(self) -> Self:
        """Join the pool. A refusal raises; an aggregator that can't be reached is tried until it can."""
        leave_on_sigterm()
        try:
            await asyncio.to_thread(self._session.start)
        except asyncio.CancelledError:
            await self.close()
            raise
        return self

    async def close(self) -> None:
        """Give up the grant and leave."""
        await asyncio.to_thread(self._session.close)

    async def __aenter__(self) -> Self:
        return await self.start()

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def acquire(self, amounts: Amounts, timeout: float | None = None, *, priority: float = 0) -> Permit:
        """Wait as `Agent.acquire` does. A call that is cancelled takes nothing."""
        return await self._gate.acquire_async(amounts, Options(timeout, priority))

    async def wait_for_grant(self, timeout: float | None = None) -> dict[str, float]:
        """Wait for a grant of any resource, and return it. A TimeoutError says why there is none."""
        async with aclosing(async_events(self._session, timeout if self._session.started else 0)) as waits:
            async for _ in waits:
                if any((grant := self.grant).values()):
                    return grant
        raise no_grant(self._session)

    async def changes(self) -> AsyncIterator[dict[str, float]]:
        """Yield the grant now and at each change, until the agent closes. A slow reader gets the latest."""
        last = None
        async with aclosing(async_events(self._session)) as waits:
            async for _ in waits:
                if (grant := self.grant) != last:
                    last = grant
                    yield copy(grant)
        if self.error is not None:
            raise self.error
