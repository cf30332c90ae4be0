"""Rate limits from the grants of a supply or load pool: a token bucket and a queue for each resource."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from ldp_aimd._gate.auto_max import AutoMax
from ldp_aimd._gate.bucket import Bucket
from ldp_aimd._gate.gate import Gate
from ldp_aimd._gate.permits import Permit, give_back
from ldp_aimd._gate.pool import Options
from ldp_aimd._session.alarms import set_alarm
from ldp_aimd._session.grants import clock
from ldp_aimd._session.waiting import forward, no_grant, resolve
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.ranking import Timers

if TYPE_CHECKING:
    from ldp_aimd._session.session import Session


class _Waiter(NamedTuple):
    weight: float
    arrived: float
    deadline: float


class RateQueue:
    """One resource's bucket and the callers that wait for it.

    A limiter is made before the pool's kind is known. In a quota pool the queue passes its callers on to the
    agent's `Gate`.
    """

    def __init__(self, resource: str, session: Session, gate: Gate, lock: threading.RLock) -> None:
        self.resource, self.session, self.gate, self.lock = resource, session, gate, lock
        self.bucket = Bucket()
        # First come, first served, or light callers would starve a heavy one.
        self.waiters: OrderedDict[Future[list[Permit]], _Waiter] = OrderedDict()
        self._deadlines = Timers()
        self.auto_max: AutoMax | None = None
        self.has_period = False  # the pool or the limiter's owner has stated one

    def take(self, weight: float, waits: bool) -> bool | None:
        """Take `weight` if it is there.

        A caller goes on to `enqueue` if it `waits`, or if this returns None.
        """
        if not 0 <= weight < math.inf:
            raise InputError(f"weight: must be a finite number, 0 or more, not {quoted(weight)}")
        session = self.session
        if session.in_quota:
            return True if self.gate.take({self.resource: weight}) else None
        if not session.running:
            if self.gate.shadow:
                return True
            raise no_grant(session)
        if not self.has_period:
            self.check_period()
        with self.lock:
            pause = math.inf if self.waiters else self.draw(clock(), weight)
            if self.auto_max is not None:
                self.auto_max.note(weight, held_back=bool(pause))
            stats, shadow = session.stats, self.gate.shadow
            if not pause:  # `stats.served` would take as long as all the rest
                stats.immediate += 1
                stats.taken[self.resource] += weight
            elif shadow and waits and pause < math.inf:
                stats.served(pause, {self.resource: weight})
            elif shadow or not waits:
                stats.refuse()
            return not pause or shadow

    def enqueue(self, weight: float, timeout: float | None) -> Future[list[Permit]]:
        """Return a future of the call's turn, with its permit in a quota pool."""
        if self.session.in_quota:
            if (limit := self.gate.limits.get(self.resource)) and limit.in_flight:
                raise InputError(
                    f"{self.resource} limits calls in flight, and a limiter cannot tell when a call ends; "
                    "use `with agent.acquire(...)`"
                )
            return self.gate.ask([(self.gate, {self.resource: weight})], Options(timeout))
        future: Future[list[Permit]] = Future()
        now = clock()
        with self.lock:
            self.waiters[future] = waiter = _Waiter(
                weight, now, math.inf if timeout is None else now + timeout
            )
            self._deadlines.set(waiter.deadline, self._time_out, future)
            self.session.stats.waiting += 1
        future.add_done_callback(self._leave)
        self._serve()
        return future

    def draw(self, now: float, weight: float) -> float:
        """Take from the bucket as `Bucket.take` does, under the lock."""
        if now >= self.bucket.expires and self.session.grants.expires > now:
            self.follow()  # the reserve has taken over, which is no event
        return self.bucket.take(now, weight)

    def follow(self) -> None:
        """Bring the bucket up to date with the grant and with the pool's period, under the lock."""
        session, bucket = self.session, self.bucket
        if not session.in_quota:
            if per := self.pools_period():
                self.has_period = True
                if per != bucket.per:
                    bucket.configure(per, bucket.burst)
            grants = session.grants
            bucket.follow(clock(), grants.of(session.name, [self.resource])[self.resource], grants.expires)
        if self.waiters:
            set_alarm(-math.inf, self._serve)

    def check_period(self) -> None:
        """A capacity that is meant for a minute must not pass in each second."""
        session = self.session
        if session.member is not None and not (self.has_period or session.in_quota or self.pools_period()):
            raise InputError(
                f"pool {session.pool} does not say what time its capacity of {self.resource} is for; give "
                'that resource per = "1s" or per = "1m" in the pools file, or pass per= to limiter()'
            )

    def pools_period(self) -> float:
        """Return the seconds that the pool's capacity is for, or 0 if it does not say."""
        params = self.session.member and self.session.member.params
        if params and params.per and self.resource in params.resources:
            return params.per[params.resources.index(self.resource)]
        return 0.0

    def _serve(self) -> None:
        """Serve the callers whose turn it is, and set an alarm for the next."""
        if self.session.in_quota:
            self._pass_on()
        with self.lock:
            now, pause = clock(), 0.0
            while self.waiters and not pause:
                pause = self._serve_first(now)
            if self._deadlines.next_at <= now:
                self._deadlines.ring(now)
                pause = 0.0
            grants = self.session.grants
            if grants.after and grants.expires > now:  # there is no event when the reserve takes over
                pause = min(pause, grants.expires - now)
            if self.waiters:
                set_alarm(min(now + pause, self._deadlines.next_at), self._serve)

    def _serve_first(self, now: float) -> float:
        """Return 0 if the first caller is done with, and otherwise how long it has yet to wait."""
        session, (future, waiter) = self.session, next(iter(self.waiters.items()))
        try:
            if not session.running:
                raise no_grant(session)
            check_resource(session, self.resource)
            self.check_period()
        except Exception as error:
            resolve(future, error)
        else:
            if not future.cancelled() and (pause := self.draw(now, waiter.weight)):
                return pause
            if resolve(future, []):
                session.stats.served(now - waiter.arrived, {self.resource: waiter.weight})
        self._leave(future)
        return 0.0

    def _pass_on(self) -> None:
        with self.lock:
            waiters = dict(self.waiters)
            for future in waiters:
                self._leave(future)
        for future, waiter in waiters.items():
            try:
                forward(self.enqueue(waiter.weight, waiter.deadline - clock()), future, give_back)
            except Exception as error:
                resolve(future, error)

    def _time_out(self, future: Future[list[Permit]], now: float) -> None:
        session, weight = self.session, self.waiters[future].weight
        session.stats.refuse()
        error = no_grant(session)
        if grant := session.grants.of(session.name, [self.resource])[self.resource]:
            error = TimeoutError(
                f"{session.name}: timed out waiting for {weight:g} of {self.resource}, "
                f"with a grant of {grant:g} per {self.bucket.per:g} s"
            )
        resolve(future, error)
        self._leave(future)

    def _leave(self, future: Future[list[Permit]]) -> None:
        with self.lock:
            if self.waiters.pop(future, None) is not None:
                self._deadlines.cancel(self._time_out, future)
                self.session.stats.waiting -= 1
                if self.waiters and (future.cancelled() or (future.done() and future.exception())):
                    set_alarm(-math.inf, self._serve)  # the next may be lighter


