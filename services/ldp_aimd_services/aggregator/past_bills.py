"""Keeps the bills of past periods in the store, apart from the record that calls have to write.

A period that has ended stays in that record until the next one ends, so there is that long to copy it here.
"""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import replace

from ldp_aimd._once import Once
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.stored import StoredBill, StoredPool
from ldp_aimd_core.quota.bill import OTHER, Bill
from ldp_aimd_services.aggregator.state_format import (
    BILLS_KEY,
    Json,
    decode_bills,
    encode_bills,
    pack_bill,
    unpack_bill,
)
from ldp_aimd_services.store.store import Store, StoreError

KEPT_SECONDS = 397 * 86_400  # the longest 13 months
MOST_BYTES = 1_000_000  # a ConfigMap holds 1 MiB
_RETRY_SECONDS = 5.0

Packed = dict[tuple[float, str, str], Json]  # by the end of the period, the pool and the resource


class PastBills:
    """The record of past bills. Trouble with it is logged, and holds no call up."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._known: Packed = {}  # as last read or written, to be put back if the record is removed
        self._noted: dict[tuple[str, str], StoredBill] = {}  # the last of each budget
        self._unwritten: Packed = {}
        self._due, self._troubles = False, Once(logging.ERROR)
        self.task: asyncio.Task[None] | None = None

    def note(self, pools: Mapping[str, StoredPool]) -> None:
        """Store the last period of each of these pools' budgets, if it is new or has changed."""
        for pool, record in pools.items():
            for resource, calendar in record.calendars.items():
                if (bill := calendar.last) and bill is not self._noted.get((pool, resource)):
                    self._noted[pool, resource] = bill
                    self._unwritten[bill.ends_at, pool, resource] = compact(bill)
                    self.write_soon()

    def write_soon(self) -> None:
        self._due = True
        if self.task is None or self.task.done():
            self.task = asyncio.create_task(self._write_all())

    def abandon(self) -> None:
        if self.task is not None:
            self.task.cancel()
        self.task, self._noted, self._unwritten = None, {}, {}

    async def read(self) -> Packed:
        """Raises StoreError, or InputError if the record is damaged or from a newer release."""
        return self._with_unwritten((await self._store.read(BILLS_KEY)).value)

    async def _write_all(self) -> None:
        while self._due:
            self._due = False
            try:
                await self._write()
                self._troubles.clear()
            except (StoreError, InputError) as error:
                self._troubles.log(f"the store {self._store} can't keep past bills: {error}")
                self._due = True
                await asyncio.sleep(_RETRY_SECONDS)

    async def _write(self) -> None:
        found, written = await self._store.read(BILLS_KEY), dict(self._unwritten)
        if not (bills := self._with_unwritten(found.value)):
            return
        bills = await asyncio.to_thread(within_bounds, bills)
        text = encode_bills((pool, resource, bill) for (_, pool, resource), bill in bills.items())
        if text != found.value and await self._store.write(BILLS_KEY, text, found.version) is None:
            raise StoreError("another aggregator has just written them")
        self._known = bills
        self._unwritten = {key: each for key, each in self._unwritten.items() if each is not written.get(key)}

    def _with_unwritten(self, text: str | None) -> Packed:
        if text is not None:
            self._known = {(bill["ends_at"], pool, name): bill for pool, name, bill in decode_bills(text)}
        return self._known | self._unwritten


def compact(bill: StoredBill) -> Json:
    """Sort the lines, so that names compress well, and keep ten digits of each amount that is not whole."""
    lines = sorted(
        (team, model, kind, amount if amount % 1 == 0 else float(f"{amount:.10g}"))
        for team, model, kind, amount in bill.lines
    )
    return pack_bill(replace(bill, lines=tuple(lines)))


def within_bounds(bills: Packed) -> Packed:
    """Return the last 13 months. If they are too large the oldest lose their models, and at last they go."""
    newest = max(bills)[0]
    kept = {key: bills[key] for key in sorted(bills) if key[0] > newest - KEPT_SECONDS}
    excess = len(encode_bills((*key[1:], bill) for key, bill in kept.items())) - MOST_BYTES
    for key, bill in kept.items():
        if excess > 0:
            kept[key] = _without_models(bill)
            excess -= len(bill["lines"]) - len(kept[key]["lines"])
    while excess > 0:
        excess -= len(kept.pop(next(iter(kept)))["lines"])
    return kept


def _without_models(packed: Json) -> Json:
    bill = unpack_bill(packed)
    merged = Bill((team, model and OTHER, kind, amount) for team, model, kind, amount in bill.lines)
    return compact(replace(bill, lines=merged.lines()))
