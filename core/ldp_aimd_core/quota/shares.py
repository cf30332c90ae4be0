"""One resource's line: a start-time fair queue (Goyal, Vin and Cheng) among teams, and then among agents.

Each share has a tag, which grows by what it is granted over its weight, and the least tag goes first. A share
that is behind its floor goes before all others. Of slots, the share that holds least for its weight goes
first.

Calls that need the same resources are in the same *lane*. A call stands only in the line of a resource that
it lacks. So if the first call of a lane waits, all behind it must too, and only the first is looked at. If it
stood in all its lines, it would be first for ever where it takes little, and hide the calls behind it there.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from ldp_aimd_core.model.ranking import Ranking
from ldp_aimd_core.model.token_bucket import TokenBucket
from ldp_aimd_core.quota.recent import RecentRate

if TYPE_CHECKING:
    from ldp_aimd_core.quota.call import Lane, Strand
    from ldp_aimd_core.quota.resources import Resource

# The ranks of a share. A floor that only follows from the floor of another resource yields to a stated one.
STATED_FLOOR, IMPLIED_FLOOR, BY_WEIGHT = range(3)


class Share:
    """A team's or an agent's part in one resource. The share at the top is the whole line."""

    def __init__(self, resource: Resource, parent: Share | None, now: float, team: str = "") -> None:
        self.resource, self.parent = resource, parent
        # From the top down, without the line itself. Its first is the team's share, if there are teams.
        self.path: tuple[Share, ...] = (*parent.path, self) if parent else ()
        self.team: str = team or (parent.team if parent else "")
        self.weight = 1.0
        self.floor = 0.0  # in the unit of the capacity, like `cap`
        self.floor_rank = BY_WEIGHT
        self.cap = math.inf
        # Of a rate: the share is behind its floor, or within a cap, while that bucket is not in debt.
        self.floor_bucket: TokenBucket | None = None
        self.cap_buckets: list[TokenBucket] = []
        # Whether the first of those is for `cap`. Another is for its identity's largest share.
        self.has_own_cap = False
        self.beyond_floor = 0.0  # the part of its open grants whose corrections leave its floor alone
        self.tag = 0.0
        self.refunded = 0.0  # what has come back to it and has not been granted again, up to a burst
        self.virtual_time = 0.0  # the latest tag at which one of its children was served in turn
        # By lane, its children whose calls stand in this line. Those of an agent's share are strands.
        self.lanes: dict[Lane, Ranking[Any]] = {}
        self.parked: set[Lane] = set()  # the lanes in which its first call is held by a cap
        self.parked_here: list[tuple[Share, Lane]] = []  # what its own cap holds, in any line
        self.calls, self.waiting = 0, 0.0  # the number and the sum of its calls that wait
        self.busy_weight = 0.0  # of its children that have such calls
        self.running, self.open = 0, 0.0  # the number and the sum of its grants that may yet come back
        self.kept = 0.0  # what has been granted to an agent for its next call
        self.owed = 0.0  # what its stand-in has yet to ask for
        self.placed_until = -math.inf  # until then its floor counts it as busy, since a caller has given up
        self.repays_until = -math.inf  # until then it waits for a debt that was too large for the pool
        self.paid = 0.0  # all grants, less all refunds
        self._recent = RecentRate(now)

    def recent_rate(self, now: float) -> float:
        return self._recent.read(self.paid, now)

    def rank(self, now: float) -> tuple[float, ...]:
        if self.resource.limit.in_flight:
            rank = self.floor_rank if self.open < self.floor else BY_WEIGHT
            return rank, self.open / self.weight, self.tag
        if (floor := self.floor_bucket) is not None and not floor.wait(0.0, now):
            return self.floor_rank, now - floor.level / floor.rate
        return BY_WEIGHT, self.tag

    def is_behind_floor(self, now: float) -> bool:
        return self.floor_bucket is not None and not self.floor_bucket.wait(0.0, now)

    def set_weight(self, weight: float, now: float) -> None:
        """What the share is ahead stays the same amount. What it is owed falls with its weight."""
        assert self.parent is not None
        parent = self.parent
        lead = self.tag - parent.virtual_time
        self.tag = parent.virtual_time + max(lead * self.weight / weight, min(lead, 0.0))
        if self.calls:
            parent.busy_weight += weight - self.weight
        self.weight = weight
        self.rerank(now)

    # The rest is called on an agent's share, and applies to its team's too.

    def enter(self, amount: float, now: float) -> None:
        """Count a call that begins to wait, in this line or in another."""
        self.wake(now)
        for share in self.path:
            assert share.parent is not None
            if not share.calls:
                share.parent.busy_weight += share.weight
        self._count(1, amount)

    def leave(self, amount: float) -> None:
        self._count(-1, -amount)
        for share in self.path:
            assert share.parent is not None
            if not share.calls:
                share.parent.busy_weight -= share.weight

    def stand(self, strand: Strand, now: float) -> None:
        """Put a strand in this line, or note that it has another first call."""
        if (strands := self.lanes.get(strand.lane)) is None:
            strands = self.lanes[strand.lane] = Ranking()
            self.refresh(strand.lane, now)
        strands.put(strand, strand.calls.first().order)

    def step_out(self, strand: Strand, now: float) -> None:
        self.lanes[strand.lane].discard(strand)
        if not self.lanes[strand.lane]:
            del self.lanes[strand.lane]
            self.refresh(strand.lane, now)

    def wake(self, now: float) -> None:
        """A call has come. A floor is not owed for the time when its share had none."""
        top = self.path[0]
        if (floor := top.floor_bucket) is not None and not top.calls and now >= top.placed_until:
            floor.level = min(floor.fill(now), 0.0)

    def charge(self, amount: float, now: float) -> None:
        """Count a grant.

        A share is never more than a burst ahead of the virtual time for what it was granted out of turn, by
        its floor or because nobody else could use the resource.
        """
        burst = self.resource.limit.most
        self.hold(1, amount)
        self.resource.line.paid += amount
        for share in self.path:
            assert share.parent is not None
            parent = share.parent
            share._catch_up(parent)
            start = share.tag
            in_turn = share._is_next(parent, now) if parent.lanes else not share.is_behind_floor(now)
            share.tag += amount / share.weight
            if share.refunded:
                share.refunded = max(share.refunded - amount, 0.0)
            if in_turn:
                parent.virtual_time = max(parent.virtual_time, start)
            else:
                share.tag = max(
                    start, min(share.tag, parent.virtual_time + (burst + share.open) / share.weight)
                )
            if (floor := share.floor_bucket) is not None:
                # What its weight has given beyond its floor is not owed later.
                beyond = min(max(-floor.fill(now), 0.0), amount)
                share.beyond_floor = min(share.beyond_floor + beyond, share.open)
                floor.add(beyond - amount, now)
            for cap in share.cap_buckets:
                cap.add(-amount, now)
            share.paid += amount

    def correct(self, amount: float, now: float) -> None:
        """Count a debt, or a refund if the amount is negative."""
        self.resource.line.paid += amount
        for share in self.path:
            share.tag += amount / share.weight
            share.paid += amount
            share.refunded = min(max(share.refunded - amount, 0.0), self.resource.limit.most)
            for cap in share.cap_buckets:
                cap.add(-amount, now)
            if share.floor_bucket is not None:
                beyond = min(abs(amount), share.beyond_floor)
                share.beyond_floor -= beyond
                share.floor_bucket.add(math.copysign(beyond, amount) - amount, now)

    def hold(self, grants: int, amount: float) -> None:
        """Count grants as open, or with negative numbers as over."""
        share: Share | None = self
        while share is not None:
            share.running += grants
            share.open = share.open + amount if share.running else 0.0  # so that rounding does not add up
            share = share.parent

    def rerank(self, now: float) -> None:
        for share in self.path:
            assert share.parent is not None
            if share.lanes:
                rank = share.rank(now)
                for lane in share.lanes:
                    if lane not in share.parked:
                        share.parent.lanes[lane].put(share, rank)

    def refresh(self, lane: Lane, now: float) -> None:
        """Enter the share in its parent's lane, or take it out, as it has a call there that may go or not."""
        if (parent := self.parent) is None:
            for resource in lane:
                resource.note_lane(lane)
            return
        rivals = parent.lanes.get(lane)
        if lane in self.lanes and lane not in self.parked:
            if rivals is None:
                parent.lanes[lane] = Ranking()
            self._catch_up(parent)
            parent.lanes[lane].put(self, self.rank(now))
            if rivals is None:
                parent.refresh(lane, now)
        elif rivals is not None:
            rivals.discard(self)
            if not rivals:
                del parent.lanes[lane]
                parent.refresh(lane, now)

    def _catch_up(self, parent: Share) -> None:
        """A share is owed its refunds, and nothing for a time when it was idle or held up elsewhere."""
        if self.tag < parent.virtual_time:
            self.tag = max(self.tag, parent.virtual_time - self.refunded / self.weight)

    def _is_next(self, parent: Share, now: float) -> bool:
        """Return whether it is the share's turn by weight, among those that stand in its parent's line."""
        rank, firsts = self.rank(now), (rivals.first() for rivals in parent.lanes.values())
        return rank[0] == BY_WEIGHT and all(each is self or rank <= each.rank(now) for each in firsts)

    def _count(self, calls: int, amount: float) -> None:
        share: Share | None = self
        while share is not None:
            share.calls += calls
            share.waiting = share.waiting + amount if share.calls else 0.0
            share = share.parent
