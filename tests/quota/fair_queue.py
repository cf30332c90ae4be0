"""The reference: a central fair queue that knows every call at once, and has no steps and no network.

It is start-time fair queueing (Goyal, Vin and Cheng) in front of one token bucket for each resource. A flow
is a team, or a member where there are no teams. Each flow has a tag, which grows by the cost of each call
over the flow's weight, and the flow with the least tag goes first. A team's members take turns likewise.

- A call's cost is the time that the scarce resources take to refill it. A resource is scarce from when a
  call lacks it until the queue is next empty. Where slots are scarce, the flow that holds least goes first.
- A flow that is behind its floor of a scarce resource goes before all others, and one that is at its cap is
  passed over.
- A call may overtake earlier ones, of its own team too, only if it leaves them all that they need.
- A bucket grows past its burst for a first call that is larger.
- A restart empties the buckets and levels the tags, since no limiter without a store can know them.

It shares no code with the product.
"""

import math
from collections import Counter, deque

_SLACK = 1e-9


class _Flow:
    def __init__(self, share, resources):
        self.weight, self.tag = share.weight, 0.0
        rates = {name: part * resources[name].rate for name, part in share.floors.items()}
        self.floors = {name: rate for name, rate in rates.items() if rate}
        self.slot_floor = sum(share.floors[name] for name, rate in rates.items() if not rate)
        self.floor_due = 0.0  # from this time on it is behind its floor
        self.caps = share.caps
        self.cap_levels = {name: part * resources[name].burst for name, part in share.caps.items()}
        self.held = 0.0  # the part of the slots
        self.queues, self.member_tags, self.member_time = {}, {}, 0.0
        self.member_held = Counter()

    def heads(self, slots_scarce):
        def rank(member):
            return round(self.member_held[member], 9) * slots_scarce, self.member_tags[member]

        return [self.queues[member][0] for member in sorted(self.queues, key=rank)]


class _Call:
    def __init__(self, queue, flow, member, amounts, done):
        self.queue, self.flow, self.member, self.amounts, self.done = queue, flow, member, amounts, done

    def settle(self, used):
        self.queue.settle(self, used)


