"""The format of the aggregator's record in its store: one JSON object for all pools.

Users' stores hold this format, so every later release must read it. Any change to what is written needs a
new VERSION, a migration in `decode`, and a fixture in tests/services/aggregator/state.

    {"format": "ldp-aimd-state", "version": 3, "writer": "...", "crc32": 123, "pools": {POOL: {
        "calendars": {RESOURCE: {"period", "timezone", "ends_at", "spent", "teams": {TEAM: spent},
                                 "lines": LINES, "last": BILL or null}},
        "buckets": {RESOURCE: {"level", "at", "ahead"}},
        "overrides": {RESOURCE: {"capacity", "at", "seconds"}},
        "settled": {SESSION: {"sequence", "at"}},
        "draws": {MEMBER: {RESOURCE: amount}}, "vacant": false, "lease": seconds}}}

`crc32` covers `pools` as compact JSON with sorted keys. `writer` names the process that wrote the record.
`ends_at` is null for a budget that never resets. A BILL is {"period", "timezone", "ends_at", "lines": LINES}.
LINES is Base64 of zlib of four JSON lists: the lines' teams, models, kinds and amounts. Version 1 has no
`settled`, and versions 1 and 2 have no `lines` and no `last`, so their spending is on the bill as unsettled.
They have no `draws`, `vacant` or `lease` either.

The bills of past periods are a second record, so that no call has to write them:

    {"format": "ldp-aimd-bills", "version": 1, "crc32": 123, "bills": [[POOL, RESOURCE, BILL], ...]}
"""

import base64
import contextlib
import functools
import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, replace
from typing import Any

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.stored import (
    Line,
    StoredBill,
    StoredBucket,
    StoredCalendar,
    StoredOverride,
    StoredPool,
    StoredSettlement,
)

KEY, BILLS_KEY = "state", "bills"
FORMAT, VERSION = "ldp-aimd-state", 3
BILLS_FORMAT, BILLS_VERSION = "ldp-aimd-bills", 1

Json = dict[str, Any]


def encode(pools: Mapping[str, StoredPool], writer: str) -> str:
    body = {
        name: asdict(replace(pool, calendars={}))
        | {"calendars": {resource: _put_calendar(each) for resource, each in pool.calendars.items()}}
        for name, pool in pools.items()
    }
    return _compact(
        {"format": FORMAT, "version": VERSION, "writer": writer, "crc32": _crc(body), "pools": body}
    )


def decode(text: str) -> tuple[dict[str, StoredPool], str]:
    """Return the pools and the writer, or raise InputError if the record is damaged or too new."""
    with _reading("its record", "to start every limit from 0"):
        record = _checked(text, "its record", FORMAT, VERSION, "pools")
        return {name: _pool(pool) for name, pool in record["pools"].items()}, record["writer"]


def encode_bills(bills: Iterable[tuple[str, str, Json]]) -> str:
    """Each is a pool, a resource, and what `pack_bill` has returned."""
    body = list(bills)
    return _compact({"format": BILLS_FORMAT, "version": BILLS_VERSION, "crc32": _crc(body), "bills": body})


def decode_bills(text: str) -> list[tuple[str, str, Json]]:
    with _reading("its record of past bills", "to do without them"):
        record = _checked(text, "its record of past bills", BILLS_FORMAT, BILLS_VERSION, "bills")
        return [(pool, resource, bill) for pool, resource, bill in record["bills"]]


def pack_bill(bill: StoredBill | StoredCalendar) -> Json:
    ends_at = bill.ends_at if bill.ends_at < math.inf else None
    return {"period": bill.period, "timezone": bill.timezone, "ends_at": ends_at, "lines": _pack(bill.lines)}


def unpack_bill(bill: Json) -> StoredBill:
    ends_at = math.inf if bill["ends_at"] is None else float(bill["ends_at"])
    columns = json.loads(zlib.decompress(base64.b64decode(bill["lines"]))) if "lines" in bill else []
    return StoredBill(bill["period"], bill["timezone"], ends_at, tuple(zip(*columns, strict=True)))


@functools.lru_cache(8)  # the last period's lines are the same in nearly every write
def _pack(lines: tuple[Line, ...]) -> str:
    return base64.b64encode(zlib.compress(_compact(list(zip(*lines, strict=True))).encode())).decode()


@contextlib.contextmanager
def _reading(subject: str, consequence: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, zlib.error):
        raise InputError(
            f"{subject} is damaged, and has been left as it is; restore it from a backup, or remove it "
            f"{consequence}"
        ) from None


def _checked(text: str, subject: str, name: str, newest: int, body: str) -> Json:
    record: Json = json.loads(text)
    if record["format"] != name or record["version"] < 1:
        raise ValueError
    if record["version"] > newest:
        raise InputError(
            f"{subject} has format version {record['version']}, and this release reads up to {newest}; it "
            "has been left as it is, so run the newer release that wrote it"
        )
    if record["crc32"] != _crc(record[body]):
        raise ValueError
    return record


def _pool(pool: dict[str, Any]) -> StoredPool:
    return StoredPool(
        {name: _calendar(each) for name, each in pool["calendars"].items()},
        {name: StoredBucket(**_numbers(each)) for name, each in pool["buckets"].items()},
        {name: StoredOverride(**_numbers(each)) for name, each in pool["overrides"].items()},
        {name: StoredSettlement(**_numbers(each)) for name, each in pool.get("settled", {}).items()},
        {name: _numbers(each) for name, each in pool.get("draws", {}).items()},
        pool.get("vacant") is True,
        **_numbers({"lease": pool.get("lease", 0.0)}),
    )


def _put_calendar(calendar: StoredCalendar) -> Json:
    last = calendar.last and pack_bill(calendar.last)
    return pack_bill(calendar) | {"spent": calendar.spent, "teams": calendar.teams, "last": last}


def _calendar(fields: Json) -> StoredCalendar:
    bill, last = unpack_bill(fields), unpack_bill(fields["last"]) if fields.get("last") else None
    spent, teams = float(fields["spent"]), _numbers(fields["teams"])
    return StoredCalendar(bill.period, bill.timezone, bill.ends_at, spent, teams, bill.lines, last)


def _numbers(fields: dict[str, Any]) -> dict[str, float]:
    if not all(map(math.isfinite, fields.values())):
        raise ValueError
    return {key: float(value) for key, value in fields.items()}


def _compact(value: object) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _crc(body: object) -> int:
    return zlib.crc32(_compact(body).encode())
