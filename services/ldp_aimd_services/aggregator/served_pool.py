"""What the drivers of all pools have in common: their surroundings, log, timer and record."""

import asyncio
import logging
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from ldp_aimd_core.model.params import LEASE_MARGIN
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.model.stored import StoredOverride, StoredPool
from ldp_aimd_core.model.wall_clock import WallClock
from ldp_aimd_core.protocol.snapshot import Snapshot
from ldp_aimd_services.aggregator.answer_bytes import AnswerBound
from ldp_aimd_services.config.periods import SystemClock
from ldp_aimd_services.serving.logs import Throttle

log = logging.getLogger("ldp_aimd")

LOST = "lost its stream, and stays counted until its lease ends"
EXPIRED = "went silent and its lease has ended; its share is free"
FALLS_BACK = "the capacity that a program set has run out, so the fallback is in force"


class Loop(Protocol):
    """What a driver needs of an event loop."""

    def time(self) -> float: ...

    def call_at(self, when: float, callback: Callable[[], None], /) -> Any: ...

    def call_soon_threadsafe(self, callback: Callable[[], None], /) -> object: ...


class Records(Protocol):
    """What a root's driver needs of the store."""

    pools: dict[str, StoredPool]
    loaded: bool  # if not, `pools` is empty and nothing is ever written

    def put(self, pool: str, record: StoredPool, written: Callable[[], None] = ...) -> None: ...


@dataclass(frozen=True, slots=True)
class Surroundings:
    """What the aggregator gives each of its drivers."""

    loop: Loop
    observe_step: Callable[[float], None] = lambda _: None
    # Invariant: nothing is sent to a member while this is false. It fences a leader whose lease has ended.
    leads: Callable[[], bool] = lambda: True
    records: Records | None = None
    clock: WallClock = field(default_factory=SystemClock)


class Timer:
    """A driver's one timer.

    One that rings too early does no harm, so it is moved only when it would be late.
    """

    def __init__(self, loop: Loop, ring: Callable[[], None]) -> None:
        self._loop, self._ring = loop, ring
        self._handle: asyncio.TimerHandle | None = None
        self._at = math.inf

    def ring_by(self, time: float) -> None:
        if time < self._at:
            self.cancel()
            self._handle, self._at = self._loop.call_at(time, self._rung), time

    def cancel(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle, self._at = None, math.inf

    def _rung(self) -> None:
        self._handle, self._at = None, math.inf
        self._ring()


class ServedPool(ABC):
    """One pool of the pools file, as the server, the metrics and the status page see it."""

    def __init__(self, spec: PoolSpec, around: Surroundings) -> None:
        self.spec, self.around, self.loop = spec, around, around.loop
        self.bytes: Counter[tuple[str, str]] = Counter()  # by direction and kind
        self.bound: AnswerBound | None = None  # a quota pool's answers travel among its grants
        self.reports = 0
        # By level, so that a crowd of joins does not hide a lease that has ended.
        self._throttles = {level: Throttle(f"pool {spec.name}") for level in (logging.INFO, logging.WARNING)}

    @abstractmethod
    def snapshot(self) -> Snapshot | None:
        """Return the pool's figures, or None while it is not being served."""

    @abstractmethod
    def reconfigure(self, spec: PoolSpec) -> None: ...

    @abstractmethod
    def close(self, details: str) -> None: ...

    def held_until(self) -> float:
        """Return when every grant that members may hold now will have ended."""
        return -math.inf

    def note(self, level: int, member: str | None, what: str, peer: str | None = None) -> None:
        """Log a line. Those about a member are throttled, as are those about a program (an empty name)."""
        if member is not None:
            if not (log.isEnabledFor(level) and self._throttles[level].allows((member, what))):
                return
            what = (f"{member!r} {what}" if member else what) + (f" from {peer}" if peer else "")
        log.log(
            level,
            "pool %s: %s",
            self.spec.name,
            what,
            extra={"pool": self.spec.name, "member": member or None},
        )


class ServedRoot(ServedPool):
    """A pool whose root is here. The store keeps its lease, and any capacity that a program sets."""

    def __init__(self, spec: PoolSpec, around: Surroundings) -> None:
        super().__init__(spec, around)
        # Invariant: every known lease from before the start or the last reload ends by then.
        self._earlier_leases_end = -math.inf
        self._lease_timer = Timer(self.loop, self._store_lease)

    def _outlast_stored_lease(self, fresh: bool) -> float:
        """Return when the leases of the last root will have ended, if the store knows."""
        if self._stored.lease and not fresh:
            self._outlast(self._stored.lease)
        return self._earlier_leases_end

    def _outlast(self, lease: float) -> None:
        self._earlier_leases_end = max(self._earlier_leases_end, self.loop.time() + lease * LEASE_MARGIN)

    def _store_lease(self) -> None:
        """Store a longer lease at once, and a shorter one when nobody can hold the longer any more."""
        lease, stored = self.spec.params.lease, self._stored
        if lease < stored.lease and self.loop.time() < self._earlier_leases_end:
            self._lease_timer.ring_by(self._earlier_leases_end)
        elif lease != stored.lease:
            self._put(replace(stored, lease=lease))

    @abstractmethod
    def _override(self, capacity: Mapping[str, float], until: float) -> Mapping[str, float]:
        """Put capacities in force until that time, and return all that are in force."""

    def set_capacity(self, capacity: Mapping[str, float], seconds: float) -> Mapping[str, float]:
        now = self.loop.time()
        self.note(logging.INFO, "", "a program sets the capacity")
        in_force = self._override(capacity, now + seconds)
        for column, (name, most) in enumerate(in_force.items()):
            if most < (reserved := sum(each[column] for each in self.spec.reserved.values())):
                warning = f"the capacity of {name} is set below its reserves of {reserved:g}"
                self.note(logging.WARNING, "", f"{warning}, which members that are cut off will still use")
        time, stored = self.around.clock.time(now), self._stored
        new = {name: StoredOverride(amount, time, seconds) for name, amount in capacity.items()}
        self._put(replace(stored, overrides={**stored.overrides, **new}))
        return in_force

    def _put(self, record: StoredPool, written: Callable[[], None] = lambda: None) -> None:
        if self.around.records is not None:
            self.around.records.put(self.spec.name, record, written)

    @property
    def _stored(self) -> StoredPool:
        return (self.around.records.pools if self.around.records else {}).get(self.spec.name, StoredPool())

    def _adopt(self, spec: PoolSpec) -> None:
        old = dict(zip(self.spec.params.resources, self.spec.params.capacity, strict=True))
        self._outlast(self.spec.params.lease)
        self.spec = spec
        self._store_lease()
        for resource, new in zip(spec.params.resources, spec.params.capacity, strict=True):
            if old.get(resource, new) != new:
                self.note(
                    logging.INFO, None, f"the capacity of {resource} goes from {old[resource]:g} to {new:g}"
                )

    def _restore_overrides(self) -> None:
        """Put stored capacities back in force for the rest of their time, before any member joins."""
        now = self.loop.time()
        for resource, override in self._stored.overrides.items():
            left = override.seconds - max(self.around.clock.time(now) - override.at, 0.0)
            if left > 0 and resource in self.spec.params.resources:
                what = f"the capacity of {resource} stays at {override.capacity:g} for {left:.0f} s more"
                self.note(logging.INFO, None, f"{what}, as a program set it")
                self._override({resource: override.capacity}, now + left)
