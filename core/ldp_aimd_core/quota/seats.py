"""Who is at the root: each process, its seat in each pool, and the agents behind that seat."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.model.token_bucket import TokenBucket
from ldp_aimd_core.protocol.leases import Limits, MemberError
from ldp_aimd_core.quota.messages import Ask, Join, Reply
from ldp_aimd_core.quota.shares import BY_WEIGHT, IMPLIED_FLOOR, STATED_FLOOR, Share

if TYPE_CHECKING:
    from ldp_aimd_core.quota.call import Call
    from ldp_aimd_core.quota.pool import QuotaPool

# Given a pool and a member's name, it returns what the peer may do there, or raises MemberError.
Authorize = Callable[[str, str], Limits]


@dataclass(slots=True, eq=False)
class Process:
    """One process. It is kept from one connection to the next, until it has been silent for a lease."""

    session: str
    authorize: Authorize
    heard_at: float
    connected: bool = True
    pings: int = 0  # on this connection. A second one shows that the member hears the root.
    seats: dict[int, Seat] = field(default_factory=dict)
    # The seats that it has been refused, or has lost. Calls that it was granted earlier still count there.
    former: dict[int, Seat] = field(default_factory=dict)
    calls: dict[int, Call] = field(default_factory=dict)  # those that wait or run, by id
    unlisted: set[int] = field(default_factory=set)  # those that ran before this connection, until listed
    replies: list[Reply] = field(default_factory=list)
    counted: list[int] = field(default_factory=list)  # the settlements that it may forget

    def account(self, number: int) -> Seat | None:
        """Return the seat on which running calls and settlements count, unless it has no right there."""
        if (seat := self.seats.get(number)) is not None or (seat := self.former.get(number)) is None:
            return seat
        try:
            self.authorize(seat.join.pool, seat.join.name)
        except MemberError:
            return None
        # The pool does not keep a former seat's agents up to date.
        team = seat.team * seat.pool.has_had(seat.team)
        return Seat(self, seat.pool, seat.join, seat.limits, team, joined=False)


@dataclass(slots=True, eq=False)
class Seat:
    """One member of one pool."""

    process: Process
    pool: QuotaPool
    join: Join
    limits: Limits
    team: str
    joined: bool = True  # on the process's present connection
    agents: dict[int, Flow] = field(default_factory=dict)  # those that have bounds, or have had calls lately
    caps: dict[str, TokenBucket] = field(default_factory=dict)  # its identity's largest share, by resource
    waiting: dict[Call, None] = field(default_factory=dict)  # its calls that have had no answer, in order
    waited_at: float = -math.inf  # when one last had to wait
    # By resource, its use in a second as last measured.
    recent: dict[str, float] = field(default_factory=dict)

    @property
    def present(self) -> bool:
        """Whether the member is known to hear the root, and so not to use its reserve."""
        return self.joined and self.process.pings > 1


@dataclass(slots=True, eq=False)
class Flow:
    """One agent, with its share of each of the pool's resources."""

    seat: Seat
    active_at: float
    bounds: TeamSpec = field(default_factory=TeamSpec)
    shares: dict[str, Share] = field(default_factory=dict)
    # The resources that a call has used without reserving any. The agent's next call waits for them too.
    owes: set[str] = field(default_factory=set)
    has_bid: bool = False  # its weights are its demands in the supply
    # Its callers take turns: the turn at which each one's next call would start, and the turn that is served.
    turns: dict[str, float] = field(default_factory=dict)
    turn: float = 0.0

    def order(self, ask: Ask, size: float) -> tuple[float, ...]:
        """Return a new call's place among the agent's calls."""
        if not self.seat.waiting:
            self.turns.clear()
        start = max(self.turn, self.turns.get(ask.caller, 0.0))
        self.turns[ask.caller] = start + size
        return -ask.priority, start


def set_bounds(shares: Mapping[str, Share], bounds: TeamSpec, with_floors: bool, now: float) -> None:
    """Give a team's or an agent's shares their floors and caps. Those of a budget are the budget's affair.

    A floor of a rate brings the same part of each resource that has no floor, since calls need those too.
    """
    limits = [share.resource.limit for share in shares.values()]
    floors = {each.name: bounds.floor(each.name, each.capacity) * with_floors for each in limits}
    part = max((floors[each.name] / each.capacity for each in limits if each.rate), default=0.0)
    for name, share in shares.items():
        limit = share.resource.limit
        if limit.resets:
            continue
        share.floor = floors[name] or part * limit.capacity
        share.floor_rank = STATED_FLOOR if floors[name] else IMPLIED_FLOOR if part else BY_WEIGHT
        share.cap = bounds.cap(name, limit.capacity)
        if limit.per:
            floor = share.floor_bucket or TokenBucket(0.0, 0.0, 0.0, now)
            floor.resize(share.floor / limit.per, limit.burst, now)
            share.floor_bucket = floor if share.floor else None
            own = share.cap_buckets[0] if share.has_own_cap else None
            share.has_own_cap = share.cap < limit.capacity
            share.cap_buckets = (
                [cap_bucket(own, share, share.cap / limit.capacity, now)] if share.has_own_cap else []
            )


def cap_bucket(old: TokenBucket | None, share: Share, part: float, now: float) -> TokenBucket:
    """Return the bucket of a cap, which is a part of the rate and comes with that part of the burst."""
    limit = share.resource.limit
    bucket = old or TokenBucket(0.0, math.inf, part * share.resource.available(now), now)
    bucket.resize(part * limit.rate, part * limit.burst, now)
    return bucket
