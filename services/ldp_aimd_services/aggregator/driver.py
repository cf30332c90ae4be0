"""A pool on the event loop: its server, its members' streams, and the one timer that drives them."""

import asyncio
import logging
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import grpc

from ldp_aimd._wire.codec import encode_response
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.model.stored import Storage, StoredOverride, StoredPool
from ldp_aimd_core.model.wall_clock import WallClock
from ldp_aimd_core.pools import new_root
from ldp_aimd_core.protocol.events import (
    CapacitySet,
    Disconnected,
    Event,
    Joined,
    Left,
    Output,
    Reconfigured,
    Reported,
    Tick,
    Written,
)
from ldp_aimd_core.protocol.leases import Fault, Limits, MemberRecord
from ldp_aimd_core.protocol.messages import Answer, Hello, Leave, Report, Welcome
from ldp_aimd_core.protocol.server import PoolRoot, PoolServer
from ldp_aimd_services.aggregator.stream import Ending, Stream
from ldp_aimd_services.config.periods import SystemClock
from ldp_aimd_services.serving.logs import Throttle

log = logging.getLogger("ldp_aimd")
S = TypeVar("S", bound=PoolServer)

CODES = {
    Fault.MALFORMED: grpc.StatusCode.INVALID_ARGUMENT,
    Fault.OUT_OF_TURN: grpc.StatusCode.FAILED_PRECONDITION,
    Fault.OVER_SHARE: grpc.StatusCode.PERMISSION_DENIED,
    Fault.MINIMUMS: grpc.StatusCode.FAILED_PRECONDITION,
    Fault.POOL_FULL: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Fault.LACKS_FEATURE: grpc.StatusCode.FAILED_PRECONDITION,
    Fault.TEAM: grpc.StatusCode.FAILED_PRECONDITION,
    Fault.NAME_IN_USE: grpc.StatusCode.ALREADY_EXISTS,
    Fault.REPLACED: grpc.StatusCode.ABORTED,
    Fault.EXPIRED: grpc.StatusCode.DEADLINE_EXCEEDED,
    Fault.RESTATED: grpc.StatusCode.UNAVAILABLE,
}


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
    observe_step: Callable[[float], None]
    # Invariant: nothing is sent to a member while this is false. It fences a leader whose lease has ended.
    leads: Callable[[], bool] = lambda: True
    records: Records | None = None
    clock: WallClock = field(default_factory=SystemClock)


