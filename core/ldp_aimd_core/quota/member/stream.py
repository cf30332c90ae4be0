"""A process's seats and calls, over any number of connections. It has no socket and no clock."""

import math
from collections.abc import Sequence
from itertools import count

from ldp_aimd_core.model.ranking import Timers
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.protocol.leases import Fault
from ldp_aimd_core.quota import messages as m
from ldp_aimd_core.quota.member.alone import Alone
from ldp_aimd_core.quota.member.blocks import Blocks
from ldp_aimd_core.quota.member.calls import Calls
from ldp_aimd_core.quota.member.seat import Agent, Call, Seat

# A member that has had calls in so many seconds is busy. It pings this often, so that a lost root is noticed
# and its recent rate is known. Any other pings twice a lease.
_BUSY_SECONDS, _BUSY_PING_SECONDS, _PINGS_PER_LEASE = 5.0, 0.5, 2
# A new root waits for all members of a pool with slots, so those must have given up a frozen one by the time
# of the election. With two, calls waited for up to 5.2 s (benchmarks/failover.py).
_PINGS_WITH_SLOTS = 6
_REJOIN_SECONDS = 0.25


class QuotaMember:
    """After any use, send `requests()` if `calls.urgent` is set, and call `tick` at `wake_at`."""

    def __init__(self, session: str) -> None:
        self.session, self._timers = session, Timers()
        self.calls = Calls(self._timers)
        self.seats: dict[int, Seat] = {}
        self._alone: dict[Seat, Alone] = {}
        self._blocks: dict[Agent, Blocks] = {}
        self._numbers = count(1)
        self._connected = False
        self._pinged_at = self._asked_at = -math.inf

    @property
    def wake_at(self) -> float:
        return self._timers.next_at

    def tick(self, now: float) -> None:
        self._timers.ring(now)

    # What the owner of a seat does.

    def sit(self, seat: Seat, now: float) -> None:
        seat.number = next(self._numbers)
        self.seats[seat.number], self._alone[seat] = seat, Alone(seat, self.calls)
        self.rejoin_soon(seat, now)

    def rejoin_soon(self, seat: Seat, now: float) -> None:
        self._timers.set(now, self.rejoin, seat)

    def rejoin(self, seat: Seat, now: float) -> None:
        """Ask for a seat, or tell the root of a change in its size or its floors."""
        if self._connected and seat.number in self.seats:
            standing, floors = seat.standing, [agent.bounds for agent in seat.bounded if agent.bounds.min]
            join = m.Join(
                seat.number, seat.pool, seat.name, seat.team, seat.size, True, floors, bool(standing)
            )
            if standing and now < seat.heard_at + standing.lease:
                join = join._replace(census=standing.census, census_version=standing.census_version)
            self._send(join)
            for agent in seat.bounded if not seat.seated else ():
                self._send(m.Bounds(seat.number, agent.number, agent.bounds))

    def new_agent(self, seat: Seat, name: str) -> Agent:
        return Agent(seat, name, next(self._numbers))

    def set_bounds(self, agent: Agent, bounds: TeamSpec) -> None:
        """`rejoin_soon` must follow if its floors have changed."""
        if bounds != agent.bounds:
            agent.bounds, agent.seat.bounded[agent] = bounds, None
            self._send(m.Bounds(agent.seat.number, agent.number, bounds))

    def remove_agent(self, agent: Agent, refusal: m.Refusal, now: float) -> None:
        if blocks := self._blocks.pop(agent, None):
            blocks.close(now)
        for call in (
            [each for each in agent.seat.waiting.entries if agent in each.agents] if agent.waiting else ()
        ):
            self.calls.cancel(call, now)
            call.answer(refusal)
        agent.seat.busy.pop(agent, None)
        self.set_bounds(agent, TeamSpec())
        agent.seat.bounded.pop(agent, None)

    def leave(self, seat: Seat, refusal: m.Refusal, now: float) -> None:
        """End the seat's calls. It is gone from `seats` once a root has counted them and been told."""
        seat.leaving = True
        for agent in [each for each in self._blocks if each.seat is seat]:
            self._blocks.pop(agent).close(now)
        self._alone[seat].close(now)
        self._alone[seat].stop()
        self.calls.end_seat(seat, refusal, now)
        self.calls.send(m.Ping(hurry=True))
        self._remove_left()

    def serves_alone(self, seat: Seat) -> bool:
        return seat in self._alone and self._alone[seat].can_serve

    def throttled(self, seat: Seat, seconds: float, now: float) -> None:
        for agent, blocks in self._blocks.items():
            if agent.seat is seat:
                blocks.close(now)
        self.calls.send(m.Throttled(seat.number, seconds))

    # What callers do.

    def blocks(self, agent: Agent) -> Blocks:
        if agent not in self._blocks:
            self._blocks[agent] = Blocks(agent, self.calls, self._timers)
        return self._blocks[agent]

    def ask(self, call: Call, now: float) -> None:
        self._asked_at = now
        self.calls.ask(call, now)
        for agent, amounts in zip(call.agents, call.amounts):
            if agent.seat.on_expiry == "hold":
                self._alone[agent.seat].note_call(amounts, now)
        if not call.id and call.state == "waiting":
            self._serve_alone(None, now)
            self._timers.ring(now)  # so that a try is answered at once

    def settle(
        self, call: Call, used: Sequence[m.Amounts], now: float, label: str = "", estimated: bool = False
    ) -> None:
        if call.alone and not self.calls.listed:
            self._settle_alone(call, used, now)
        self.calls.settle(call, used, now, label, estimated)
        self._serve_alone(None, now)

    def release(self, call: Call, now: float) -> None:
        self.calls.release(call, now)
        self._serve_alone(None, now)

    # What the connection does.

    def connect(self, now: float) -> list[m.Request]:
        """Return the first requests of a new connection."""
        if self._connected:
            self.lost(now)
        self._connected, self._pinged_at = True, now
        self._send(m.Hello(self.session))
        for seat in self.seats.values():
            self.rejoin(seat, now)
        self._send(m.Ping())
        return self.requests(now)

    def requests(self, now: float) -> list[m.Request]:
        """Return all that there is to send."""
        calls = self.calls
        calls.settle_dropped(now)
        if calls.listed and now >= self._pinged_at + _BUSY_PING_SECONDS:
            self._ping(None, now)
        requests, calls.outbox, calls.urgent = calls.outbox, [], False
        return requests

    def receive(self, replies: Sequence[m.Reply], now: float) -> None:
        calls = self.calls
        for reply in replies:
            match reply:
                case m.Grant():
                    calls.granted(reply, now)
                case m.Counted(sequences):
                    for sequence in sequences:
                        calls.uncounted.pop(sequence, None)
                    self._remove_left()
                case m.Refusal():
                    calls.refused(reply)
                case m.Pong(time):
                    calls.note_time(time, now)
                    if not calls.listed:
                        self._resume(now)
                case _ if reply.seat in self.seats:
                    self._receive_at(self.seats[reply.seat], reply, now)

    def lost(self, now: float) -> None:
        self._connected = False
        self._timers.cancel(self._ping, None)
        self.calls.lost(now)
        for seat in list(self.seats.values()):
            if seat.seated:
                seat.seated = False
                if self._alone[seat].can_serve:
                    self._alone[seat].start(now)
            seat.owner.heard()
        self._serve_alone(None, now)

    def _receive_at(self, seat: Seat, reply: m.Standing | m.Unseated | m.Step, now: float) -> None:
        if isinstance(reply, m.Standing):
            self._stand(seat, reply, now)
        elif isinstance(reply, m.Unseated):
            self._unseat(seat, reply.fault, reply.message, now)
        elif not seat.leaving:
            for agent in [
                each for each in seat.busy if not each.waiting and now > each.called_at + _BUSY_SECONDS
            ]:
                del seat.busy[agent]
            demands = seat.owner.bid(reply.message, [agent.name for agent in seat.busy])
            self._send(
                m.Bid(
                    seat.number,
                    {each.number: demands[each.name] for each in seat.busy if each.name in demands},
                )
            )

    def _stand(self, seat: Seat, standing: m.Standing, now: float) -> None:
        is_new, alone = not seat.seated, self._alone[seat]
        seat.standing, seat.heard_at, seat.seated = standing, self._pinged_at, True
        if (limits := {each.limit.name: each.limit for each in standing.resources}) != seat.limits:
            seat.limits = limits
        seat.counted_slots = seat.slots.copy()
        alone.stop()
        if seat.leaving:
            return
        seat.owner.heard()
        if self.calls.listed and is_new:
            running = self.calls.running.values()
            self.calls.list_running(
                [call for call in running if any(each.seat is seat for each in call.agents)], now
            )
            self._offer_waiting(seat, now)
            self._ping(None, now)
        if self.calls.listed and seat.on_expiry == "hold" and not seat.leaving:
            alone.renew(now)

    def _unseat(self, seat: Seat, fault: Fault, message: str, now: float) -> None:
        seat.seated = False
        self._alone[seat].stop()
        self.calls.forget_asks([call for call in seat.waiting.entries if call.id], now)
        if not seat.leaving and seat.owner.unseated(fault, message):
            self._timers.set(now + _REJOIN_SECONDS * (fault is not Fault.RESTATED), self.rejoin, seat)

    def _resume(self, now: float) -> None:
        """The root has answered the joins. Tell it what runs, and only then ask for more."""
        calls = self.calls
        calls.listed = True
        calls.list_running(list(calls.running.values()), now)
        calls.repeat_settlements(now)
        self._ping(None, now)
        for seat in list(self.seats.values()):
            self._offer_waiting(seat, now)
        self._remove_left()

    def _offer_waiting(self, seat: Seat, now: float) -> None:
        for call in list(seat.waiting.entries):
            if not call.id and call.state == "waiting":
                self.calls.offer(call, now)

    def _ping(self, _: None, now: float) -> None:
        seats = self.seats.values()
        self.calls.send(m.Ping(hurry=any(seat.leaving for seat in seats)))
        pause = min((_idle_pause(seat) for seat in seats if seat.standing), default=_BUSY_PING_SECONDS)
        if now < self._asked_at + _BUSY_SECONDS or any(seat.waiting for seat in seats):
            pause = min(pause, _BUSY_PING_SECONDS)
        self._pinged_at = now
        self._timers.set(now + pause, self._ping, None)

    def _serve_alone(self, _: None, now: float) -> None:
        if self.calls.listed:
            return
        self.calls.settle_dropped(now)
        least = math.inf
        for seat in list(self.seats.values()):
            while seat.waiting and not seat.seated:
                call = seat.waiting.first()
                needs = [(self._alone[agent.seat], each) for agent, each in zip(call.agents, call.amounts)]
                if wait := max(alone.wait(amounts, now) for alone, amounts in needs):
                    least = min(least, wait)
                    break
                for alone, amounts in needs:
                    alone.add({name: -each for name, each in amounts.items()}, now)
                    alone.draw(amounts)
                call.alone = True
                self.calls.run(call, now > call.arrived_at, now)
        self._timers.set(max(now + least, math.nextafter(now, math.inf)), self._serve_alone, None)

    def _settle_alone(self, call: Call, used: Sequence[m.Amounts], now: float) -> None:
        """Let later calls spend what this one has not.

        Its budgets go back to the advance that they came from.
        """
        amounts = [dict(each) for each in call.amounts]
        for agent, before, after in zip(call.agents, amounts, used):
            if (alone := self._alone.get(agent.seat)) is not None:
                refunds = {name: before.get(name, 0.0) - each for name, each in after.items()}
                alone.add(refunds, now)
                if not call.listed and call.state == "running":
                    returned = alone.draw({name: -max(each, 0.0) for name, each in refunds.items()})
                    agent.seat.stats.settled(
                        {name: -each for name, each in returned.items()}, dict.fromkeys(returned, 0.0)
                    )
                    before.update({name: before[name] + each for name, each in returned.items() if each})
        call.amounts = amounts

    def _remove_left(self) -> None:
        for seat in [each for each in self.seats.values() if each.leaving and self.calls.listed]:
            needs = (need for settle, _ in self.calls.uncounted.values() for need in settle.used)
            if all(need.seat != seat.number for need in needs):
                self._send(m.Leave(seat.number))
                del self.seats[seat.number], self._alone[seat]
                seat.seated = False
                seat.owner.heard()

    def _send(self, request: m.Request) -> None:
        if self._connected:
            self.calls.outbox.append(request)
            self.calls.urgent = True


def _idle_pause(seat: Seat) -> float:
    assert seat.standing is not None
    has_slots = any(limit.in_flight for limit in seat.limits.values())
    return seat.standing.lease / (_PINGS_WITH_SLOTS if has_slots else _PINGS_PER_LEASE)
