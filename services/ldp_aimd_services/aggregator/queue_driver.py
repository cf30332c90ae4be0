"""The quota pools on the event loop: their one root, its members' streams, and the timer that drives them."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import grpc

from ldp_aimd._wire import codec, queue_codec
from ldp_aimd_core.model.params import LEASE_MARGIN
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.model.stored import Storage, StoredPool
from ldp_aimd_core.protocol.messages import Answer
from ldp_aimd_core.protocol.snapshot import Snapshot
from ldp_aimd_core.quota import figures
from ldp_aimd_core.quota import messages as m
from ldp_aimd_core.quota.call import Call
from ldp_aimd_core.quota.root import QuotaRoot, Refused
from ldp_aimd_core.quota.seats import Authorize, Process
from ldp_aimd_services.aggregator.served_pool import (
    EXPIRED,
    FALLS_BACK,
    LOST,
    ServedRoot,
    Surroundings,
    Timer,
)
from ldp_aimd_services.aggregator.stream import Ending, Outlet

_NOTES = {
    "joined": (logging.INFO, "joined"),
    "left": (logging.INFO, "left"),
    "lost": (logging.INFO, LOST),
    "expired": (logging.WARNING, EXPIRED),
}


class QueueDriver:
    """Passes what happens on the streams of calls to the root, and carries out what it returns."""

    def __init__(self, around: Surroundings) -> None:
        records = around.records
        # Without a store that has been read, slow buckets start over, and budgets grant nothing.
        found = records.pools if records and records.loaded else None
        self.root, self.around = QuotaRoot(Storage(found, records is not None, around.clock)), around
        self.pools: dict[str, QuotaDriver] = {}
        self.streams: dict[Process, Outlet] = {}
        self._timer = Timer(around.loop, self.poke)

    def connect(self, session: str, authorize: Authorize, stream: Outlet) -> Process:
        if old := self.root.processes.get(session):
            self.end(old, Ending(grpc.StatusCode.ABORTED, "the member has opened a newer stream"))
        process = self.root.connect(session, authorize, self.around.loop.time())
        self.streams[process] = stream
        return process

    def receive(self, process: Process, requests: Sequence[m.Request]) -> Refused:
        """This may raise MemberError.

        A root that does not lead takes nothing in, and so acknowledges nothing.
        """
        if not self.around.leads():
            return []
        refused = self.root.receive(process, requests, self.around.loop.time())
        self.poke()
        return refused

    def end(self, process: Process, ending: Ending) -> None:
        if (stream := self.streams.pop(process, None)) is not None:
            self.root.disconnect(process, self.around.loop.time())
            stream.end(ending)
            self._timer.ring_by(self.around.loop.time())

    def close(self, details: str, stored: bool = False) -> None:
        """End all streams.

        If the pools' final records are `stored`, the last settlements are acknowledged.
        """
        for process, replies in self.root.final_replies() if stored else ():
            if process in self.streams:
                self.streams[process].send(queue_codec.encode_replies(replies))
        for process in list(self.streams):
            self.end(process, Ending(grpc.StatusCode.UNAVAILABLE, details))
        self._timer.cancel()

    def worst_cases(self) -> set[Call]:
        """Return the calls of connected members that hold, or wait for, their worst case of a budget."""
        calls = (call for process in self.streams for call in process.calls.values())
        return {call for call in calls if call.ask.worst_case and not call.ask.block}

    def poke(self) -> None:
        """Do what is due."""
        if not self.around.leads():
            return
        output = self.root.flush(self.around.loop.time())
        for place, (name, record) in enumerate(output.store.items(), 1):
            self.pools[name].store(record, self._written if place == len(output.store) else lambda: None)
        for process, replies in output.send:
            self.streams[process].send(queue_codec.encode_replies(replies))
        for seat, step in output.steps:
            self.pools[seat.join.pool].count_step(step)
        for process in output.silent:
            self.end(
                process, Ending(grpc.StatusCode.DEADLINE_EXCEEDED, "the member has been silent for too long")
            )
        for seat, what in output.notes:
            if pool := self.pools.get(seat.join.pool):
                stream = self.streams.get(seat.process) if what == "joined" else None
                pool.note(_NOTES[what][0], seat.join.name, _NOTES[what][1], stream.peer if stream else None)
        for name in output.fallen_back:
            self.pools[name].note(logging.WARNING, "", FALLS_BACK)
        self._timer.ring_by(output.wake_at)

    def _written(self) -> None:
        self.root.written(self.around.loop.time())
        self.poke()


class QuotaDriver(ServedRoot):
    """One pool of the queue."""

    def __init__(
        self, spec: PoolSpec, queue: QueueDriver, around: Surroundings, fresh: bool, held_until: float
    ) -> None:
        super().__init__(spec, around)
        now = self.loop.time()
        if not fresh:
            self._outlast(spec.params.lease)
        held_until = max(held_until, self._outlast_stored_lease(fresh))
        self.queue, self.pool = queue, queue.root.open(spec, held_until, now)
        self._stepped: tuple[int, float] = (0, now)
        queue.pools[spec.name] = self
        self._restore_overrides()
        self._store_lease()
        queue.poke()

    def snapshot(self) -> Snapshot:
        return figures.snapshot(self.pool, self.loop.time())

    def reconfigure(self, spec: PoolSpec) -> None:
        is_new = not spec.params.same_pool(self.spec.params)
        self._adopt(spec)
        self.queue.root.reconfigure(spec, self.loop.time())
        if is_new:
            self._restore_overrides()
        self.queue.poke()

    def held_until(self) -> float:
        return max(self._earlier_leases_end, self.loop.time() + self.spec.params.lease * LEASE_MARGIN)

    def close(self, details: str) -> None:
        """A pool that ends in good order forfeits nothing of what it has written ahead."""
        record = self.queue.root.close(self.spec.name, self.loop.time())
        if self.pool.has_store:
            self.store(record, lambda: None)
        self._lease_timer.cancel()
        del self.queue.pools[self.spec.name]
        self.queue.poke()

    def store(self, record: StoredPool, written: Callable[[], None]) -> None:
        self._put(replace(record, overrides=self._stored.overrides, lease=self._stored.lease), written)

    def count_step(self, step: m.Step) -> None:
        """Count a message of the supply as a rate pool does, without the frame that carries it here."""
        message, now = step.message, self.loop.time()
        kind = "welcome" if not isinstance(message, Answer) else "notice" if message.state else "answer"
        self.bytes["sent", kind] += len(codec.encode_response(message))
        self.reports += isinstance(message, Answer)
        if (steps := self.pool.supply.root.steps) != self._stepped[0]:
            self.around.observe_step(now - self._stepped[1])
        if steps != self._stepped[0] or kind == "welcome":
            self._stepped = steps, now

    def _override(self, capacity: Mapping[str, float], until: float) -> Mapping[str, float]:
        self.queue.root.set_capacity(self.spec.name, capacity, until, self.loop.time())
        self.queue.poke()
        return {name: each.limit.capacity for name, each in self.pool.resources.items()}
