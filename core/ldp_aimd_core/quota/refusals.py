"""Why a call is refused or still waits: which limit it has met, and when another try is worth it."""

import math

from ldp_aimd_core.quota.budget import Budget
from ldp_aimd_core.quota.call import Call
from ldp_aimd_core.quota.messages import Reason, Refusal
from ldp_aimd_core.quota.resources import ROUNDING, Rate, Slots
from ldp_aimd_core.quota.shares import Share

# What holds a call back in one resource: for about how many seconds, why, and the same in words. It is
# infinite if that depends on when other calls end.
_Cause = tuple[float, Reason, str]
# A call with no timeout may hold others up for a period, or for as long as a proxied call waits by default.
_PATIENT_SECONDS = 60.0


def never_fits(call: Call) -> Refusal | None:
    """Refuse a call that could not pass even in an idle pool, or whose debt would outlast its own timeout."""
    for share, amount in call.amounts.items():
        limit = share.resource.limit
        # A capacity of 0 only pauses the pool.
        if amount <= limit.most * (1 + ROUNDING) or limit.resets or not limit.capacity:
            continue
        if limit.in_flight:
            cause = f"the pool has only {limit.capacity:g} slots of {limit.name}, not {amount:g}"
            return _refusal(call, share, (0.0, "invalid", f"amounts: {cause}"))
        needs = f"the call needs {amount:,.10g} of {limit.name}"
        if limit.window and amount > limit.capacity:
            cause = f"{needs}, but at most {limit.capacity:,.10g} may pass in any {limit.per:g} s"
            return _refusal(call, share, (0.0, "too_large", cause))
        longest = call.ask.timeout if call.ask.timeout < math.inf else max(_PATIENT_SECONDS, limit.per)
        if not limit.window and (debt := (amount - limit.burst) / limit.rate) > longest:
            cause = (
                f"{needs}, which is more than the burst of {limit.burst:,.10g} and would hold other calls "
                f"up for {debt:,.3g} s; ask for less, or give it a timeout of at least as long"
            )
            return _refusal(call, share, (0.0, "too_large", cause))
    return None


def explain(call: Call, starting: bool, now: float) -> Refusal:
    """Name the limit that holds a call back for longest. A root that is `starting` does not know all yet."""
    causes = {share: _cause(call, share, starting, now) for share in call.amounts}
    share = max(causes, key=lambda each: (causes[each][1] == "exhausted", causes[each][0]))
    seconds = max((cause[0] for cause in causes.values() if cause[0] < math.inf), default=0.0)
    return _refusal(call, share, (seconds, *causes[share][1:]))


def _refusal(call: Call, share: Share, cause: _Cause) -> Refusal:
    seconds, reason, message = cause
    name = share.resource.limit.name
    seat = next((number for number, flow in call.owner.items() if flow.shares.get(name) is share), 0)
    return Refusal(call.ask.id, reason, message, seconds, seat, name)


def _cause(call: Call, share: Share, starting: bool, now: float) -> _Cause:
    resource, amount = share.resource, call.amounts[share]
    limit = f"{resource.limit.name} in pool {resource.pool}"
    if isinstance(resource, Budget) and resource.is_exhausted(share, amount, call.ask, now):
        left, seconds = resource.left(share, now, refunded=True), resource.resets_in(now)
        until = f"until it resets in {_span(round(seconds))}" if seconds < math.inf else "and it never resets"
        message = (
            f"a budget has too little left; the call needs {resource.least(amount, call.ask) or amount:g} of "
            f"{resource.limit.name}, but only {left:g} is left {until}"
        )
        return seconds, "exhausted", message
    pause = max(resource.paused_until - now, 0.0)
    if isinstance(resource, Rate):
        capped, queued = _rate_waits(resource, share, amount, _waiting_before(call, share), now)
    else:
        caps = (resource.cap_wait(each, amount, call.ask, now) for each in share.path)
        capped = max(caps)
        queued = (
            math.inf
            if isinstance(resource, Slots) and resource.lanes
            else resource.wait(share, amount, 0.0, now)
        )
    if not resource.is_written(share, now):
        return math.inf, "no_aggregator", f"the aggregator cannot write {limit} to its store"
    if isinstance(resource, Budget) and capped:
        return capped, "pool_full", f"running calls have reserved what is left of {limit}"
    if (repaying := share.repays_until - now) > max(capped, queued, pause):
        return (
            repaying,
            "pool_full",
            f"the agent is paying off a debt of {limit}",
        )
    if capped > max(queued, pause) or capped == math.inf:
        party = "team" if share.team and share.path[0].cap < math.inf else "agent"
        return (capped, "own_max", f"the {party} is at its own max of {limit}")
    if starting and (pause or resource.unknown):
        return max(pause, queued), "no_aggregator", "no aggregator is granting: it has only just started"
    if pause or resource.slowed:
        return max(pause, queued), "throttled", f"the pool has backed off after the vendor's 429 ({limit})"
    return queued, "pool_full", f"the pool's quota is used up ({limit})"


def _waiting_before(call: Call, share: Share) -> float:
    """Return what the agent's other calls wait for. A stand-in only keeps this call's place."""
    lines = (each.lanes[call.lane] for each in call.amounts if call.lane in each.lanes)
    first = next((strands.first().calls.first() for strands in lines), None)
    own = call if call.waits else first if first and not first.owner else None
    return share.waiting - (own.amounts.get(share, 0.0) if own else 0.0)


def _rate_waits(rate: Rate, share: Share, more: float, before: float, now: float) -> tuple[float, float]:
    """Return the seconds until what waits `before` a call, and so much `more`, would pass caps and line.

    At each level the others are served by their weights meanwhile, as far as they have calls.
    """
    needed, capped = before + more, 0.0
    for each in reversed(share.path):
        assert each.parent is not None
        for cap in each.cap_buckets:
            capped = max(capped, (needed - more - cap.fill(now)) / cap.rate if cap.rate else math.inf)
        lead = max(each.tag - each.parent.virtual_time, 0.0) * each.weight
        rivals = each.parent.busy_weight - each.weight * bool(each.calls)
        by_weight = (needed - more + lead) * max(rivals, 0.0) / each.weight
        if (floor := each.floor_bucket) is not None:
            by_weight = min(by_weight, needed * max(rate.bucket.rate / floor.rate - 1, 0.0))
        needed += min(by_weight, each.parent.waiting - each.waiting)
    bucket = rate.bucket
    lack = needed - max(more - rate.burst, 0.0) - bucket.fill(now)
    if lack <= 0:
        return capped, 0.0
    return capped, max(bucket.filled_at - now, 0.0) + lack / bucket.rate if bucket.rate else math.inf


def _span(seconds: int) -> str:
    days, time = seconds // 86400, f"{seconds // 3600 % 24}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{days} day{'s' * (days > 1)}, {time}" if days else time
