"""What stands between an agent's session and its limiters: for each resource, a bucket and a queue."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ldp_aimd._limiter.auto_max import AutoMax
from ldp_aimd._limiter.bucket import Bucket
from ldp_aimd._runtime.grants import clock
from ldp_aimd._runtime.waiting import no_grant
from ldp_aimd_core.errors import InputError
from ldp_aimd_core.inputs.error_text import quoted
from ldp_aimd_core.spec import AgentSpec

if TYPE_CHECKING:
    from ldp_aimd._runtime.session import Session


@dataclass(eq=False, slots=True)
class _Waiter:
    """A caller in a queue."""

    weight: float
    wake: Callable[[], None]


@dataclass(slots=True)
class Queue:
    """One resource's bucket, and the callers that wait for it."""

    resource: str
    bucket: Bucket = field(default_factory=Bucket)
    # First come, first served, or light callers would starve a heavy one. Only the first is ever woken.
    waiters: deque[_Waiter] = field(default_factory=deque)
    auto_max: AutoMax | None = None


class Queues:
    """An agent's queues. Buckets fill from its start, so a limiter that is asked for late is not empty."""

    def __init__(self, session: Session, spec: AgentSpec) -> None:
        self._resources = spec.cost.resources
        self._queues = {resource: Queue(resource) for resource in self._resources}
        self._session = session
        self._grants = session.grants
        self._lock = threading.RLock()  # a signal handler may close the agent in the middle of a call
        self._own_max = spec.max
        self._ceilings: dict[str, float] = {}
        # Watchers run before the report is sent, so a bucket has spilt before the pool hears of a fall.
        session.watch(self._on_event)

    def open(self, resource: str, per: float, burst: float, follows_callers: bool) -> Queue:
        queue = self._queues[resource]
        if not self._session.closed:  # in a forked child the lock may be held for good
            with self._lock:
                queue.bucket.configure(per, burst)
                queue.auto_max = AutoMax(clock(), per) if follows_callers else None
        return queue

    def update(self, change: Callable[[AgentSpec], AgentSpec]) -> None:
        """`change` sees and sets the user's own max. The session gets it with the ceilings applied."""

        def under_ceilings(spec: AgentSpec) -> AgentSpec:
            own = change(replace(spec, max=self._own_max))
            self._own_max, high = own.max, dict(own.max)
            for resource, auto_max in self._ceilings.items():
                high[resource] = min(max(auto_max, own.min.get(resource, 0.0)), high.get(resource, math.inf))
            return replace(own, max=high)

        self._session.update(self._session.name, under_ceilings)

    def take(self, queue: Queue, weight: float) -> bool:
        if not 0 <= weight < math.inf:
            raise InputError(f"weight: must be a finite number, 0 or more, not {quoted(weight)}")
        session = self._session
        if session.closed or session.error is not None or not session.started:
            raise no_grant(session)
        with self._lock:
            if session.grants is not self._grants:
                self._follow()
            taken = not queue.waiters and not queue.bucket.take(clock(), weight)
            if queue.auto_max is not None:
                queue.auto_max.asked += weight
                queue.auto_max.held_back += 0.0 if taken else weight
            return taken

    def wait(
        self, queue: Queue, weight: float, timeout: float | None, wake: Callable[[], None]
    ) -> Generator[float | None, None, None]:
        """Ends when `weight` is taken. Until then it yields how long to sleep, unless `wake` is called."""
        session, waiter = self._session, _Waiter(weight, wake)
        deadline = math.inf if timeout is None else clock() + timeout
        try:
            with self._lock:
                queue.waiters.append(waiter)
            while not session.closed and session.error is None:
                with self._lock:
                    if session.grants is not self._grants:
                        self._follow()
                    now = clock()
                    pause = queue.bucket.take(now, weight) if queue.waiters[0] is waiter else math.inf
                if not pause:
                    return
                if not now < deadline:
                    raise self._timed_out(queue, weight)
                pause = min(pause, deadline - now)
                yield pause if pause < threading.TIMEOUT_MAX else None
            raise no_grant(session)
        finally:
            with self._lock:
                if waiter in queue.waiters:
                    was_first = queue.waiters[0] is waiter
                    queue.waiters.remove(waiter)
                    if was_first and queue.waiters:
                        queue.waiters[0].wake()

    def _timed_out(self, queue: Queue, weight: float) -> Exception:
        session = self._session
        if not (grant := session.grants.of(session.name, self._resources)[queue.resource]):
            return no_grant(session)
        return TimeoutError(
            f"{session.name}: timed out waiting for {weight:g} of {queue.resource}, "
            f"with a grant of {grant:g} per {queue.bucket.per:g} s"
        )

    def _follow(self) -> None:
        self._grants = grants = self._session.grants
        now = clock()
        for resource, grant in grants.of(self._session.name, self._resources).items():
            queue = self._queues[resource]
            queue.bucket.follow(now, grant, grants.expires)
            if queue.waiters:
                queue.waiters[0].wake()

    def _on_event(self) -> None:
        with self._lock:
            self._follow()
            ceilings = self._review()
        if ceilings != self._ceilings:
            self._ceilings = ceilings
            self.update(lambda spec: spec)

    def _review(self) -> dict[str, float]:
        session = self._session
        if session.member is None or not session.connected:
            return self._ceilings
        params, ceilings = session.member.params, {}
        for resource, queue in self._queues.items():
            if (auto_max := queue.auto_max) is not None:
                capacity = params.capacity[params.resources.index(resource)]
                least = session.spec(session.name).min.get(resource, 0.0)
                most = min(self._own_max.get(resource, math.inf), capacity)
                auto_max.held_back = max(auto_max.held_back, sum(waiter.weight for waiter in queue.waiters))
                auto_max.review(clock(), queue.bucket.grant, least, most, capacity / max(params.agents, 1))
                if auto_max.value < math.inf:
                    ceilings[resource] = auto_max.value
        return ceilings
