"""The life of a call at the root: asked for, granted or refused, and then settled."""

import math
from collections.abc import Callable, Sequence

from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.protocol.leases import Fault, MemberError
from ldp_aimd_core.quota import messages as m
from ldp_aimd_core.quota.budget import Budget
from ldp_aimd_core.quota.call import Call
from ldp_aimd_core.quota.journal import Journal, is_written
from ldp_aimd_core.quota.queue import Queue
from ldp_aimd_core.quota.refusals import explain, never_fits
from ldp_aimd_core.quota.seats import Flow, Process, Seat
from ldp_aimd_core.quota.shares import Share


class Calls:
    """Turns members' requests into calls of the queue, and its decisions into replies.

    The `owner` of a call has its agent in each pool, by the number of the seat.
    """

    def __init__(
        self,
        queue: Queue,
        journal: Journal,
        send: Callable[[Process, m.Reply], None],
        note_wait: Callable[[Seat, float], None],
    ) -> None:
        self._queue, self._journal, self._send, self._note_wait = queue, journal, send, note_wait
        self._new: list[Call] = []  # those that have had to wait since the queue was last served

    def ask(self, process: Process, ask: m.Ask, now: float) -> None:
        """An ask for a seat that has just been taken gets no answer, since its member asks again."""
        if ask.id in process.calls or not ask.needs:
            raise MemberError(Fault.MALFORMED, "an ask needs a new id, and amounts in at least one pool")
        if (flows := _flows(process, ask.needs, now)) is None:
            self.cancel(process, ask.replaces, now)
            return
        replaced = process.calls.get(ask.replaces) if ask.replaces else None
        if replaced is not None and not replaced.waits:  # it must not wait for its own earlier grant
            self.cancel(process, ask.replaces, now)
        if isinstance(call := self._new_call(process, ask, flows, replaced, now), m.Refusal):
            self._send(process, call)
        else:
            process.calls[ask.id] = call
            for flow in flows.values():
                flow.seat.waiting[call] = None
                if not flow.has_bid and not flow.seat.team:
                    for share in flow.shares.values():
                        flow.seat.pool.set_weight(share, flow.seat.pool.supply.equal_share, now)
            self._queue.ask(call, now)
            if call.waits:
                self._new.append(call)
        if replaced is not None and replaced.waits:  # only now, so that its agent is never idle
            self._drop(replaced, now)

    def ask_again(self, seat: Seat, now: float) -> None:
        """The pool's resources have changed, so the seat's waiting calls must find their lines anew."""
        for call in list(seat.waiting):
            self._drop(call, now)
            ask = call.ask._replace(timeout=max(call.arrived + call.ask.timeout - now, 0.0))
            [amounts] = (need.amounts for need in ask.needs if need.seat == seat.join.seat)
            if amounts.keys() <= seat.pool.resources.keys():
                self.ask(seat.process, ask, now)
            else:
                cause = "a resource that the call waited for has been removed; ask again"
                self._send(seat.process, m.Refusal(ask.id, "no_aggregator", cause, seat=seat.join.seat))

    def resume(self, process: Process, ask: m.Ask, now: float) -> None:
        """A member lists a call that runs. What it says replaces what was known of that call."""
        process.unlisted.discard(ask.id)
        old = process.calls.get(ask.id)
        seats = [(need, seat) for need in ask.needs if (seat := process.account(need.seat))]
        if not (flows := {need.seat: seat.pool.flow(seat, need.agent, now) for need, seat in seats}):
            return
        ask = ask._replace(needs=[need for need, _ in seats])
        if old is not None and _is_unanswered(old):
            raise MemberError(Fault.MALFORMED, "a call that waits is listed as running")
        amounts = _amounts(flows, ask.needs)
        for flow in flows.values():
            for share in amounts.keys() & flow.shares.values():
                amounts[share] = min(amounts[share], _most_refund(flow, share, old))
        call = process.calls[ask.id] = Call(ask, flows, amounts, (), now)
        self._queue.resume(call)
        if old is not None:
            self._queue.release(old, now, settled=True)
        for share in call.open:
            pool = next(each.seat.pool for each in flows.values() if share in each.shares.values())
            pool.census.listed[share.resource.limit.name] += call.amounts[share] * (old is None)
            self._queue.review(share, now)

    def take_back_unlisted(self, process: Process, now: float) -> None:
        """The member has listed and settled all that it knows of. The other grants never reached it."""
        for number in sorted(process.unlisted & process.calls.keys()):
            self._drop(process.calls[number], now)
        process.unlisted.clear()

    def cancel(self, process: Process, number: int, now: float) -> None:
        """The call will not be made. If its grant is on the way, all of it comes back."""
        self._answer(now)
        if (call := process.calls.get(number)) is None:
            return
        if call.waits:
            self._count_refusal(call)
        self._drop(call, now)

    def release(self, process: Process, number: int, now: float) -> None:
        if call := process.calls.get(number):
            self._queue.release(call, now)

    def settle(self, process: Process, settle: m.Settle, now: float) -> None:
        """The member's word counts for what was reserved, since it may have let the call through alone."""
        if (call := process.calls.get(settle.id)) is not None:
            if _is_unanswered(call):
                raise MemberError(Fault.MALFORMED, "a call is settled before it is granted")
            del process.calls[settle.id]
            self._queue.release(call, now, settled=True)
            if call.ask.worst_case:  # its member heard of the grant later, perhaps in the next period
                settle = settle._replace(age=max(settle.age, now - call.granted_at))
        reserved = {need.seat: need.amounts for need in settle.reserved}
        stored = []
        for number, agent, used in settle.used:
            if (seat := process.account(number)) is None:
                continue
            pool = seat.pool
            if pool.is_new_settlement(process.session, settle.sequence, now):
                self._book(pool.flow(seat, agent, now), call, reserved.get(number, {}), used, settle, now)
            if pool.has_store:
                stored.append(pool)
        if stored:
            self._journal.note_settlement(process, settle.sequence, stored, now)
        else:
            process.counted.append(settle.sequence)

    def withdraw_all(self, seat: Seat, now: float) -> None:
        self._answer(now)
        for call in list(seat.waiting):
            self._drop(call, now)

    def end_all(self, process: Process, seat: int | None, now: float) -> None:
        """A member has gone, from one pool or from all. Its running calls have used what they reserved."""
        for number, call in list(process.calls.items()):
            flows: list[Flow] = list(call.owner.values())
            if _is_unanswered(call) or (seat is not None and seat not in call.owner):
                continue
            del process.calls[number]
            self._queue.release(call, now, settled=True)
            for flow in flows:
                for name, share in flow.shares.items():
                    _note_use(flow, name, call.amounts.get(share, 0.0))

    def serve(self, now: float) -> None:
        self._queue.serve(now)
        self._answer(now)
        for call in self._new:
            if call.waits:
                for flow in call.owner.values():
                    self._note_wait(flow.seat, now)
        self._new.clear()

    def send_written(self, now: float) -> None:
        """Send the grants that the store now covers."""
        held, self._journal.held = self._journal.held, []
        for call in held:
            if _process_of(call).calls.get(call.ask.id) is not call:
                continue  # it has been cancelled
            if is_written(call, now):
                self._send_grant(call)
            else:
                self._journal.held.append(call)

    def _new_call(
        self, process: Process, ask: m.Ask, flows: dict[int, Flow], replaced: Call | None, now: float
    ) -> Call | m.Refusal:
        for number, _, amounts in ask.needs:
            shares = flows[number].shares
            if not amounts.keys() <= shares.keys():
                name = min(amounts.keys() - shares.keys())
                return m.Refusal(
                    ask.id,
                    "invalid",
                    f"amounts: the agent has no resource {quoted(name)}{choices(name, shares)}",
                )
        if len(process.calls) >= m.MOST_OPEN:
            return m.Refusal(
                ask.id, "pool_full", f"this process has {m.MOST_OPEN:,} calls that wait or are not settled"
            )
        by_share, size = _amounts(flows, ask.needs), 0.0
        for flow in flows.values():
            for name in sorted(flow.owes & flow.shares.keys()) if flow.owes else ():
                by_share.setdefault(flow.shares[name], m.NEXT_TO_NOTHING)
        for share, amount in by_share.items():
            size = max(size, amount / (share.resource.limit.most or 1.0))
        order = replaced.order if replaced else flows[ask.needs[0].seat].order(ask, size)
        call = Call(ask, flows, by_share, order, now)
        return (never_fits(call) if size > 1 else None) or call

    def _answer(self, now: float) -> None:
        """Reply to the calls that the queue has decided on."""
        queue = self._queue
        for call in queue.granted:
            self._granted(call, now)
        for call in queue.refused:
            self._refused(call, now)
        queue.granted.clear()
        queue.refused.clear()

    def _granted(self, call: Call, now: float) -> None:
        has_store = False
        for flow in call.owner.values():
            flow.turn = max(flow.turn, call.order[1])
            if flow.owes:
                flow.owes = {name for name in flow.owes if flow.shares.get(name) not in call.amounts}
            if flow.seat.pool.has_store:
                has_store = True
                self._journal.touch(flow.seat.pool)
        if has_store and not is_written(call, now):
            self._journal.held.append(call)
        else:
            self._send_grant(call)

    def _send_grant(self, call: Call) -> None:
        ask, granted_at = call.ask, call.granted_at
        waited = granted_at - call.arrived
        for flow in call.owner.values():
            seat = flow.seat
            del seat.waiting[call]
            if waited:
                seat.waited_at = granted_at
            if seat.team and not ask.block:
                seat.pool.teams[seat.team].stats.served(waited or None)
        needs = [_as_granted(call, need) for need in ask.needs] if ask.unbounded else ()
        self._send(seat.process, m.Grant(ask.id, waited, granted_at, needs))

    def _refused(self, call: Call, now: float) -> None:
        pools = [flow.seat.pool for flow in call.owner.values()]
        starting = any(pool.is_starting(now) for pool in pools)
        refusal = explain(call, starting, now)
        self._count_refusal(call)
        self._forget(call)
        self._send(_process_of(call), refusal)
        if refusal.reason != "exhausted" and not call.ask.block:
            for flow in call.owner.values():
                self._note_wait(flow.seat, now)

    def _book(
        self,
        flow: Flow,
        call: Call | None,
        reserved: m.Amounts,
        used: m.Amounts,
        settle: m.Settle,
        now: float,
    ) -> None:
        for name, share in flow.shares.items():
            before = reserved.get(name, 0.0)
            after = max(used.get(name, before), before - _most_refund(flow, share, call))
            after = min(after, before + _most_excess(flow, share, call, now))
            if after != before:
                self._queue.correct(share, after - before, settle.age, now)
            if after and not before and not share.resource.limit.in_flight:
                flow.owes.add(name)
            if after < before:
                share.resource.expect_repeat(share, before - after)
            if isinstance(share.resource, Budget):
                share.resource.enter(flow.seat.team, before, after, settle, now)
            if flow.seat.team:
                _note_use(flow, name, after if settle.id else after - before)
        if settle.calls and flow.seat.team:
            flow.seat.pool.teams[flow.seat.team].stats.immediate += settle.calls

    def _drop(self, call: Call, now: float) -> None:
        """Forget a call that will not be made. A grant comes back, less what its bucket has regained."""
        self._forget(call)
        if call.waits:
            self._queue.withdraw(call, now)
            return
        self._queue.release(call, now, settled=True)
        age = now - call.granted_at
        for share, amount in call.amounts.items():
            self._queue.correct(share, min(age * share.resource.limit.rate - amount, 0.0), age, now)

    def _forget(self, call: Call) -> None:
        del _process_of(call).calls[call.ask.id]
        for flow in call.owner.values():
            flow.seat.waiting.pop(call, None)

    def _count_refusal(self, call: Call) -> None:
        for flow in call.owner.values():
            if flow.seat.team and not call.ask.block:
                flow.seat.pool.teams[flow.seat.team].stats.refuse()


