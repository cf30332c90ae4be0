"""How the first calls of linked lines give way to each other."""

from typing import Any

from ldp_aimd_core.quota.call import Call
from ldp_aimd_core.quota.resources import Resource
from ldp_aimd_core.quota.shares import Share


def linked(resource: Resource) -> list[Resource]:
    """Return the resources that waiting calls link to this one, which must be looked at together."""
    found = [resource]
    for each in found:
        for lane in each.lanes:
            if not lane.issubset(found):
                found += sorted(lane.difference(found), key=lambda other: (other.pool, other.limit.name))
    return found


def _rank(call: Call, resource: Resource, now: float) -> tuple[Any, ...]:
    return *(share.rank(now) for share in call.shares[resource].path), call.order


def by_resource(calls: list[Call], resources: list[Resource], now: float) -> dict[Resource, list[Call]]:
    """Return the calls that need each resource, in the order of its line."""
    found = {resource: [call for call in calls if resource in call.lane] for resource in resources}
    for resource, rivals in found.items():
        if len(rivals) > 1:
            rivals.sort(key=lambda call: _rank(call, resource, now))
    return found


def wait_for(call: Call, share: Share, rivals: list[Call], claimant: Call | None, now: float) -> float:
    """Return the seconds until a call can take its amount of a resource, and leave those of rivals ahead."""
    resource, amount = share.resource, call.lacks(share)
    pause = max(resource.paused_until - now, 0.0)
    if amount <= 0:
        return pause
    if resource.limit.in_flight:
        others = [claimant] if claimant and claimant is not call and resource in claimant.lane else []
    else:
        others = rivals[: rivals.index(call)]
    ahead = sum(max(other.lacks(other.shares[resource]), 0.0) for other in others)
    return max(pause, resource.wait(share, amount, ahead, now))


def shared_cap(call: Call, heads: dict[Resource, list[Call]], now: float) -> tuple[Share, float] | None:
    """Return a share whose cap the call would overdraw though a rival is next for it, and for how long."""
    for resource, own in call.shares.items():
        ahead = heads[resource][: heads[resource].index(call)]
        for share in own.path if ahead and call.lacks(own) > 0 else ():
            waits = (cap.wait(min(call.lacks(own), cap.depth), now) for cap in share.cap_buckets)
            wait = max(waits, default=0.0)
            if wait and any(share in each.shares[resource].path for each in ahead):
                return share, wait
    return None


def slot_claimant(heads: dict[Resource, list[Call]], now: float) -> Call | None:
    """Return the one call for which free slots are kept, if there is any.

    An idle slot is lost time, and two calls that each keep a slot could wait for each other for ever. So it
    is the oldest call that is next for all its slots, of those that lack nothing else.
    """
    slots = {}
    for resource, calls in heads.items():
        if resource.limit.in_flight and (
            first := next((c for c in calls if _lacks_only_slots(c, now)), None)
        ):
            slots[resource] = first
    for call in sorted(slots.values(), key=lambda call: call.arrived):
        if all(first.lane == call.lane for resource, first in slots.items() if resource in call.lane):
            return call
    return None


def _lacks_only_slots(call: Call, now: float) -> bool:
    return not any(
        resource.paused_until > now
        or (not resource.limit.in_flight and resource.wait(share, call.lacks(share), 0, now))
        for resource, share in call.shares.items()
    )
