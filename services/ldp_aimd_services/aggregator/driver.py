"""A rate pool on the event loop: its server, its members' streams, and the one timer that drives them."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

import grpc

from ldp_aimd._wire.codec import encode_response
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol.events import (
    CapacitySet,
    Disconnected,
    Event,
    Evicted,
    Joined,
    Left,
    Output,
    Reconfigured,
    Reported,
    Tick,
)
from ldp_aimd_core.protocol.leases import Fault, Limits, MemberRecord
from ldp_aimd_core.protocol.messages import Answer, Hello, Leave, Report
from ldp_aimd_core.protocol.server import PoolServer
from ldp_aimd_core.protocol.snapshot import Snapshot
from ldp_aimd_core.rate.root import RateRoot
from ldp_aimd_services.aggregator.answer_bytes import AnswerBound
from ldp_aimd_services.aggregator.served_pool import (
    EXPIRED,
    FALLS_BACK,
    LOST,
    ServedPool,
    ServedRoot,
    Surroundings,
    Timer,
)
from ldp_aimd_services.aggregator.stream import Ending, Stream

_MISSING = "is gone, and its devices stay counted until it returns or `ldp-aimd evict` is run"

S = TypeVar("S", bound=PoolServer)

CODES = {
    Fault.MALFORMED: grpc.StatusCode.INVALID_ARGUMENT,
    Fault.OUT_OF_TURN: grpc.StatusCode.FAILED_PRECONDITION,
    Fault.OVER_SHARE: grpc.StatusCode.PERMISSION_DENIED,
    Fault.MINIMUMS: grpc.StatusCode.FAILED_PRECONDITION,
    Fault.POOL_FULL: grpc.StatusCode.RESOURCE_EXHAUSTED,
    Fault.LACKS_FEATURE: grpc.StatusCode.FAILED_PRECONDITION,
    Fault.TEAM: grpc.StatusCode.FAILED_PRECONDITION,
    Fault.DENIED: grpc.StatusCode.PERMISSION_DENIED,
    Fault.NO_POOL: grpc.StatusCode.NOT_FOUND,
    Fault.NAME_IN_USE: grpc.StatusCode.ALREADY_EXISTS,
    Fault.REPLACED: grpc.StatusCode.ABORTED,
    Fault.EXPIRED: grpc.StatusCode.DEADLINE_EXCEEDED,
    Fault.RESTATED: grpc.StatusCode.UNAVAILABLE,
}


class PoolDriver(ServedPool, Generic[S]):
    """Turns what happens on streams into events for a pool's server, and carries out each output."""

    def __init__(self, spec: PoolSpec, around: Surroundings) -> None:
        super().__init__(spec, around)
        self.pool: S | None = None  # a relay has none until it has been welcomed
        self.streams: dict[MemberRecord, Stream] = {}
        self.bound: AnswerBound = AnswerBound()
        self._stepped_at: float | None = None
        self._timer, self._wake_at = Timer(self.loop, self.poke), math.inf

    def snapshot(self) -> Snapshot | None:
        return self.pool.snapshot(self.loop.time()) if self.pool else None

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
        self._handle(Left(record, has_devices=not leave.no_agents))
        self._note_end(record, logging.INFO, "left")
        self.end(record, Ending(grpc.StatusCode.OK, ""))

    def lose(self, record: MemberRecord) -> None:
        """The member's call is over, however that came about."""
        if record in self.streams:
            self.note(logging.INFO, record.name, LOST)
            self.end(record, Ending(grpc.StatusCode.OK, ""))
        self.poke()

    def poke(self) -> None:
        """Do what is due. Called after every event, so it is cheap when nothing is."""
        if self.pool is None or not self.around.leads():
            return
        while self._wake_at <= self.loop.time():
            self._tick()
        self._timer.ring_by(self._wake_at)

    def end(self, record: MemberRecord, ending: Ending) -> None:
        """End a member's stream. The member stays counted, unless it has left or its lease has ended."""
        if (stream := self.streams.pop(record, None)) is not None:
            if self.pool is not None and record.connected:
                self._handle(Disconnected(record))
            self.bound.forget(record)
            stream.end(ending)

    def end_all(self, details: str) -> None:
        for record in list(self.streams):
            self.end(record, Ending(grpc.StatusCode.UNAVAILABLE, details))

    def close(self, details: str) -> None:
        self.end_all(details)
        self.pool = None
        self._timer.cancel()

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
                self._note_end(record, logging.WARNING, EXPIRED)
            self.end(record, Ending(CODES[fault], reason))

    def _note_end(self, record: MemberRecord, level: int, what: str) -> None:
        if self.pool is not None and record.name in self.pool.roster.leases.records:
            level, what = logging.WARNING, _MISSING
        self.note(level, record.name, what)

    def _send_down(self, output: Output) -> None:
        """Most members get the same answer, which is serialized once."""
        assert self.pool is not None
        last, answer, data, broadcast = None, None, b"", self.pool.roster.broadcast
        for named, message in output.send:
            if message is not last:
                last, data = message, encode_response(message)
                answer = message if isinstance(message, Answer) else answer
            for record in self.streams if named is None else (named,):
                self.streams[record].send(data)
                self.bytes["sent", self.bound.kind_of(message, record, broadcast)] += len(data)
        if answer is not None:
            now = self.loop.time()
            if answer.bits and self._stepped_at is not None:
                self.around.observe_step(now - self._stepped_at)
            self._stepped_at = now if answer.bits else None