def _flows(process: Process, needs: Sequence[m.Need], now: float) -> dict[int, Flow] | None:
    """Return the agent in each pool, or None if the process lacks one of the seats."""
    flows = {}
    for number, agent, _ in needs:
        if (seat := process.seats.get(number)) is None or not seat.joined:
            return None
        flows[number] = seat.pool.flow(seat, agent, now)
    if len(needs) > 1 and len({flow.seat.pool for flow in flows.values()}) < len(needs):
        raise MemberError(Fault.MALFORMED, "a call names one pool twice")
    return flows


def _most_refund(flow: Flow, share: Share, call: Call | None) -> float:
    """A team whose calls go through a gateway must not be able to win its spending back with false claims."""
    if flow.seat.limits.believed or not isinstance(share.resource, Budget):
        return math.inf
    return call.amounts.get(share, 0.0) if call else 0.0


def _most_excess(flow: Flow, share: Share, call: Call | None, now: float) -> float:
    """Nor must one such claim use up the other teams' part of a budget, or run a rate far into debt."""
    if flow.seat.limits.believed:
        return math.inf
    resource, granted = share.resource, call.amounts.get(share, 0.0) if call else 0.0
    if isinstance(resource, Budget):
        return max(granted, resource.left(share, now))
    if call:
        return max(granted, resource.limit.most)
    return 0.0 if resource.line.lanes else resource.available(now)


def _amounts(flows: dict[int, Flow], needs: Sequence[m.Need]) -> dict[Share, float]:
    return {
        flows[number].shares[name]: amount
        for number, _, amounts in needs
        for name, amount in amounts.items()
        if amount and name in flows[number].shares
    }


def _as_granted(call: Call, need: m.Need) -> m.Need:
    shares = call.owner[need.seat].shares
    return need._replace(
        amounts={name: call.amounts.get(shares.get(name), each) for name, each in need.amounts.items()}
    )


def _process_of(call: Call) -> Process:
    return call.owner[call.ask.needs[0].seat].seat.process


def _is_unanswered(call: Call) -> bool:
    return call in call.owner[call.ask.needs[0].seat].seat.waiting


def _note_use(flow: Flow, resource: str, amount: float) -> None:
    if amount and flow.seat.team:
        flow.seat.pool.teams[flow.seat.team].note_use(resource, amount)
