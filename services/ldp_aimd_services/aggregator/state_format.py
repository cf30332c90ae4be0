"""The format of the aggregator's record in its store: one JSON object for all pools.

Users' stores hold this format, so every later release must read it. Any change to what is written needs a
new VERSION, a migration in `decode`, and a fixture in tests/services/aggregator/state.

    {"format": "ldp-aimd-state", "version": 2, "writer": "...", "crc32": 123, "pools": {POOL: {
        "calendars": {RESOURCE: {"period", "timezone", "ends_at", "spent", "teams": {TEAM: spent}}},
        "buckets": {RESOURCE: {"level", "at", "ahead"}},
        "overrides": {RESOURCE: {"capacity", "at", "seconds"}},
        "settled": {SESSION: {"sequence", "at"}}}}}

`crc32` covers `pools` as compact JSON with sorted keys. `writer` names the process that wrote the record.
Version 1 has no `settled`.
"""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.stored import (
    StoredBucket,
    StoredCalendar,
    StoredOverride,
    StoredPool,
    StoredSettlement,
)

KEY = "state"
FORMAT, VERSION = "ldp-aimd-state", 2
_DAMAGED = (
    "its record is damaged, and has been left as it is; restore it from a backup, or remove it to start "
    "every limit from 0"
)


def encode(pools: Mapping[str, StoredPool], writer: str) -> str:
    body = {name: asdict(pool) for name, pool in pools.items()}
    return _compact(
        {"format": FORMAT, "version": VERSION, "writer": writer, "crc32": _crc(body), "pools": body}
    )


def decode(text: str) -> tuple[dict[str, StoredPool], str]:
    """Return the pools and the writer, or raise InputError if the record is damaged or too new."""
    try:
        record = json.loads(text)
        if record["format"] != FORMAT or record["version"] < 1:
            raise ValueError
        if record["version"] <= VERSION:
            if record["crc32"] != _crc(record["pools"]):
                raise ValueError
            return {name: _pool(pool) for name, pool in record["pools"].items()}, record["writer"]
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(_DAMAGED) from None
    raise InputError(
        f"its record has format version {record['version']}, and this release reads up to {VERSION}; it has "
        "been left as it is, so run the newer release that wrote it"
    )


def _pool(pool: dict[str, Any]) -> StoredPool:
    return StoredPool(
        {name: _calendar(**each) for name, each in pool["calendars"].items()},
        {name: StoredBucket(**_numbers(each)) for name, each in pool["buckets"].items()},
        {name: StoredOverride(**_numbers(each)) for name, each in pool["overrides"].items()},
        {name: StoredSettlement(**_numbers(each)) for name, each in pool.get("settled", {}).items()},
    )


def _calendar(period: str, timezone: str, teams: dict[str, Any], **numbers: Any) -> StoredCalendar:
    return StoredCalendar(period, timezone, teams=_numbers(teams), **_numbers(numbers))


def _numbers(fields: dict[str, Any]) -> dict[str, float]:
    if not all(map(math.isfinite, fields.values())):
        raise ValueError
    return {key: float(value) for key, value in fields.items()}


def _compact(value: object) -> str:
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)


def _crc(body: object) -> int:
    return zlib.crc32(_compact(body).encode())
