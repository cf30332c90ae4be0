"""Admission: whether a pool may take a member, and how much of what the member claims is believed.

Each check raises MemberError with a sentence for the member.
"""

import math
from dataclasses import replace

from ldp_aimd_core.model.limits import LARGEST_QUANTITY
from ldp_aimd_core.model.params import Feature, PoolParams
from ldp_aimd_core.protocol.leases import Fault, LeaseTable, Limits, MemberError
from ldp_aimd_core.protocol.messages import Hello, Profile

_ROUND_UP = 1 + 1e-12  # so that percentages that add up to 100 fit
_NEEDED_FOR: dict[Feature, str] = {
    "period": "the pool's `per`",
    "floors": "the pool's `reserved` or `handover`",
    "zero": "the pool's capacity of 0",
    "handover": "the pool's `handover`",
}


def check_features(understood: frozenset[Feature], params: PoolParams) -> None:
    if missing := params.needs - understood:
        features = " and ".join(
            f"FEATURE_{each.upper()}, for {_NEEDED_FOR[each]}" for each in sorted(missing)
        )
        message = f"this member does not implement {features}; docs/protocol.md says what that takes"
        raise MemberError(Fault.LACKS_FEATURE, message)


def check_relay(relay: bool, params: PoolParams) -> None:
    if relay and params.is_site:
        raise MemberError(
            Fault.LACKS_FEATURE,
            "a supply with a handover takes no relay, since the aggregator must know each member that goes "
            "missing; point its members at the aggregator, and take it out of the relay's file",
        )


def check_place(hello: Hello, limits: Limits, leases: LeaseTable, max_members: int) -> None:
    """The name must be free or the member's own, and both the pool and the identity must have room."""
    if old := leases.records.get(hello.name):
        if old.session != hello.session and not old.gone:
            message = f"another process is in the pool as {hello.name!r}; give each its own name"
            raise MemberError(Fault.NAME_IN_USE, message)
    elif len(leases.records) >= max_members:
        raise MemberError(Fault.POOL_FULL, f"the pool is at its max_members, {max_members}")
    replaces = old is not None and old.limits.identity == limits.identity
    if leases.by_identity[limits.identity] - replaces >= limits.max_members:
        message = f"the identity {limits.identity} is at its max_members, {limits.max_members:g}"
        raise MemberError(Fault.POOL_FULL, message)


def check_minimums(profile: Profile, limits: Limits, taken: dict[str, float], params: PoolParams) -> None:
    """A new member's minimums must fit beside those that are `taken`, and within its identity's share.

    At a site pinned devices draw whether or not they fit, so their member is let in to have them counted.
    """
    minimum, must_fit = _in_amounts(profile, params).minimum, not (params.is_site and profile.pinned)
    for name, capacity in zip(params.resources, params.capacity, strict=True):
        wanted = minimum.get(name, 0.0)
        if must_fit and wanted and taken[name] + wanted > capacity * _ROUND_UP:
            cause = f"takes the pool's minimums past its capacity of {capacity:g}"
        elif wanted > capacity * limits.max_share * _ROUND_UP:
            cause = f"is above this identity's largest share, {capacity * limits.max_share:g}"
        else:
            continue
        raise MemberError(Fault.MINIMUMS, f"a min of {wanted:g} for {name} {cause}; lower it")


def checked_profile(profile: Profile, agents_before: int, limits: Limits, params: PoolParams) -> Profile:
    """Return the profile with its minimums as amounts, and with its numbers clamped to what is possible."""
    if profile.agents > limits.max_agents:
        message = f"{profile.agents} agents are more than the identity's max_agents, {limits.max_agents:.0f}"
        raise MemberError(Fault.OVER_SHARE, message)
    profile = _in_amounts(profile, params)
    if len(profile.switched) > profile.agents:
        raise MemberError(Fault.MALFORMED, "there are more switched agents than agents")
    for minimum in profile.minimum, profile.pinned, *profile.switched.values():
        if not all(0 <= value < math.inf for value in minimum.values()):
            raise MemberError(Fault.MALFORMED, "a minimum is negative, infinite or NaN")
    most = LARGEST_QUANTITY * max(profile.agents, 1)
    minimum = {
        name: min(profile.minimum[name], most) for name in params.resources if profile.minimum.get(name)
    }
    pinned = {
        name: min(profile.pinned[name], least) for name, least in minimum.items() if name in profile.pinned
    }
    changed = min(profile.changed, profile.agents + agents_before)
    return replace(
        profile, minimum=minimum, pinned=pinned if params.kind == "supply" else {}, changed=changed
    )


def _in_amounts(profile: Profile, params: PoolParams) -> Profile:
    """Turn minimums that are fractions of the capacity into amounts."""
    if not profile.minimum_part:
        return profile
    minimum = {
        name: profile.minimum.get(name, 0.0) + profile.minimum_part.get(name, 0.0) * capacity
        for name, capacity in zip(params.resources, params.capacity, strict=True)
    }
    return replace(profile, minimum=minimum, minimum_part={})