class RateGate:
    """Keeps an agent's queues in step with its grants, and applies the ceilings that `auto_max` finds.

    The buckets fill from the agent's start, so a limiter that is asked for late is not empty.
    """

    def __init__(self, session: Session, gate: Gate) -> None:
        self._session, self._gate = session, gate
        self._queues: dict[str, RateQueue] = {}
        self._lock = threading.RLock()  # a signal handler may close the agent in the middle of a call
        self._own_max = session.spec(session.name).max
        self._ceilings: dict[str, float] = {}
        # Watchers run before the report is sent, so a bucket has shrunk before the pool hears of a fall.
        session.watch(self._on_event)

    def open(self, resource: str, per: float | None, burst: float, auto_max: bool) -> RateQueue:
        queue = self._queue(resource)
        queue.has_period |= per is not None
        queue.check_period()
        if not self._session.closed:  # in a forked child the lock may be held for good
            with self._lock:
                queue.bucket.configure(queue.pools_period() or per or queue.bucket.per, burst)
                queue.auto_max = AutoMax(clock()) if auto_max else None
        return queue

    def update(self, change: Callable[[AgentSpec], AgentSpec]) -> None:
        """Edit the agent. `change` sees the user's own max, and the session gets it under the ceilings."""

        def under_ceilings(spec: AgentSpec) -> AgentSpec:
            own = change(replace(spec, max=self._own_max))
            self._own_max, high = own.max, dict(own.max)
            for resource, ceiling in self._ceilings.items():
                least, most = self._bounds(own, resource)
                high[resource] = min(max(ceiling, least), most)
            return replace(own, max=high)

        self._session.update(self._session.name, under_ceilings)

    def _queue(self, resource: str) -> RateQueue:
        return self._queues.get(resource) or self._queues.setdefault(
            resource, RateQueue(resource, self._session, self._gate, self._lock)
        )

    def _bounds(self, spec: AgentSpec, resource: str) -> tuple[float, float]:
        assert self._session.member is not None
        spec = spec.in_pool(self._session.member.params)
        return spec.min.get(resource, 0.0), spec.max.get(resource, math.inf)

    def _on_event(self) -> None:
        with self._lock:
            for resource in {*self._session.resources(self._session.name), *self._queues}:
                self._queue(resource).follow()
            ceilings = self._review_ceilings()
        if ceilings != self._ceilings:
            self._ceilings = ceilings
            self.update(lambda spec: spec)

    def _review_ceilings(self) -> dict[str, float]:
        session = self._session
        if session.member is None or not session.connected or session.in_quota:
            return self._ceilings
        params, ceilings = session.member.params, {}
        for resource, queue in list(self._queues.items()):
            if (auto_max := queue.auto_max) is not None and resource in params.resources:
                capacity = params.capacity[params.resources.index(resource)]
                least, most = self._bounds(replace(session.spec(session.name), max=self._own_max), resource)
                equal_share, bucket = capacity / max(params.agents, 1), queue.bucket
                auto_max.note_waiting(sum(waiter.weight for waiter in queue.waiters.values()))
                auto_max.review(clock(), bucket.grant, bucket.per, least, min(most, capacity), equal_share)
                if auto_max.value < math.inf:
                    ceilings[resource] = auto_max.value
        return ceilings


def check_resource(session: Session, resource: str) -> None:
    if (known := session.resources(session.name)) and resource not in known:
        raise InputError(f"the cost does not name {quoted(resource)}{choices(str(resource), known)}")
