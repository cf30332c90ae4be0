"""What the root tells of a pool: each member its standing, and the operator a snapshot."""

import math
from collections import Counter
from dataclasses import replace

from ldp_aimd_core.model.stored import StoredBill
from ldp_aimd_core.protocol.snapshot import LimitSnapshot, MemberSnapshot, Pause, Snapshot, TeamSnapshot
from ldp_aimd_core.quota.budget import Budget
from ldp_aimd_core.quota.messages import Figures, Standing
from ldp_aimd_core.quota.pool import QuotaPool
from ldp_aimd_core.quota.recent import MEMORY
from ldp_aimd_core.quota.refusals import explain
from ldp_aimd_core.quota.resources import Rate, Resource
from ldp_aimd_core.quota.seats import Seat
from ldp_aimd_core.quota.shares import Share

_FORGET_SECONDS = 4 * MEMORY  # by then an idle agent's recent use has all but faded


def standing(seat: Seat, stalled: bool, now: float) -> Standing:
    """Measure the seat's recent use, and return what its member is to know.

    While grants are `stalled` by the store, the last measure stands. The root may be about to lose its lead,
    and a member that holds would go on at a rate that the stall has lowered.
    """
    pool = seat.pool
    _forget_idle_agents(seat, now)
    reserve = pool.spec.reserved.get(seat.join.name) or [0.0] * len(pool.resources)
    figures = []
    for (name, resource), reserved in zip(pool.resources.items(), reserve, strict=True):
        limit = resource.limit
        rates = (flow.shares[name].recent_rate(now) for flow in seat.agents.values())
        recent = seat.recent.get(name, 0.0) if stalled else math.fsum(rates)
        pool.recent[name] += recent - seat.recent.get(name, 0.0)
        seat.recent[name] = recent
        share = pool.teams[seat.team].shares[name] if seat.team else resource.line
        share.recent_rate(now), resource.line.recent_rate(now)  # so that a snapshot finds recent readings
        full_in = resource.resets_in(now) if isinstance(resource, Budget) else 0.0
        if isinstance(resource, Rate):
            full_in = min(resource.bucket.wait(resource.bucket.depth, now), limit.per)
            # If all members go on alone at these rates, they are within the pool's.
            recent *= min(resource.bucket.rate / pool.recent[name], 1.0) if pool.recent[name] > 0 else 0.0
        reserved = limit.with_capacity(reserved).rate
        figures.append(
            Figures(limit, _left(resource, share, now), full_in, recent, reserved, pool.floors[name])
        )
    first = next((call for call in seat.waiting if call.amounts), None)
    held_up = explain(first, pool.is_starting(now), now) if first else None
    census = 0 if pool.census.is_open(now) else len(pool.seats)
    return Standing(
        seat.join.seat,
        figures,
        pool.spec.params.lease,
        bool(pool.spec.teams),
        census,
        held_up,
        pool.census.version,
    )


def snapshot(pool: QuotaPool, now: float) -> Snapshot:
    supply = pool.supply.root.snapshot(now)
    pause: Pause | None = None
    if now < pool.paused_until:
        pause = "start" if now < pool.starts_at else "throttled"
    return replace(
        supply,
        params=pool.params,
        price=None if pool.spec.teams else supply.price,
        expired=pool.expired,
        members=[_member(seat, now) for seat in pool.seats.values()],
        pause=pause,
        resumes_at=pool.paused_until if pause else math.inf,
        limits={name: _limit(resource, now) for name, resource in pool.resources.items()},
        throttles=pool.backoff.events,
        teams=_teams(pool, now),
    )


def bills(pool: QuotaPool, now: float) -> dict[str, tuple[StoredBill, StoredBill | None]]:
    """Return, for each budget, this period's bill so far and the last one."""
    found = {}
    for name, budget in pool.resources.items():
        if isinstance(budget, Budget):
            budget.resets_in(now)
            running = {team: pool.teams[team].shares[name].open for team in pool.spec.teams}
            found[name] = budget.bill(running or {"": budget.line.open}), budget.last
    return found


def _forget_idle_agents(seat: Seat, now: float) -> None:
    for agent, flow in list(seat.agents.items()):
        in_use = (
            flow.bounds.min
            or flow.bounds.max
            or flow.owes
            or any(each.calls or each.running or each.repays_until > now for each in flow.shares.values())
        )
        if not in_use and now > flow.active_at + _FORGET_SECONDS:
            del seat.agents[agent]


def _left(resource: Resource, share: Share, now: float) -> float:
    """Return what a team, or the whole line, could take at once."""
    if isinstance(resource, Budget):
        return resource.left(share, now)
    caps = [cap.fill(now) for cap in share.cap_buckets] if resource.limit.per else [share.cap - share.open]
    return 0.0 if now < resource.paused_until else max(min([resource.available(now), *caps]), 0.0)


def _use(share: Share, now: float) -> float:
    """Return a share's recent rate in the unit of the capacity, the slots that it holds, or its spending."""
    resource = share.resource
    if resource.limit.per:
        return share.recent_rate(now) * resource.limit.per
    if not isinstance(resource, Budget):
        return share.open
    resource.resets_in(now)
    if share is resource.line:
        return resource.spent()
    if share.team and share is share.path[0]:
        return resource.spent(share.team)
    return max(share.paid, 0.0)  # it may have given back what an earlier root granted


def _limit(resource: Resource, now: float) -> LimitSnapshot:
    return LimitSnapshot(
        limit=resource.limit,
        granted=resource.granted,
        returned=resource.returned,
        used=_use(resource.line, now),
        available=resource.available(now),
        rate=resource.bucket.rate if isinstance(resource, Rate) else 0.0,
        slowed=resource.slowed,
        resets_at=resource.ends_at if isinstance(resource, Budget) and resource.ends_at < math.inf else None,
    )


def _member(seat: Seat, now: float) -> MemberSnapshot:
    flows = seat.agents.values()
    gets = [math.fsum(_use(flow.shares[name], now) for flow in flows) for name in seat.pool.resources]
    return MemberSnapshot(seat.join.name, seat.limits.identity, seat.join.agents, not seat.joined, gets)


def _teams(pool: QuotaPool, now: float) -> dict[str, TeamSnapshot]:
    members, waiting = Counter[str](), Counter[str]()
    for seat in pool.seats.values():
        members[seat.team] += 1
        waiting[seat.team] += len(seat.waiting)
    teams = {}
    for name, spec in pool.spec.teams.items():
        team = pool.teams[name]
        teams[name] = TeamSnapshot(
            spec=spec,
            members=members[name],
            gets={key: _use(share, now) for key, share in team.shares.items()},
            left={
                key: _left(each.resource, each, now)
                for key, each in team.shares.items()
                if each.resource.limit.resets
            },
            used={key: team.used[key] for key in team.shares},
            waits=team.stats.served_by_wait,
            waited=team.stats.waited,
            refused=team.stats.refused,
            waiting=waiting[name],
        )
    return teams
