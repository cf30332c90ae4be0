"""What the members' minimums add up to, and how they are scaled when they do not fit."""

import math
from collections.abc import Iterable, Mapping, Sequence

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.protocol.leases import MemberRecord

_ROUND_DOWN = 1 - 1e-12


def switched(records: Iterable[MemberRecord], params: PoolParams) -> dict[int, list[float]]:
    """Return the minimums of the agents that can be off, by id. One above its `max_share` is infinite.

    Like pinned agents, those of a missing member need no turn, and are still on when it returns.
    """
    return {
        key: [
            least if least <= record.limits.max_share * capacity else math.inf
            for name, capacity in zip(params.resources, params.capacity, strict=True)
            for least in [0.0 if record.missing else minimum.get(name, 0.0)]
        ]
        for record in records
        for key, minimum in record.profile.switched.items()
        if not record.missing or params.on is None or key in params.on
    }


def by_member(
    records: Iterable[MemberRecord], resources: Sequence[str], on: frozenset[int]
) -> dict[str, list[float]]:
    """Return the sums of each member's minimums, leaving out the agents that are not `on`."""
    found = {}
    for record in records:
        profile = record.profile
        if record.missing:
            found[record.name] = list(record.missing)
        elif profile.minimum or profile.switched:
            parts = [profile.minimum, *(minimum for key, minimum in profile.switched.items() if key in on)]
            found[record.name] = [math.fsum(part.get(name, 0.0) for part in parts) for name in resources]
    return found


def pinned(records: Iterable[MemberRecord], params: PoolParams) -> dict[str, list[float]]:
    """Return what each member's pinned agents draw, up to its `max_share`, for those that have any.

    All the devices of a missing member count as pinned.
    """
    return {
        record.name: list(record.missing)
        or [
            min(record.profile.pinned.get(name, 0.0), share * capacity if share < 1 else math.inf)
            for name, capacity in zip(params.resources, params.capacity, strict=True)
        ]
        for record in records
        if record.profile.pinned or record.missing
        for share in [record.limits.max_share]
    }


def floors(
    minimums: Mapping[str, Sequence[float]], reserves: Mapping[str, Sequence[float]], size: int
) -> list[float]:
    """Return the sum, over members, of the larger of the minimum and the reserve."""
    rows = {
        **minimums,
        **{name: list(map(max, each, minimums.get(name, each))) for name, each in reserves.items()},
    }
    return [math.fsum(row[column] for row in rows.values()) for column in range(size)]


def scale(minimums: Sequence[tuple[float, float, float]], capacity: float) -> float:
    """Return the minimum scale: the largest factor, up to 1, at which the members' minimums fit.

    Each member is given as its minimum, the least that it is counted at, and the most that it may have.
    """

    def fits(factor: float) -> bool:
        return math.fsum(max(min(factor * each, most), least) for each, least, most in minimums) <= capacity

    if fits(1.0):
        return 1.0
    low = high = _ROUND_DOWN * capacity / max(math.fsum(each for each, _, _ in minimums), capacity, 1e-300)
    if any(least or each > most for each, least, most in minimums):
        low, high = 0.0, 1.0
        for _ in range(100):
            middle = (low + high) / 2
            low, high = (middle, high) if fits(middle / _ROUND_DOWN) else (low, middle)
    return low
