"""What each member of a rate pool is counted at, which is never less than its grant."""

import math
from collections.abc import Mapping, Sequence

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.protocol import minimums
from ldp_aimd_core.protocol.leases import LeaseTable, MemberRecord
from ldp_aimd_core.protocol.messages import Cut, Report


def note_report(record: MemberRecord, report: Report) -> None:
    """A member lowers its grant to its demand before it reports."""
    held, record.reported_under = report.holds or record.held, record.known_capacity
    record.held = report.demand if held is None else list(map(min, held, report.demand))


def note_grants(records: Sequence[MemberRecord], bits: Sequence[bool], capacity: tuple[float, ...]) -> None:
    """These members are being sent these bits, so each raises its grant to its demand where a bit is 0."""
    if all(bits):
        return
    for record in records:
        if record.reported_under != capacity:
            columns = zip(bits, record.reported_under, capacity, strict=True)
            record.reported_under = tuple(
                then if bit else min(then, now or then) for bit, then, now in columns
            )
        if record.connected and not any(bits):
            record.held = record.demand
        elif record.connected:
            rows = zip(bits, record.held or record.demand, record.demand, strict=True)
            record.held = [held if bit else demand for bit, held, demand in rows]


def note_cut(leases: LeaseTable, old: Sequence[float], cut: Cut) -> None:
    """A cut that takes less from the grants than from the capacity leaves each a larger fraction of it."""
    for column, (was, now, factor) in enumerate(zip(old, cut.capacity, cut.above, strict=False)):
        if 0 < now < factor * was:
            for record in leases.records.values():
                under = list(record.reported_under)
                under[column] = min(under[column], max(under[column] * now / (factor * was), now))
                record.reported_under = tuple(under)


def least_counts(
    leases: LeaseTable, params: PoolParams, reserves: Mapping[str, Sequence[float]]
) -> Mapping[str, Sequence[float]]:
    """Return what members may draw whatever they have reported, for their reserves or pinned agents."""
    if not params.pinned:
        return reserves
    least = dict(reserves)
    for name, drawn in minimums.pinned(leases.records.values(), params).items():
        least[name] = list(map(max, drawn, least.get(name, drawn)))
    return least


def total_demand(
    leases: LeaseTable,
    capacity: tuple[float, ...],
    now: float,
    patience: float,
    least: Mapping[str, Sequence[float]],
) -> list[float]:
    """Return the sum that is held against the capacity. A silent member counts at what it can hold."""
    counted = {
        name: record.demand
        if record.outstanding and record.reported_under == capacity
        else _counted(record, capacity, record.is_silent(now, patience))
        for name, record in leases.records.items()
    }
    return _total(counted, least, capacity)


def total_held(
    leases: LeaseTable, capacity: tuple[float, ...], reserves: Mapping[str, Sequence[float]]
) -> list[float]:
    """Return at least the sum of the grants."""
    return _total(
        {name: _counted(each, capacity, True) for name, each in leases.records.items()}, reserves, capacity
    )


def grant_of(record: MemberRecord) -> Sequence[float]:
    return record.held or [0.0] * len(record.demand)


def _counted(record: MemberRecord, capacity: tuple[float, ...], silent: bool) -> Sequence[float]:
    """A member that missed a cut scales its grant by the new capacity over the one that it last heard of.

    So one that has not heard of a rise is counted at its fraction of the capacity, or a later cut would leave
    it with too much.
    """
    amounts = record.held if silent and record.held and "holds" in record.understands else record.demand
    if record.reported_under != capacity:
        rows = zip(amounts, capacity, record.reported_under, strict=True)
        amounts = [amount and amount * max(now / then, 1.0) for amount, now, then in rows]
    return list(map(max, amounts, record.missing)) if record.missing else amounts


def _total(
    counted: dict[str, Sequence[float]], least: Mapping[str, Sequence[float]], capacity: tuple[float, ...]
) -> list[float]:
    for name, amounts in least.items():
        counted[name] = list(map(max, amounts, counted.get(name, amounts)))
    return [math.fsum(column) for column in zip(*counted.values(), strict=True)] or [0.0] * len(capacity)
