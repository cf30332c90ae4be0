"""When the root writes to its store, and what has to wait for a write.

Normally the store is a block ahead, and a grant is sent at once. A grant that goes past what is stored is
still made, but it is held back until the next write is confirmed. Until then no further call takes from that
limit. A settlement of a stored limit is acknowledged only once a write has it. One write is under way at a
time.
"""

import math

from ldp_aimd_core.model.stored import StoredPool
from ldp_aimd_core.quota.budget import Budget
from ldp_aimd_core.quota.call import Call
from ldp_aimd_core.quota.pool import QuotaPool
from ldp_aimd_core.quota.queue import Queue
from ldp_aimd_core.quota.seats import Process

# Settlements wait for up to so many seconds to be written together, unless their member is about to leave.
_GATHER_SECONDS = 5.0


class Journal:
    """The writes of all the root's pools."""

    def __init__(self, queue: Queue) -> None:
        self._queue = queue
        self.held: list[Call] = []  # the grants that wait for a write
        self._touched: set[QuotaPool] = set()  # the pools that may need a write
        self._unwritten: set[QuotaPool] = set()  # those that the next write must have
        self._writing: list[QuotaPool] = []
        # The settlements that wait for the next write, and those that are in the one that is under way.
        self._gathered: list[tuple[Process, int]] = []
        self._in_write: list[tuple[Process, int]] = []
        self._due_at = math.inf
        self._write_is_under_way = False

    @property
    def wake_at(self) -> float:
        return math.inf if self._write_is_under_way else self._due_at

    def touch(self, pool: QuotaPool) -> None:
        self._touched.add(pool)

    def note_settlement(self, process: Process, sequence: int, pools: list[QuotaPool], now: float) -> None:
        self._touched.update(pools)
        self._unwritten.update(pools)
        self._gathered.append((process, sequence))
        self._due_at = min(self._due_at, now + _GATHER_SECONDS)

    def write_by(self, pool: QuotaPool, time: float) -> None:
        self._unwritten.add(pool)
        self._due_at = min(self._due_at, time)

    def hurry(self, now: float) -> None:
        if self._gathered:
            self._due_at = now

    def forget(self, pool: QuotaPool) -> None:
        self._touched.discard(pool)
        self._unwritten.discard(pool)
        self._writing = [each for each in self._writing if each is not pool]

    def start_write(self, now: float) -> dict[str, StoredPool]:
        """Return the records to store now, by pool. If there are any, `confirm` must follow."""
        if self._write_is_under_way or not (self._touched or now >= self._due_at):
            return {}
        low = {pool for pool in self._touched if any(each.runs_low(now) for each in pool.stored.values())}
        self._touched.clear()
        if not low and now < self._due_at:
            return {}
        self._writing = sorted(low | self._unwritten, key=lambda pool: pool.spec.name)
        self._in_write, self._gathered, self._unwritten, self._due_at = self._gathered, [], set(), math.inf
        self._write_is_under_way = True
        if not self._writing:  # their pools have been removed
            self.confirm(now)
        return {pool.spec.name: pool.record(now) for pool in self._writing}

    def confirm(self, now: float) -> None:
        """The store has the records that were last given out."""
        for pool in self._writing:
            self._touched.add(pool)
            for resource in pool.stored.values():
                resource.confirm()
                self._queue.review_resource(resource, now)
                if isinstance(resource, Budget) and resource.is_ahead:  # it gives that back once it is idle
                    self.write_by(pool, now + _GATHER_SECONDS)
        self._writing, self._write_is_under_way = [], False
        _acknowledge(self._in_write)

    def confirm_all(self) -> None:
        """The store has every pool's final record."""
        _acknowledge(self._in_write)
        _acknowledge(self._gathered)


def is_written(call: Call, now: float) -> bool:
    return all(share.resource.is_written(share, now) for share in call.amounts)


def _acknowledge(settlements: list[tuple[Process, int]]) -> None:
    for process, sequence in settlements:
        process.counted.append(sequence)
    settlements.clear()
