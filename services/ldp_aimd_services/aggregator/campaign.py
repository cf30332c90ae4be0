"""Runs an election against a store, and tells the aggregator when it leads."""

import asyncio
import contextlib
import math
import socket
from collections.abc import Callable

from ldp_aimd._once import Once
from ldp_aimd._session.host import THIS_PROCESS, Host
from ldp_aimd_core.protocol.election import Election
from ldp_aimd_services.serving.logs import log
from ldp_aimd_services.store.store import Lock, StoreError

# A standby reads the lock this often, so it follows a leader that resigns this soon.
POLL_SECONDS = 0.1
RENEWALS_PER_LEASE = 6
# An aggregator stays ready for so many leases without its store. One that has never reached it is not ready.
_READY_LEASES = 3


class Campaign:
    """One aggregator's part in an election: as a standby it polls the lock, and as leader it renews it."""

    def __init__(self, lock: Lock, seconds: float, host: Host = THIS_PROCESS) -> None:
        self._lock, self._clock = lock, host.clock
        self._election = Election(f"{socket.gethostname()}_{host.new_id()[:16]}", seconds)
        self._serving = False
        self._holds_lock = False  # the last write succeeded, so a renewal needs no read first
        self._reached_at, self._last_error = -math.inf, "it has not answered yet"
        self._troubles = Once()
        self._stopping = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    def leads(self) -> bool:
        return self._serving and self._election.leads(self._clock())

    def unready(self) -> str | None:
        if self._clock() < self._reached_at + _READY_LEASES * self._election.seconds:
            return None
        return f"the election's store can't be used: {self._last_error}"

    def enter(self, serve: Callable[[bool], None], stand_by: Callable[[], None], fresh: bool) -> None:
        """Set what is called when this aggregator gains and loses the lead.

        `serve` is passed True if no grace period is needed: `fresh` was given, and nobody has led before.
        """
        self._election = Election(self._election.identity, self._election.seconds, first=fresh)
        self._serve, self._stand_by = serve, stand_by

    def start(self) -> None:
        self._task = asyncio.create_task(self._run())

    async def turn(self) -> float:
        """Try once to take or renew the lock. Returns the pause before the next try, in seconds."""
        began = self._clock()
        try:
            self._holds_lock = await self._acquire_or_renew()
            if self._troubles.clear() and self._reached_at > -math.inf:
                log.info("the election's store answers again")
            self._reached_at, self._last_error = self._clock(), ""
        except StoreError as error:
            if self._clock() > self._reached_at + POLL_SECONDS * 2:
                self._troubles.log(f"the election's store can't be used: {error}")
                self._last_error = str(error)
            self._holds_lock = False
        self._step_down_if_expired()
        if not self._holds_lock:
            return POLL_SECONDS
        return max(began + self._election.seconds / RENEWALS_PER_LEASE - self._clock(), 0.0)

    async def stop(self) -> None:
        """Release the lock, so that a standby takes over at once. The pools must have been closed."""
        election, self._serving = self._election, False
        self._stopping.set()
        if self._task is not None:
            await self._task
        led = election.leads(self._clock())
        election.resign()
        if (entry := election.entry) is not None and led:
            try:
                # Somebody may have changed the version since the last renewal, as Helm does with a label.
                if not await self._lock.write(entry, "", election.seconds):
                    entry = await self._lock.read()
                    if entry.holder == election.identity:
                        await self._lock.write(entry, "", election.seconds)
            except StoreError as error:
                log.warning("the lead could not be handed over, so standbys wait for the lease: %s", error)
        await self._lock.close()

    async def _run(self) -> None:
        while not self._stopping.is_set():
            turn = asyncio.create_task(self.turn())
            while not (await asyncio.wait([turn], timeout=POLL_SECONDS))[0]:
                # The lease may run out while the store is silent, and members should hear of that at once.
                self._step_down_if_expired()
                if self._stopping.is_set() and not self._election.leads(self._clock()):
                    turn.cancel()  # there is no lease to hand over, so the exit need not wait
                    return
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), turn.result())

    async def _acquire_or_renew(self) -> bool:
        """Write the lock if the election allows it. Returns whether the write succeeded."""
        election = self._election
        if not self._holds_lock:
            election.read(await self._lock.read(), self._clock())
        if (over := election.entry) is None or not election.may_write(sent_at := self._clock()):
            return False
        first = election.first
        if self._holds_lock:
            version = await self._lock.renew(over)
        else:
            version = await self._lock.write(over, election.identity, election.seconds)
        # If the lease ran out during the write, the pools have missed steps and must start over.
        self._step_down_if_expired()
        if version is None:
            return False
        election.wrote(version, sent_at)
        if election.leads(self._clock()) and not (self._serving or self._stopping.is_set()):
            log.info("this aggregator leads")
            self._serving = True
            self._serve(first)
        return True

    def _step_down_if_expired(self) -> None:
        if self._serving and not self._election.leads(self._clock()):
            log.warning("this aggregator no longer leads")
            self._serving = False
            self._stand_by()
