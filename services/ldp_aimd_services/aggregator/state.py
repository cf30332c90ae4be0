"""Keeps the pools' records in the store: one read when serving starts, then one write at a time.

Every write is a compare-and-swap. If another process has written in between, as a leader that has just lost
its lease may do, then this one's counts are out of date. It grants nothing more from them, and starts again
from the store.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Callable, Mapping

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.stored import StoredPool
from ldp_aimd_services.aggregator.past_bills import PastBills
from ldp_aimd_services.aggregator.state_format import KEY, decode, encode
from ldp_aimd_services.serving.logs import log
from ldp_aimd_services.store.store import Record, Store, StoreError

RETRY_SECONDS = 0.25
_CHECK_SECONDS = 1.0


class StateWriter:
    """The aggregator's record in its store."""

    def __init__(
        self, store: Store, overtaken: Callable[[], None], vet: Callable[[Mapping[str, StoredPool]], None]
    ) -> None:
        """`overtaken` is called when another process turns out to have written. `load` must follow.

        `vet` is given each record that is read, and raises InputError if it must not be served from.
        """
        self.pools: dict[str, StoredPool] = {}  # also those that the pools file no longer has
        self.loaded = False
        self.trouble = ""  # why the last read or write failed
        self.writes = 0
        self.past = PastBills(store)
        self._store, self._overtaken, self._vet = store, overtaken, vet
        self._known, self._name = Record(), ""
        self._unwritten: list[Callable[[], None]] = []  # what to call once `pools` is in the store
        self._task: asyncio.Task[None] | None = None
        self._watching: asyncio.Task[None] | None = None

    async def check(self) -> None:
        """Raise InputError if the record is damaged or too new. A store that is out of reach may pass."""
        with contextlib.suppress(StoreError, TimeoutError):
            await asyncio.wait_for(self.load(), _CHECK_SECONDS)
        self.abandon()

    async def load(self) -> None:
        """Read the record. Raises StoreError, or InputError if it is damaged or from a newer release."""
        self.abandon()
        try:
            found = await self._store.read(KEY)
            self._vet(pools := {} if found.value is None else decode(found.value)[0])
        except StoreError as error:
            self._note_failure(error)
            raise
        except InputError as error:
            self._note_failure(error)
            raise error.at(f"the store {self._store}") from None
        self._known, self._name, self.loaded = found, secrets.token_hex(8), True
        self.pools, self._watching = pools, asyncio.create_task(self._watch())
        self.past.note(pools)
        self._note_success()

    def put(self, pool: str, record: StoredPool, written: Callable[[], None] = lambda: None) -> None:
        """Store a pool's record, trying for as long as it takes, and then call `written`."""
        if self.loaded:
            self.pools[pool] = record
            self._write_soon(written)

    async def _watch(self) -> None:
        """Put the record back if it is removed while there is nothing to write."""
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            if self._known.value is not None and not self._unwritten:
                with contextlib.suppress(StoreError):
                    if (await self._store.read(KEY)).value is None:
                        self._write_soon(lambda: None)

    async def flush(self, timeout: float) -> bool:
        """Wait until nothing is left to write. Returns False if that takes longer than `timeout`."""
        if self._task is not None:
            await asyncio.wait([self._task], timeout=timeout)
        return self.loaded and not self._unwritten

    async def close(self, timeout: float) -> bool:
        """Write what is left, and stop. Returns whether the store has the last record."""
        if (stored := await self.flush(timeout)) and self.past.task is not None:
            await asyncio.wait([self.past.task], timeout=timeout)
        self.abandon()
        return stored

    def abandon(self) -> None:
        """Stop writing, as an aggregator must when it no longer leads."""
        for task in filter(None, (self._task, self._watching)):
            task.cancel()
        self._task, self._unwritten, self.loaded, self.pools = None, [], False, {}
        self.past.abandon()

    def _write_soon(self, written: Callable[[], None]) -> None:
        self._unwritten.append(written)
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._write_all())

    async def _write_all(self) -> None:
        while self._unwritten:
            count, pools, text = len(self._unwritten), dict(self.pools), encode(self.pools, self._name)
            try:
                if (version := await self._store.write(KEY, text, self._known.version)) is None:
                    await self._resolve_conflict()
                    continue
            except (StoreError, InputError) as error:
                self._note_failure(error)
                await asyncio.sleep(RETRY_SECONDS)
                continue
            self._known = Record(text, version)
            self.writes += 1
            self.past.note(pools)
            self._note_success()
            done, self._unwritten = self._unwritten[:count], self._unwritten[count:]
            for written in done:
                written()

    async def _resolve_conflict(self) -> None:
        found = await self._store.read(KEY)
        if found == self._known:
            raise StoreError("it refused a write, though the record has not changed")
        if found.value is None:
            log.warning("the record in the store %s has been removed, so it is written again", self._store)
            self.past.write_soon()
        elif found.value != self._known.value and decode(found.value)[1] != self._name:
            log.warning("another aggregator has written to the store %s, so it is read again", self._store)
            self._task = None
            self.abandon()
            asyncio.get_running_loop().call_soon(self._overtaken)
            return
        self._known = found

    def _note_failure(self, error: Exception) -> None:
        if str(error) != self.trouble:
            log.error("the store %s can't be used: %s", self._store, error)
        self.trouble = str(error)

    def _note_success(self) -> None:
        if self.trouble:
            log.info("the store %s works again", self._store)
        self.trouble = ""
