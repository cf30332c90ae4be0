"""Encodes a ledger's records as JSON, in format 1, which every later release must still read.

Names are spelt out here, so that renaming a field cannot change the format.

A ledger is an SQLite database with mode 0600, `application_id` 0x4C445041 and `user_version` 1. The table
`holder` has one `token`, which every write changes. The table `records` has a row for each agent: its `name`,
which is empty for a single agent, a `body` of bounded size, and a `checksum`. The body has these fields:

- `total` and `period` are tallies over all time, and since the last renewal. Each has a `resource`, a
  `mechanism` and five sums over its releases. `releases` counts them, `ratios` and `squares` sum
  sensitivity / scale and its square, and `unit_ratios` and `unit_squares` sum 1 / scale and its square. The
  squares may be upper bounds.
- `period_start` and `period_end` are Unix times. The start is null without `renew`.
- `epsilon` and `delta` are the latest budget, for display. Epsilon is null in event scope.
- `share` is the latest demand, by resource.
- `readings` has up to 16 of [share, noisy marginal cost, variance] for each resource. Those at the same place
  in each list were taken together.
- `cost_digest` is SALT:HASH (digest.py), and is absent before 0.3.0.

Under a factor a resource is named `log NAME` or `log weight`, and each of a formula's releases counts as 50.
The private fleets of versions before 0.3.0 named it `sum NAME`, and each of their readings is the amount in a
bin, the marginal cost at which the bin begins, and a variance. Their spending stays charged.
"""

import json
import math
import zlib
from typing import Any

from ldp_aimd_core.privacy.account import Account, Record, Tallies, Tally

# In the order of Tally's fields.
_SUMS = ("releases", "ratios", "squares", "unit_ratios", "unit_squares")


def checksum(name: str, body: str) -> int:
    return zlib.crc32(f"{name}\n{body}".encode())


def encode(record: Record) -> str:
    account = record.account
    fields = {
        "total": _encode_tallies(account.total),
        "period": _encode_tallies(account.period),
        "period_start": account.period_start,
        "period_end": account.period_end,
        "epsilon": account.epsilon,
        "delta": account.delta,
        "share": record.share,
        "readings": record.readings,
        "cost_digest": record.cost_digest,
    }
    return json.dumps(fields, separators=(",", ":"), allow_nan=False)


def decode(body: str) -> Record:
    """Parse a record, and raise ValueError if any field is missing or out of range."""
    try:
        fields = json.loads(body)
        start, epsilon = fields["period_start"], fields["epsilon"]
        account = Account(
            total=_decode_tallies(fields["total"]),
            period=_decode_tallies(fields["period"]),
            period_start=None if start is None else _number(start),
            period_end=_number(fields["period_end"]),
            epsilon=None if epsilon is None else _number(epsilon, low=0),
            delta=_number(fields["delta"], low=0, high=1),
        )
        share = {resource: _number(value) for resource, value in fields["share"].items()}
        readings = {
            resource: [
                (_number(at), _number(value), _number(variance, low=0)) for at, value, variance in rows
            ]
            for resource, rows in fields["readings"].items()
        }
    except (KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError("a field is missing or of the wrong kind") from error
    return Record(account, share, readings, str(fields.get("cost_digest", "")))


def _encode_tallies(tallies: Tallies) -> list[dict[str, object]]:
    return [
        {"resource": resource, "mechanism": mechanism, **dict(zip(_SUMS, tally, strict=True))}
        for (resource, mechanism), tally in tallies.items()
    ]


def _decode_tallies(rows: Any) -> Tallies:
    tallies = {
        (row["resource"], row["mechanism"]): Tally(*(_number(row[name], low=0) for name in _SUMS))
        for row in rows
    }
    if not isinstance(rows, list) or len(tallies) != len(rows):
        raise ValueError("tallies are not a list of distinct ones")
    for (resource, mechanism), tally in tallies.items():
        if not isinstance(resource, str) or mechanism not in ("gaussian", "laplace") or not all(tally):
            raise ValueError("a tally is empty or of an unknown kind")
    return tallies


def _number(value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if type(value) not in (int, float) or not math.isfinite(value) or not low <= value <= high:
        raise ValueError("a number is out of range")
    return float(value)
