"""Cuts: how grants shrink at once when a capacity falls, without waiting for a step.

Suppose that the grants add up to at most `held`. The parts of them up to each agent's minimum add up to at
most M, the sum of the minimums. If each agent keeps that part, and the fraction `above` of the rest, the
grants add up to at most M + above x (held - M). That equals the new capacity for
above = (new - M) / (held - M). A reserve counts as a minimum, whether or not it is in use.

This only works if every member applies the same factors. If the pool has a member that does not implement
them, all grants are scaled by one ratio. A member that has missed the cut can't know what the others kept,
so it keeps no more than it would have kept under any factors that the root can have sent.

Reserves and pinned agents can't be cut. `PoolParams.reserved` is their sum, and it comes off the capacity
before anything else is shared.
"""

from collections.abc import Sequence

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.protocol.messages import Cut

_ROUND_DOWN = 1 - 1e-12  # keeps a sum of scaled shares from rounding up past its limit


def planned(held: Sequence[float], new: PoolParams, floors: Sequence[float] | None) -> Cut:
    """Return the cut that the root sends, when the grants add up to at most `held`.

    `floors` is the sum, over members, of the larger of the minimum and the reserve. It is None if some member
    may not follow the factors.
    """
    below, above = [], []
    for column, (was, now) in enumerate(zip(held, new.capacity, strict=True)):
        reserved, minimum, pinned = (_at(each, column) for each in (new.reserved, new.minimum, new.pinned))
        if now >= was:
            factors = 1.0, 1.0
        elif floors is None:
            factors = (_ratio(now - reserved, was - reserved),) * 2
        elif floors[column] <= now:
            factors = 1.0, _ratio(now - floors[column], was - floors[column])
        else:
            # After a restart the floors may include minimums of members that have not come back yet.
            scalable = max(minimum - pinned, floors[column] - reserved)
            factors = _ratio(now - reserved, min(scalable, was)), 0.0
        below.append(factors[0])
        above.append(factors[1])
    return Cut(new.capacity, tuple(below), tuple(above), new.on, _pinned_scale(new))


def missed(known: Sequence[float], old: PoolParams, new: PoolParams) -> Cut:
    """Return a safe cut for a member that has learned of a lower capacity but not of the factors."""
    below, above = [], []
    for column, (was, now) in enumerate(zip(known, new.capacity, strict=True)):
        ratio = _ratio(now - _at(new.reserved, column), was) if now < was else 1.0
        has_floors = any(_at(each, column) for each in (old.minimum, new.minimum, new.reserved))
        spared = old.floors and new.floors and max(old.floors[column], new.floors[column]) <= now
        below.append(1.0 if spared else ratio)
        above.append(0.0 if ratio < 1 and has_floors else ratio)
    return Cut(new.capacity, tuple(below), tuple(above), new.on, _pinned_scale(new))


def corrected(old: PoolParams, new: PoolParams) -> Cut | None:
    """Return the cut to send if members that came back after a restart have kept too much.

    They kept their minimums because those fitted by what they remembered. One that comes back later may know
    of more minimums, or may not implement the same rule.
    """
    factors = [1.0] * len(new.capacity)
    for column, (floor, capacity) in enumerate(zip(old.floors, new.capacity, strict=False)):
        if 0 < floor <= capacity and not (new.floors and new.floors[column] <= capacity):
            factors[column] = _ratio(capacity - _at(new.reserved, column), _at(new.floors, column))
    if min(factors) == 1:
        return None
    above = tuple(float(factor == 1) for factor in factors)
    return Cut(new.capacity, tuple(factors), above, new.on, _pinned_scale(new))


def _pinned_scale(params: PoolParams) -> tuple[float, ...]:
    """Return the part of their draw that pinned agents keep as a grant. It is 1 if they alone fit."""
    rows = zip(params.capacity, params.reserved, params.pinned, strict=False)
    return tuple(
        1.0 if reserved <= capacity else _ratio(capacity - reserved + pinned, pinned)
        for capacity, reserved, pinned in rows
    )


def _at(values: Sequence[float], column: int) -> float:
    return values[column] if values else 0.0


def _ratio(part: float, whole: float) -> float:
    return min(_ROUND_DOWN * part / whole, 1.0) if part > 0 and whole > 0 else 0.0