class RootDriver(PoolDriver[RateRoot], ServedRoot):
    """Drives the root of a rate pool."""

    def __init__(self, spec: PoolSpec, around: Surroundings, fresh: bool, held_until: float) -> None:
        super().__init__(spec, around)
        self._open(fresh, max(held_until, self._outlast_stored_lease(fresh)))
        self._store_lease()

    def held_until(self) -> float:
        return self.pool.held_until() if self.pool else -math.inf

    def reconfigure(self, spec: PoolSpec) -> None:
        assert self.pool is not None
        self._adopt(spec)
        if spec.params.same_pool(self.pool.params):
            self._handle(Reconfigured(spec))
            self.poke()
        else:
            self.end_all("the pool has a new kind, rule or resources")
            self._open(False, self.pool.held_until())

    def leave(self, record: MemberRecord, leave: Leave, size: int) -> None:
        super().leave(record, leave, size)
        self._store_draws()

    def evict(self, name: str) -> Mapping[str, float]:
        """Stop counting a site's missing member, and return what it was counted at. Raises `Ending`."""
        assert self.pool is not None
        records = self.pool.roster.leases.records
        if (record := records.get(name)) is None:
            missing = [each.name for each in records.values() if each.gone]
            cause = f"the pool {self.spec.name} has no missing member {quoted(name)}{choices(name, missing)}"
            raise Ending(grpc.StatusCode.INVALID_ARGUMENT, cause)
        if not record.gone:
            cause = f"{quoted(name)} still has a lease; stop it, and wait until the lease has ended"
            raise Ending(grpc.StatusCode.FAILED_PRECONDITION, cause)
        freed = dict(zip(self.pool.params.resources, self.pool.site.peak(record), strict=True))
        self._handle(Evicted(record))
        self.note(logging.INFO, None, f"an operator evicts {name!r}, so its share is free")
        self._store_draws()
        return freed

    def close(self, details: str) -> None:
        if self.pool is not None and self.pool.held_until() <= self.loop.time():
            self._put(replace(self._stored, draws=self.pool.site.draws(), vacant=True, lease=0.0))
        self._lease_timer.cancel()
        super().close(details)

    def _override(self, capacity: Mapping[str, float], until: float) -> Mapping[str, float]:
        assert self.pool is not None
        self._handle(CapacitySet(capacity, until))
        self.poke()
        return dict(zip(self.pool.params.resources, self.pool.params.capacity, strict=True))

    def _open(self, fresh: bool, held_until: float) -> None:
        now, records, stored = self.loop.time(), self.around.records, self._stored
        draws = stored.draws if records and records.loaded else None
        pool = RateRoot(self.spec, now, fresh, held_until, draws, durable=records is not None)
        self.pool, self._wake_at = pool, math.inf
        self._restore_overrides()
        # Written whatever it said, so that an earlier leader's last write can't land after the first grant.
        record = replace(stored, vacant=False)
        if stored.vacant and not fresh:
            self._put(record, partial(self._end_grace_period, pool, held_until))
        else:
            self._put(record)
            if not fresh:
                what = (
                    f"no new grants for {pool.paused_until - now:.3g} s, while agents may hold earlier ones"
                )
                self.note(logging.INFO, None, what)
        for name in sorted(pool.site.awaited):
            self.note(
                logging.INFO, name, "has devices here, so no grant rises until it returns or is evicted"
            )

    def _end_grace_period(self, pool: RateRoot, held_until: float) -> None:
        if pool is self.pool:
            pool.end_grace_period(held_until)
            self._wake_at = -math.inf
            self.poke()

    def _store_draws(self) -> None:
        if self.pool is None or (stored := self.pool.stored_draws) is None:
            return

        def written() -> None:
            stored.written()
            self._store_draws()

        if (draws := stored.next_write(self.loop.time(), self.pool.params.handover)) is not None:
            self._put(replace(self._stored, draws=draws), written)

    def _tick(self) -> None:
        assert self.pool is not None
        if self.loop.time() >= self.pool.terms.overrides_end:
            self.note(logging.WARNING, "", FALLS_BACK)
        super()._tick()
        self._store_draws()
