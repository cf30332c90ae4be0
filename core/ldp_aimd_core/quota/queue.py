"""The queue: which of the waiting calls goes next, in all of an aggregator's quota pools."""

import math
from collections.abc import Iterable
from typing import Any

from ldp_aimd_core.model.ranking import Timers
from ldp_aimd_core.quota.budget import Budget
from ldp_aimd_core.quota.call import Call, Lane, Strand
from ldp_aimd_core.quota.messages import TRANSIT_SECONDS, Ask
from ldp_aimd_core.quota.resources import ROUNDING, Rate, Resource
from ldp_aimd_core.quota.rivals import by_resource, linked, shared_cap, slot_claimant, wait_for
from ldp_aimd_core.quota.shares import Share

# An agent whose caller gave up keeps its place for this long, and what is then kept for it stays as long
# again. A caller that tries less often than this can miss its share.
PLACE_SECONDS = 10.0
# At most this part of the slots is kept for such agents, and of a burst goes into blocks.
_MOST_IDLE = 0.5


class Queue:
    """Grants calls in their turn. After any change call `serve`, and then empty `granted` and `refused`."""

    def __init__(self) -> None:
        self.granted: list[Call] = []
        self.refused: list[Call] = []
        self._timers, self._deadlines = Timers(), Timers()
        self._changed: dict[Resource, None] = {}  # the lines in which a call may have become able to go
        self._strands: dict[frozenset[Share], Strand] = {}
        # Each call that waits earns a move from one line to another. Without such a bound, all strands would
        # run to and fro between two resources that are about equally scarce.
        self._moves = 0
        # By the shares that a call needs: the stand-in that keeps their place after the caller has given up.
        self._stand_ins: dict[frozenset[Share], Call] = {}

    @property
    def wake_at(self) -> float:
        return min(self._timers.next_at, self._deadlines.next_at)

    def ask(self, call: Call, now: float) -> None:
        if self._passes_at_once(call, now):
            for share in call.amounts:
                share.wake(now)
            self._grant(call, now)
        elif call.ask.block or _exhausts(call, now):
            self.refused.append(call)
        else:
            self._enter(call, now + call.ask.timeout, now)

    def withdraw(self, call: Call, now: float) -> None:
        strand, call.strand = call.strand, None
        assert strand is not None
        strand.calls.discard(call)
        if strand.calls:
            strand.share.stand(strand, now)
        else:
            strand.share.step_out(strand, now)
            del self._strands[strand.key]
        self._deadlines.cancel(self._give_up, call)
        if not call.owner:
            del self._stand_ins[frozenset(call.amounts)]
        for share, amount in call.amounts.items():
            share.leave(amount)
        self._unpark_along(call.amounts, now)

    def resume(self, call: Call) -> None:
        """Count a call that runs on an earlier grant. Only its slots and its worst case matter."""
        call.open = [
            share for share in call.amounts if _stays_open(call, share) and not share.resource.limit.per
        ]
        for share in call.open:
            share.hold(1, call.amounts[share])

    def release(self, call: Call, now: float, settled: bool = False) -> None:
        """The call has ended, so its slots are free.

        Its rates may yet be corrected, until it is `settled`.
        """
        ending = call.open if settled else [share for share in call.open if not share.resource.limit.per]
        call.open = [share for share in call.open if share not in ending]
        for share in ending:
            share.hold(-1, -call.amounts[share])
            if not share.resource.limit.per:
                self.review(share, now)
            elif call.ask.block:
                share.resource.put_aside(-call.amounts[share], now)
                self._changed[share.resource] = None
        if call.ask.block:
            self._timers.cancel(self._close_block, call)

    def correct(self, share: Share, amount: float, age: float, now: float) -> None:
        """Book a debt, or a refund if the amount is negative, for a call of `age` seconds ago."""
        if counted := share.resource.correct(share, amount, age, now):
            share.correct(counted, now)
            self.review(share, now)

    def review(self, share: Share, now: float) -> None:
        """A share's rank or its cap has changed."""
        share.rerank(now)
        self._watch_floor(share, now)
        self._unpark_along([share], now)
        self.review_resource(share.resource, now)

    def review_resource(self, resource: Resource, now: float) -> None:
        """More of a resource may be available."""
        self._changed[resource] = None
        while resource.stalled:
            self._unpark(resource.stalled.pop(), now)

    def serve(self, now: float) -> None:
        """Grant all that can be granted, and refuse the calls whose time is up."""
        self._timers.ring(now)
        self._serve_changed(now)
        if self._deadlines.next_at <= now:
            self._deadlines.ring(now)
            self._serve_changed(now)

    def _passes_at_once(self, call: Call, now: float) -> bool:
        for share in call.amounts:
            resource, amount = share.resource, call.lacks(share)
            if resource.paused_until > now:
                return False
            if amount > 0 and resource.lanes and not resource.limit.resets:
                return False
            if amount > 0 and resource.wait(share, amount, 0.0, now):
                return False
        if call.ask.block and not all(_has_room_for_block(*each, now) for each in call.amounts.items()):
            return False
        return _cap_of(call, now) is None

    def _enter(self, call: Call, deadline: float, now: float) -> None:
        for share, amount in call.amounts.items():
            share.enter(amount, now)
        if (strand := self._strands.get(key := frozenset(call.amounts))) is None:
            scarcest = min(
                call.amounts, key=lambda share: share.resource.available(now) / call.amounts[share]
            )
            strand = self._strands[key] = Strand(key, call.lane, scarcest)
        call.strand, self._moves = strand, min(self._moves + 1, len(self._strands))
        strand.calls.put(call, call.order)
        if strand.calls.first() is call:
            strand.share.stand(strand, now)
            for share in call.amounts:
                self._changed[share.resource] = None
                self._watch_floor(share, now)
        if deadline < math.inf:
            self._deadlines.set(deadline, self._give_up, call)

    def _serve_changed(self, now: float) -> None:
        while self._changed:
            resources = linked(next(iter(self._changed)))
            for resource in resources:
                self._changed.pop(resource, None)
            firsts = [call for resource in resources for call in self._heads(resource, now)]
            heads = by_resource(firsts, resources, now)
            # A call that is refused on the way changes its other lines, whose heads may have been found
            # already.
            call, wait = self._next(heads, now) if self._changed.keys().isdisjoint(resources) else (None, 0.0)
            if call is not None:
                self._grant(call, now)
            for resource in resources:
                if not wait:
                    self._changed[resource] = None
                elif heads[resource]:
                    self._timers.set(
                        max(now + wait, math.nextafter(now, math.inf)), self.review_resource, resource
                    )

    def _next(self, heads: dict[Resource, list[Call]], now: float) -> tuple[Call | None, float]:
        """Return the call to grant now, or else the seconds for which nothing can change."""
        lines = [resource for resource, calls in heads.items() if calls]
        if len(lines) > 1:  # what is left over of a plentiful resource goes out in the order of a scarce one
            lines.sort(key=lambda each: each.available(now) / heads[each][0].needs(each))
        calls = list(dict.fromkeys(call for resource in lines for call in heads[resource]))
        claimant, least = slot_claimant(heads, now), math.inf
        for call in calls:
            assert call.strand is not None
            waits = {
                share: wait_for(call, share, heads[share.resource], claimant, now) for share in call.amounts
            }
            if not (wait := waits[call.strand.share]):
                lacking = max(waits, key=waits.__getitem__)
                if not (wait := waits[lacking]):
                    if (cap := shared_cap(call, heads, now)) is None:
                        return call, 0.0
                    self._park(call.strand.share, call.lane, *cap, now)
                    return None, 0.0
                if self._moves:
                    self._moves -= 1
                    call.strand.move(lacking, now)
                    return None, 0.0
            least = min(least, wait)
        for resource in lines:
            # A call that is not next may take only what would be lost, since nobody draws on it.
            is_full = resource.available(now) >= (resource.limit.most - resource.set_aside) * (1 - ROUNDING)
            for call in heads[resource] if is_full else heads[resource][:1]:
                self._make_room(call, resource, now)
        return None, least

    def _heads(self, resource: Resource, now: float) -> list[Call]:
        """Return the first call of each lane in a resource's line that no cap holds."""
        line, heads = resource.line, []
        for lane in list(line.lanes):
            while lane in line.lanes:
                first: Any = line
                while isinstance(first, Share):
                    first = first.lanes[lane].first()
                call = first.calls.first()
                if (cap := _cap_of(call, now)) is None:
                    heads.append(call)
                    break
                if _exhausts(call, now):
                    self.withdraw(call, now)
                    self.refused.append(call)
                else:  # a team that is at its cap steps out whole
                    path, capped = call.shares[resource].path, cap[0]
                    self._park(path[0 if capped.team and capped is capped.path[0] else -1], lane, *cap, now)
        return heads

    def _park(self, share: Share, lane: Lane, capped: Share, wait: float, now: float) -> None:
        """Take a share out of a lane until a cap has room."""
        share.parked.add(lane)
        share.refresh(lane, now)
        capped.parked_here.append((share, lane))
        self._timers.set(now + wait, self._unpark, capped)
        if isinstance(capped.resource, Budget):
            capped.resource.stalled.add(capped)

    def _unpark(self, capped: Share, now: float) -> None:
        while capped.parked_here:
            share, lane = capped.parked_here.pop()
            share.parked.discard(lane)
            share.refresh(lane, now)
            self._changed[share.resource] = None

    def _unpark_along(self, shares: Iterable[Share], now: float) -> None:
        for share in shares:
            self._changed[share.resource] = None
            for each in share.path:
                if each.parked_here:
                    self._unpark(each, now)

    def _watch_floor(self, share: Share, now: float) -> None:
        """Look again when the share, or its team, falls behind its floor."""
        top = share.path[0]
        if top.floor_bucket is not None and top.calls and (wait := top.floor_bucket.wait(0.0, now)):
            self._timers.set(now + wait, self.review, top)

    def _grant(self, call: Call, now: float) -> None:
        if not call.owner and not all(
            _has_room(share, amount, _keepable(share)) for share, amount in call.amounts.items()
        ):
            self.withdraw(call, now)
            return
        taken, used_kept = dict(call.amounts), False
        for share in call.amounts:
            resource = share.resource
            if call.ask.unbounded and isinstance(resource, Budget):
                taken[share] = min(taken[share], resource.left(share, now))
            amount = taken[share]
            if call.owner and share.kept:
                used_kept = True
                amount -= self._use_kept(share, amount, now)
            resource.take(share, amount, now)
            share.charge(amount, now)
            share.hold(0, taken[share] - amount)
        if call.waits:
            self.withdraw(call, now)
        call.amounts, call.granted_at = taken, now
        for share, amount in taken.items():
            share.rerank(now)
            self._watch_floor(share, now)
            if not call.owner:
                self._keep(share, amount, now)
            elif _stays_open(call, share):
                call.open.append(share)
            else:
                share.hold(-1, -amount)
        if call.ask.block:
            self._open_block(call, now)
        if call.owner:
            self.granted.append(call)
        else:
            self._stand_in(taken, now)
        if used_kept and any(resource.lanes for resource in call.lane):
            self._keep_place(call, now)

    def _open_block(self, block: Call, now: float) -> None:
        if rates := [share for share in block.amounts if share.resource.limit.per]:
            for share in rates:
                share.resource.put_aside(block.amounts[share], now)
            self._timers.set(now + TRANSIT_SECONDS, self._close_block, block)

    def _close_block(self, block: Call, now: float) -> None:
        self.release(block, now, settled=True)

    # An agent whose caller gives up, or only tries, keeps its place: a stand-in waits in place of the call,
    # and what the stand-in is granted is kept for the agent's next calls. So the agent is granted what it
    # would have been if its callers had waited.

    def _give_up(self, call: Call, now: float) -> None:
        if call.owner:
            self._keep_place(call, now)  # first, so that the agent is never idle
            self.refused.append(call)
        self.withdraw(call, now)

    def _keep_place(self, call: Call, now: float) -> None:
        amounts = _without_budgets(call)
        for share, amount in amounts.items():
            share.path[0].placed_until = now + PLACE_SECONDS
            share.owed = min(share.owed + amount, share.resource.limit.burst)
        self._stand_in(amounts, now)

    def _stand_in(self, amounts: dict[Share, float], now: float) -> None:
        """One call is kept wherever it fits. More are kept only of rates, and in a part of the burst."""
        if all(share.kept >= amount for share, amount in amounts.items()):
            wanted = all(
                share.owed and _has_room(share, amount, _MOST_IDLE) for share, amount in amounts.items()
            )
        else:
            wanted = all(_has_room(share, amount, _keepable(share)) for share, amount in amounts.items())
        if wanted and amounts and (key := frozenset(amounts)) not in self._stand_ins:
            self._stand_ins[key] = stand_in = Call(Ask(0, ()), None, dict(amounts), (math.inf,), now)
            self._enter(stand_in, now + PLACE_SECONDS, now)

    def _keep(self, share: Share, amount: float, now: float) -> None:
        """All that is kept for a share counts as one open grant."""
        share.hold(-bool(share.kept), 0.0)
        share.kept += amount
        share.owed = max(share.owed - amount, 0.0)
        share.resource.put_aside(amount, now)
        share.resource.keeping.add(share)
        self._timers.set(now + PLACE_SECONDS * _keepable(share), self.drop_kept, share)

    def _use_kept(self, share: Share, most: float, now: float) -> float:
        amount = min(share.kept, most)
        share.kept -= amount
        share.hold(-(not share.kept), -amount)
        share.resource.put_aside(-amount, now)
        if not share.kept:
            share.resource.keeping.discard(share)
        return amount

    def drop_kept(self, share: Share, now: float) -> None:
        share.owed = 0.0
        if share.kept:
            self.correct(share, -self._use_kept(share, math.inf, now), 0.0, now)
            self.review(share, now)

    def _make_room(self, first: Call, resource: Resource, now: float) -> None:
        """What is kept for others goes back if this call does not fit beside it."""
        own = first.shares[resource]
        while first.lacks(own) > resource.limit.most - resource.set_aside and resource.keeping - {own}:
            self.drop_kept(max(resource.keeping - {own}, key=lambda share: share.tag), now)