class PoolDriver(ABC, Generic[S]):
    """Turns what happens on streams into events for a pool's server, and carries out each output."""

    def __init__(self, spec: PoolSpec, around: Surroundings) -> None:
        self.spec = spec
        self.pool: S | None = None  # a relay has none until it has been welcomed
        self.streams: dict[MemberRecord, Stream] = {}
        self.bytes: Counter[tuple[str, str]] = Counter()  # by direction and kind
        self.reports = 0
        self.loop, self._observe_step, self._leads = around.loop, around.observe_step, around.leads
        # By level, so that a crowd of joins does not hide a lease that has ended.
        self._throttles = {level: Throttle(f"pool {spec.name}") for level in (logging.INFO, logging.WARNING)}
        self._stepped_at: float | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._timer_at = self._wake_at = math.inf

    @abstractmethod
    def reconfigure(self, spec: PoolSpec) -> None: ...

    def admit(self, hello: Hello, size: int, limits: Limits, stream: Stream) -> MemberRecord:
        """Welcome a member, or raise MemberError. `size` is that of its message in bytes, here and below."""
        assert self.pool is not None
        known = hello.name in self.pool.roster.leases.records
        output = self.pool.handle(Joined(hello, limits), self.loop.time())
        record, _ = output.welcomed
        self.streams[record] = stream
        self.bytes["received", "hello"] += size
        self.note(logging.INFO, record.name, "reconnected" if known else "joined", stream.peer)
        self._carry_out(output)
        self.poke()
        return record

    def report(self, record: MemberRecord, report: Report, size: int) -> None:
        self.bytes["received", "report"] += size
        self.reports += 1
        self._handle(Reported(record, report))
        self.poke()

    def leave(self, record: MemberRecord, leave: Leave, size: int) -> None:
        self.bytes["received", "leave"] += size
        self._handle(Left(record, leave))
        self.note(logging.INFO, record.name, "left")
        self.end(record, Ending(grpc.StatusCode.OK, ""))

    def lose(self, record: MemberRecord) -> None:
        """The member's call is over, however that came about."""
        if record in self.streams:
            self.note(logging.INFO, record.name, "lost its stream, and stays counted until its lease ends")
            self.end(record, Ending(grpc.StatusCode.OK, ""))
        self.poke()

    def poke(self) -> None:
        """Do what is due. Called after every event, so it is cheap when nothing is."""
        if self.pool is None or not self._leads():
            return
        while self._wake_at <= self.loop.time():
            self._tick()
        # A timer that is too early merely pokes again, so it is moved only when it would be too late.
        if self._wake_at < self._timer_at:
            if self._timer is not None:
                self._timer.cancel()
            self._timer, self._timer_at = self.loop.call_at(self._wake_at, self._ring), self._wake_at

    def end(self, record: MemberRecord, ending: Ending) -> None:
        """End a member's stream. The member stays counted, unless it has left or its lease has ended."""
        if (stream := self.streams.pop(record, None)) is not None:
            if self.pool is not None and record.connected:
                self._handle(Disconnected(record))
            stream.end(ending)

    def end_all(self, details: str) -> None:
        for record in list(self.streams):
            self.end(record, Ending(grpc.StatusCode.UNAVAILABLE, details))

    def close(self, details: str) -> None:
        self.end_all(details)
        self.pool = None
        if self._timer is not None:
            self._timer.cancel()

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

    def _ring(self) -> None:
        self._timer, self._timer_at = None, math.inf
        self.poke()

    def _tick(self) -> None:
        self._handle(Tick())

    def _handle(self, event: Event) -> None:
        assert self.pool is not None
        self._carry_out(self.pool.handle(event, self.loop.time()))

    def _carry_out(self, output: Output) -> None:
        self._wake_at = output.wake_at
        if output.send:
            self._send_down(output)
        for record, fault, reason in output.end:
            if fault == Fault.EXPIRED:
                self.note(
                    logging.WARNING, record.name, "went silent and its lease has ended; its share is free"
                )
            self.end(record, Ending(CODES[fault], reason))

    def _send_down(self, output: Output) -> None:
        """Most members get the same answer, which is serialized once."""
        last, answer, data, kind = None, None, b"", ""
        for record, message in output.send:
            if message is not last:
                last, data, kind = message, encode_response(message), "notice"
                if isinstance(message, Answer):
                    answer, kind = message, "notice" if message.state else "answer"
                elif isinstance(message, Welcome):
                    kind = "welcome"
            for stream in self.streams.values() if record is None else (self.streams[record],):
                stream.send(data)
                self.bytes["sent", kind] += len(data)
        if answer is not None:
            now = self.loop.time()
            if answer.bits and self._stepped_at is not None:
                self._observe_step(now - self._stepped_at)
            self._stepped_at = now if answer.bits else None


