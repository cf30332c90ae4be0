"""The life of a call at its member, on whichever connection there is at the moment."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import count

from ldp_aimd_core.model.params import CLOCK_DRIFT
from ldp_aimd_core.model.ranking import Timers
from ldp_aimd_core.quota import messages as m
from ldp_aimd_core.quota.member.seat import Agent, Call, Seat, State

_REVISE_SECONDS = 0.25
# A call that holds nothing counts at its reservation after this long. A later settlement corrects that.
_UNSETTLED_SECONDS = 60.0


class Calls:
    """Asks for calls, takes in the answers, and repeats each settlement until it is counted."""

    def __init__(self, timers: Timers) -> None:
        self.outbox: list[m.Request] = []
        self.urgent = False  # the outbox should not wait for the next ping
        self.listed = False  # the root of this connection has been told of the running calls
        self.running: dict[int, Call] = {}
        self.uncounted: dict[int, tuple[m.Settle, float]] = {}  # by sequence, each with its call's time
        self.dropped: deque[Call] = deque()  # those that nobody can settle any more. Any thread may add one.
        self._asked: dict[int, Call] = {}
        self._timers, self._ids, self._sequences = timers, count(1), count(1)
        # This clock less the root's, when a reply came quickest. It is raised as the two may have drifted.
        self._offset, self._offset_at = math.inf, 0.0

    def send(self, request: m.Request, urgent: bool = True) -> None:
        if self.listed:
            self.outbox.append(request)
            self.urgent |= urgent

    # What callers do.

    def ask(self, call: Call, now: float) -> None:
        call.arrived_at = now
        for agent in call.agents:
            agent.seat.waiting.put(call, -call.ask.priority)
            if not call.ask.block:
                agent.waiting, agent.called_at = agent.waiting + 1, now
                agent.seat.busy[agent] = None
                agent.seat.stats.waiting += 1
        self.offer(call, now)
        if call.revise is not None:
            self._timers.set(now + _REVISE_SECONDS, self._revise, call)

    def offer(self, call: Call, now: float) -> None:
        """Ask the root for a waiting call if it can be asked, in place of any earlier ask."""
        if self.listed and all(agent.seat.seated for agent in call.agents):
            if call.complete is not None:
                call.amounts = call.complete(call.amounts)
            if not any(call.amounts):  # it only waits for its pools to be reached
                self._stop_waiting(call, "over")
                call.answer(None)
                return
            replaces, call.id = call.id, next(self._ids)
            self._asked.pop(replaces, None)
            self._asked[call.id] = call
            timeout = max(call.deadline - now, 0.0)
            self.send(
                m.Ask(call.id, call.needs(call.amounts), timeout, *call.ask[3:-2], replaces, call.ask.least)
            )
        if call.ask.timeout < math.inf:
            self._timers.set(call.deadline + m.TRANSIT_SECONDS * bool(call.id), self._overdue, call)

    def cancel(self, call: Call, now: float) -> None:
        """The call takes nothing, even if it has been granted meanwhile."""
        if call.state == "waiting":
            self._withdraw(call)
            self._stop_waiting(call, "over")
            self._count_refusal(call)
        elif call.state == "running":
            self.settle(call, [dict.fromkeys(each, 0.0) for each in call.amounts], now)

    def release(self, call: Call, now: float) -> None:
        if call.holds and call.state == "running":
            self._let_go(call)
            self.send(m.Release(call.id))
            self._confirm_slots(call)
            self._timers.set(max(now, call.granted_at + _UNSETTLED_SECONDS), self._unsettled, call)

    def settle(
        self,
        call: Call,
        used: Sequence[m.Amounts],
        now: float,
        label: str = "",
        estimated: bool = False,
        calls: int = 0,
    ) -> None:
        """Say what a call took, where that differs from its amounts.

        It may have been settled at those already.
        """
        reserved = call.amounts
        used = [{**before, **after} if after else before for before, after in zip(reserved, used)]
        changed, held = used != reserved, call.holds
        if changed and not call.ask.block:
            for agent, before, after in zip(call.agents, reserved, used):
                agent.seat.stats.settled(before, after)
        number = 0
        if call.state == "running":
            number, call.state = call.id, "settled"
            del self.running[call.id]
            self._timers.cancel(self._unsettled, call)
            if held:
                self._let_go(call)
        if call.alone:  # nothing but its budgets was taken from the root
            budgets = [_budgets(agent.seat, each) for agent, each in zip(call.agents, reserved)]
            if not (call.listed or any(budgets)):
                return
            reserved = [{**after, **before} for before, after in zip(budgets, used)]
        if number or changed:
            settle = m.Settle(
                0,
                number,
                call.needs(reserved),
                call.needs(used),
                0.0,
                label or call.ask.label,
                estimated,
                calls,
            )
            self.send_settlement(settle, call.granted_at, now, changed or held or call.ask.block)
        if held:
            self._confirm_slots(call)

    def send_settlement(self, settle: m.Settle, granted_at: float, now: float, urgent: bool = True) -> None:
        settle = m.Settle(next(self._sequences), *settle[1:4], now - granted_at, *settle[5:])
        self.uncounted[settle.sequence] = settle, granted_at
        self.send(settle, urgent)

    def refuse_waiting(self, seat: Seat, refusal: m.Refusal) -> None:
        for call in list(seat.waiting.entries):
            self._withdraw(call)
            self.refuse(call, refusal)

    def end_seat(self, seat: Seat, refusal: m.Refusal, now: float) -> None:
        """Refuse the seat's waiting calls, and settle its running ones at their amounts."""
        self.refuse_waiting(seat, refusal)
        for call in [
            each for each in self.running.values() if any(agent.seat is seat for agent in each.agents)
        ]:
            self.settle(call, call.amounts, now, estimated=call.ask.worst_case)

    def settle_dropped(self, now: float) -> None:
        """A call whose permit is gone may still be running, so it keeps what it holds for a while."""
        while self.dropped:
            if (call := self.dropped.popleft()).state != "running":
                continue
            if not call.holds:
                self.settle(call, call.amounts, now)
                continue
            self._timers.set(call.granted_at + call.release_after, self._unsettled, call)
            if call.slots():
                call.agents[0].seat.owner.warn(
                    "a permit was dropped without being released, so its slots stay taken until "
                    f"{call.release_after:g} s after its grant; release each permit, as `with permit` does"
                )

    # What the root does.

    def note_time(self, time: float, now: float) -> float:
        """Take in a time on the root's clock, and return how much longer than the quickest reply it took."""
        self._offset = min(self._offset + 2 * CLOCK_DRIFT * (now - self._offset_at), now - time)
        self._offset_at = now
        return now - time - self._offset

    def granted(self, grant: m.Grant, now: float) -> None:
        delay = self.note_time(grant.time, now)
        if (call := self._asked.get(grant.id)) is None:
            return  # it has been cancelled, which gives the grant back
        if delay > m.TRANSIT_SECONDS:
            self._withdraw(call)
            self.offer(call, now)
            return
        del self._asked[grant.id]
        if grant.needs:
            call.amounts = [need.amounts for need in grant.needs]
        self.run(call, bool(grant.waited), now)

    def refused(self, refusal: m.Refusal) -> None:
        if call := self._asked.pop(refusal.id, None):
            self.refuse(call, refusal)

    def run(self, call: Call, waited: bool, now: float) -> None:
        self._stop_waiting(call, "running")
        call.id, call.granted_at = call.id or next(self._ids), now
        self.running[call.id] = call
        slots = call.slots()
        for seat, name, amount in slots:
            seat.slots[name] += amount
            seat.counted_slots[name] = max(seat.counted_slots[name], seat.slots[name])
        call.holds = bool(slots) or call.ask.worst_case
        if not call.ask.block:
            wait = now - call.arrived_at
            for agent, amounts in zip(call.agents, call.amounts):
                agent.seat.stats.served(wait if waited or wait > m.TRANSIT_SECONDS else None, amounts)
            if not call.holds:
                self._timers.set(now + _UNSETTLED_SECONDS, self._unsettled, call)
        call.answer(None)

    def refuse(self, call: Call, refusal: m.Refusal) -> None:
        self._stop_waiting(call, "over")
        self._count_refusal(call)
        call.answer(refusal)

    def forget_asks(self, calls: Sequence[Call], now: float) -> None:
        """The root no longer has these calls in its queue."""
        for call in calls:
            self._withdraw(call)
            if call.ask.block:
                self.refuse(call, _NO_ROOT)
            else:
                self.offer(call, now)

    def lost(self, now: float) -> None:
        self.listed = self.urgent = False
        self.outbox, self._offset = [], math.inf
        self.forget_asks(list(self._asked.values()), now)

    def list_running(self, calls: Sequence[Call], now: float) -> None:
        for call in calls:
            call.listed, amounts = True, [dict(each) for each in call.amounts]
            for agent, each in zip(call.agents, amounts):
                for name, limit in agent.seat.limits.items():
                    if name in each and limit.in_flight and not call.holds:
                        del each[name]
            ask = call.ask._replace(
                id=call.id, needs=call.needs(amounts), worst_case=call.ask.worst_case and call.holds
            )
            self.send(m.Running(ask))

    def repeat_settlements(self, now: float) -> None:
        for settle, granted_at in self.uncounted.values():
            self.send(settle._replace(age=now - granted_at))

    def _withdraw(self, call: Call) -> None:
        if self._asked.pop(call.id, None) is not None:
            self.send(m.Cancel(call.id))
        call.id = 0

    def _stop_waiting(self, call: Call, state: State) -> None:
        call.state = state
        for agent in call.agents:
            agent.seat.waiting.discard(call)
            if not call.ask.block:
                agent.waiting -= 1
                agent.seat.stats.waiting -= 1
        if call.ask.timeout < math.inf:
            self._timers.cancel(self._overdue, call)

    def _count_refusal(self, call: Call) -> None:
        for agent in call.agents if not call.ask.block else ():
            agent.seat.stats.refuse()

    def _let_go(self, call: Call) -> None:
        call.holds = False
        for seat, name, amount in call.slots():
            seat.slots[name] -= amount

    def _confirm_slots(self, call: Call) -> None:
        """A member that may go on alone must know which of its slots the root has given to others."""
        if any(seat.on_expiry == "hold" for seat, _, _ in call.slots()):
            self.send(m.Ping())

    def _overdue(self, call: Call, now: float) -> None:
        self._withdraw(call)
        self.refuse(call, _NO_ROOT)

    def _revise(self, call: Call, now: float) -> None:
        if call.state == "waiting" and call.revise and (amounts := call.revise()) is not None:
            self.amend(call, amounts, now)
            self._timers.set(now + _REVISE_SECONDS, self._revise, call)

    def amend(self, call: Call, amounts: Sequence[m.Amounts], now: float) -> None:
        """A call that still waits turns out to need other amounts. It keeps its place."""
        if list(amounts) != list(call.amounts):
            call.amounts = amounts
            self.offer(call, now)

    def _unsettled(self, call: Call, now: float) -> None:
        self.settle(call, call.amounts, now, estimated=call.ask.worst_case)


_NO_ROOT = m.Refusal(0, "no_aggregator", "no aggregator is granting")


def _budgets(seat: Seat, amounts: m.Amounts) -> dict[str, float]:
    return {name: amounts.get(name, 0.0) for name, limit in seat.limits.items() if limit.resets}


def correct(calls: Calls, agent: Agent, differences: m.Amounts, granted_at: float, now: float) -> None:
    """Count what calls took beyond what the root has been told, or with a negative amount short of it."""
    refunds = {name: max(-each, 0.0) for name, each in differences.items()}
    debts = {name: max(each, 0.0) for name, each in differences.items()}
    reserved, used = ([m.Need(agent.seat.number, agent.number, each)] for each in (refunds, debts))
    calls.send_settlement(m.Settle(0, 0, reserved, used), granted_at, now)