def _cap_of(call: Call, now: float) -> tuple[Share, float] | None:
    """Return a share whose cap holds the call back, and for how many seconds."""
    for own in call.amounts:
        if (amount := call.lacks(own)) > 0:
            for share in own.path:
                if wait := own.resource.cap_wait(share, amount, call.ask, now):
                    return share, wait
    return None


def _exhausts(call: Call, now: float) -> bool:
    return any(
        isinstance(share.resource, Budget) and share.resource.is_exhausted(share, amount, call.ask, now)
        for share, amount in call.amounts.items()
    )


def _stays_open(call: Call, share: Share) -> bool:
    return call.ask.worst_case or not share.resource.limit.resets


def _without_budgets(call: Call) -> dict[Share, float]:
    return {share: amount for share, amount in call.amounts.items() if not share.resource.limit.resets}


def _has_room(share: Share, amount: float, part: float) -> bool:
    return share.resource.set_aside + amount <= part * share.resource.limit.most


def _keepable(share: Share) -> float:
    """A rate flows on beside what is kept of it, but a kept slot is idle. So slots get less room and time."""
    return _MOST_IDLE if share.resource.limit.in_flight else 1.0


def _has_room_for_block(share: Share, amount: float, now: float) -> bool:
    if not isinstance(share.resource, Rate):
        return not share.resource.stalled if share.resource.limit.resets else not share.resource.lanes
    within_caps = all(cap.fill(now) >= amount for each in share.path for cap in each.cap_buckets)
    return within_caps and _has_room(share, amount, _MOST_IDLE)