class RootDriver(PoolDriver[PoolRoot]):
    """Drives the root of a pool."""

    def __init__(self, spec: PoolSpec, around: Surroundings, fresh: bool, held_until: float) -> None:
        super().__init__(spec, around)
        self._has_store, self._clock = around.records is not None, around.clock
        self._records = around.records if around.records and around.records.loaded else None
        self._stored = (self._records.pools if self._records else {}).get(spec.name, StoredPool())
        self._open(fresh, held_until)

    def reconfigure(self, spec: PoolSpec) -> None:
        assert self.pool is not None
        before, self.spec = self.spec, spec
        if spec.params.same_pool(self.pool.params):
            old, new = before.params.capacity, spec.params.capacity
            for resource, was, now in zip(spec.params.resources, old, new, strict=True):
                if was != now:
                    self.note(logging.INFO, None, f"the capacity of {resource} goes from {was:g} to {now:g}")
            self._handle(Reconfigured(spec))
            self.poke()
        else:
            self.end_all("the pool has a new kind, rule or resources")
            self._store_final_record()
            self._open(False, self.pool.held_until())

    def close(self, details: str) -> None:
        self.end_all(details)
        self._store_final_record()
        super().close(details)

    def set_capacity(self, capacity: Mapping[str, float], seconds: float) -> None:
        assert self.pool is not None
        if self.pool.terms.overrides_end == math.inf:
            self.note(logging.INFO, "", "a program sets the capacity")
        now = self.loop.time()
        self._handle(CapacitySet(capacity, now + seconds))
        params = self.pool.params
        for name, most, reserved in zip(
            params.resources, params.capacity, self.pool.terms.reserves.total(), strict=False
        ):
            if most < reserved:
                warning = f"the capacity of {name} is set below its reserves of {reserved:g}"
                self.note(logging.WARNING, "", f"{warning}, which members that are cut off will still use")
        new = {
            name: StoredOverride(amount, self._clock.time(now), seconds) for name, amount in capacity.items()
        }
        self._store(replace(self._stored, overrides={**self._stored.overrides, **new}))
        self.poke()

    def _open(self, fresh: bool, held_until: float) -> None:
        now = self.loop.time()
        # Without a store that has been read, slow buckets start over, and limits that reset grant nothing.
        quota = self.spec.params.quota
        durable = self._records is not None or bool(self._has_store and quota and quota.resets)
        self.pool = new_root(self.spec, now, fresh, held_until, Storage(self._stored, durable, self._clock))
        self._confirmed, self._wake_at = False, now if durable and quota else math.inf
        self._restore_overrides(now)
        if not fresh:
            wait = self.pool.paused_until - now
            self.note(
                logging.INFO, None, f"no new grants for {wait:.3g} s, while agents may hold earlier ones"
            )

    def _restore_overrides(self, now: float) -> None:
        """Put stored capacities back in force for the rest of their time, before any member joins."""
        for resource, override in self._stored.overrides.items():
            left = override.seconds - max(self._clock.time(now) - override.at, 0.0)
            if left > 0 and resource in self.spec.params.resources:
                what = f"the capacity of {resource} stays at {override.capacity:g} for {left:.0f} s more"
                self.note(logging.INFO, None, f"{what}, as a program set it")
                self._handle(CapacitySet({resource: override.capacity}, now + left))
        self.poke()

    def _carry_out(self, output: Output) -> None:
        if output.store is not None:
            record = replace(output.store, overrides=self._stored.overrides)
            self._store(record, partial(self._written, self.pool))
        super()._carry_out(output)
        if self._confirmed:
            self._wake_at = -math.inf

    def _written(self, pool: PoolRoot | None) -> None:
        """The pool is told at the next tick, so that nothing is sent unless this aggregator still leads."""
        if pool is self.pool:
            self._confirmed, self._wake_at = True, -math.inf
            self.poke()

    def _store_final_record(self) -> None:
        """A root that ends in good order forfeits nothing of what it has written ahead."""
        if self.pool is not None:
            record = replace(self.pool.final_record(self.loop.time()), overrides=self._stored.overrides)
            if record != self._stored:
                self._store(record)

    def _store(self, record: StoredPool, written: Callable[[], None] = lambda: None) -> None:
        self._stored = record
        if self._records is not None:
            self._records.put(self.spec.name, record, written)

    def _tick(self) -> None:
        assert self.pool is not None
        if self.loop.time() >= self.pool.terms.overrides_end:
            self.note(
                logging.WARNING,
                "",
                "the capacity that a program set has run out, so the fallback is in force",
            )
        if self._confirmed:
            self._confirmed = False
            self._handle(Written())
        super()._tick()