class FairQueue:
    """Every caller is patient here, so what a member gets is its due however long its callers wait."""

    def __init__(self, world, case):
        self._world, self._resources = world, case.resources
        shares = case.teams or {member.name: member.share for member in case.members}
        self._flows = {name: _Flow(share, case.resources) for name, share in shares.items()}
        self._flow_of = {member.name: self._flows[member.team or member.name] for member in case.members}
        self._levels = {name: resource.burst for name, resource in case.resources.items()}
        self._depths = dict(self._levels)
        self._waiting = {}  # the flows with calls, as an ordered set
        self._virtual_time, self._filled_at, self._wakes_at = 0.0, world.now, math.inf
        self._scarce, self._saving_for = set(), None
        self.ever_scarce = set()
        for time in case.restarts:
            world.at(time, self._restart)

    def acquire(self, member, amounts, timeout, done):
        flow = self._flow_of[member]
        if not flow.queues:
            flow.tag = max(flow.tag, self._virtual_time)
            flow.floor_due = max(flow.floor_due, self._world.now)
            self._waiting[flow] = None
        if member not in flow.queues:
            flow.member_tags[member] = max(flow.member_tags.get(member, 0.0), flow.member_time)
        flow.queues.setdefault(member, deque()).append(_Call(self, flow, member, amounts, done))
        self._wake(self._world.now)

    def settle(self, call, used):
        self._fill()
        refunds = {
            name: amount - (used[name] if self._resources[name].per else 0.0)
            for name, amount in call.amounts.items()
        }
        self._book(call, {name: -amount for name, amount in refunds.items()})
        self._wake(self._world.now)

    def _restart(self):
        self._fill()
        for name, resource in self._resources.items():
            if resource.per:
                self._levels[name] = min(self._levels[name], 0.0)
        for flow in self._flows.values():
            flow.tag = self._virtual_time

    def _wake(self, when):
        if when < self._wakes_at:
            self._wakes_at = when
            self._world.at(when, self._serve, when)

    def _serve(self, when):
        if when != self._wakes_at:
            return
        self._wakes_at = math.inf
        self._fill()
        while self._waiting:
            call, wait = self._next()
            if call is None:
                self._wake(self._world.now + max(wait, _SLACK))
                return
            self._let_through(call)
        self._scarce.clear()

    def _next(self):
        """Return the call to serve now, or else how long nothing can change."""
        now, wait, ahead = self._world.now, math.inf, dict.fromkeys(self._levels, 0.0)
        slots_scarce = any(not self._resources[name].per for name in self._scarce)

        def rank(flow):
            behind = flow.floor_due <= now and not self._scarce.isdisjoint(flow.floors)
            held = flow.held / flow.weight if slots_scarce and flow.held >= flow.slot_floor else 0.0
            by_floor = flow.floor_due if behind else math.inf
            return by_floor, held, flow.tag

        wanted = set()  # the flows and resources of the calls that have been passed
        calls = [call for flow in sorted(self._waiting, key=rank) for call in flow.heads(slots_scarce)]
        for call in sorted(calls, key=lambda call: call is not self._saving_for):
            flow = call.flow
            if flow.floors and flow.floor_due > now:
                wait = min(wait, flow.floor_due - now)
            if capped := self._capped_for(flow, call, wanted):
                wait = min(wait, capped)
                continue
            wanted.update((flow, name) for name in call.amounts)
            first, waits = not any(ahead.values()), []
            for name, amount in call.amounts.items():
                ahead[name] += amount
                if amount and self._levels[name] < ahead[name] * (1 - _SLACK):
                    waits.append(self._refill_time(name, ahead[name] - self._levels[name]))
                if amount and self._levels[name] < amount * (1 - _SLACK):
                    self._scarce.add(name)
                    self.ever_scarce.add(name)
                if first and amount > self._depths[name]:
                    self._depths[name], self._saving_for = amount, call
            if not waits:
                return call, 0.0
            wait = min(wait, max(max(waits), 0.0 if first else 1e-3))
        return None, wait

    def _capped_for(self, flow, call, wanted):
        waits = [0.0]
        for name, part in flow.caps.items():
            if name not in call.amounts:
                continue
            # One call may overdraw a rate's cap, or its flow would lose some while it waits its turn.
            # A call that passes another of its flow may not.
            need, resource = call.amounts[name], self._resources[name]
            if resource.per:
                need = min(need, part * resource.burst) * ((flow, name) in wanted)
            if (lack := need - flow.cap_levels[name]) > _SLACK * self._resources[name].burst:
                waits.append(self._refill_time(name, lack) / part)
        return max(waits)

    def _refill_time(self, name, amount):
        rate = self._resources[name].rate
        return amount / rate if rate else math.inf

    def _let_through(self, call):
        flow, now = call.flow, self._world.now
        by_floor = flow.floor_due <= now and not self._scarce.isdisjoint(flow.floors)
        if not by_floor:
            self._virtual_time = max(self._virtual_time, flow.tag)
        flow.member_time, flow.floor_due = flow.member_tags[call.member], min(flow.floor_due, now)
        cost = self._book(call, call.amounts)
        if by_floor:  # what a floor gives beyond the weight is not owed later
            flow.tag = min(flow.tag, self._virtual_time + max(4 * cost, 1.0) / flow.weight)
        if call is self._saving_for:
            self._depths, self._saving_for = (
                {name: each.burst for name, each in self._resources.items()},
                None,
            )
        flow.queues[call.member].popleft()
        if not flow.queues[call.member]:
            del flow.queues[call.member]
        if not flow.queues:
            del self._waiting[flow]
        call.done(call)

    def _book(self, call, amounts):
        """Take the amounts, which are negative for a refund, and return their cost."""
        flow, costs = call.flow, [0.0]
        for name, amount in amounts.items():
            resource = self._resources[name]
            self._levels[name] = min(self._levels[name] - amount, self._depths[name])
            if name in flow.caps:
                flow.cap_levels[name] = min(flow.cap_levels[name] - amount, flow.caps[name] * resource.burst)
            if not resource.per:
                flow.held += amount / resource.capacity
                flow.member_held[call.member] += amount / resource.capacity
            elif name in self._scarce:
                costs.append(amount / resource.rate)
            elif not self._scarce:  # a part of a slow bucket must not put a flow behind for hours
                costs.append(amount / max(resource.rate, resource.burst))
        cost = max(costs, key=abs)
        flow.tag += cost / flow.weight
        capped = [amounts.get(name, 0.0) / self._resources[name].burst for name in flow.caps]
        flow.member_tags[call.member] += max([cost, *capped], key=abs)
        floors = self._scarce.intersection(flow.floors) or flow.floors
        floor_times = [amounts.get(name, 0.0) / flow.floors[name] for name in sorted(floors)]
        flow.floor_due += max(floor_times, key=abs, default=0.0)
        return cost

    def _fill(self):
        elapsed, self._filled_at = self._world.now - self._filled_at, self._world.now
        for name, resource in self._resources.items():
            gain = resource.rate * elapsed
            self._levels[name] = min(self._levels[name] + gain, self._depths[name])
            for flow in self._flows.values():
                if part := flow.caps.get(name):
                    flow.cap_levels[name] = min(flow.cap_levels[name] + part * gain, part * resource.burst)
