"""The root of all an aggregator's quota pools: it seats members, and passes their calls to the queue."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ldp_aimd_core.model.params import LEASE_MARGIN
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.model.ranking import Timers
from ldp_aimd_core.model.stored import Storage, StoredPool
from ldp_aimd_core.protocol.leases import Fault, MemberError
from ldp_aimd_core.quota import messages as m
from ldp_aimd_core.quota.budget import Budget
from ldp_aimd_core.quota.calls import Calls
from ldp_aimd_core.quota.figures import standing
from ldp_aimd_core.quota.journal import Journal
from ldp_aimd_core.quota.pool import QuotaPool
from ldp_aimd_core.quota.queue import Queue
from ldp_aimd_core.quota.seats import Authorize, Process, Seat

_LEASE_WITHOUT_SEATS = 10.0
# A member pings at least twice a lease. One that is silent for this part of it loses its connection.
_SILENT_PART = 0.75
_BACKOFF_REVIEW_SECONDS = 0.25  # the rate changes by under 1% in this time

Refused = list[tuple[m.Join, Fault, str]]  # the joins that got no seat, each with its cause


@dataclass(slots=True)
class Output:
    """What the driver must do, in the order of these fields."""

    store: dict[str, StoredPool] = field(default_factory=dict)  # by pool. A call of `written` must follow.
    send: list[tuple[Process, list[m.Reply]]] = field(default_factory=list)
    silent: list[Process] = field(default_factory=list)  # connections to end
    notes: list[tuple[Seat, str]] = field(default_factory=list)  # "joined", "left", "lost" or "expired"
    steps: list[tuple[Seat, m.Step]] = field(default_factory=list)  # those in `send`, to be counted
    fallen_back: list[str] = field(default_factory=list)  # the pools in which a set capacity has run out
    wake_at: float = math.inf  # when to call `flush` again, unless something else happens first


class QuotaRoot:
    """It has no socket and no clock. Tell it what has happened, and then carry out what `flush` returns."""

    def __init__(self, storage: Storage, leases_end: bool = True) -> None:
        """Where nobody can fail, as in a simulation, leases need not end, and so members need not ping."""
        self.pools: dict[str, QuotaPool] = {}
        self.processes: dict[str, Process] = {}  # by session
        self._storage, self._leases_end = storage, leases_end
        self._queue, self._timers = Queue(), Timers()
        self._journal = Journal(self._queue)
        self._calls = Calls(self._queue, self._journal, self._send, self._note_wait)
        self._output = Output()
        self._to_answer: dict[Process, None] = {}

    # What the operator does.

    def open(self, spec: PoolSpec, held_until: float, now: float) -> QuotaPool:
        """Serve a pool. Calls that an earlier root granted may be unknown until `held_until`."""
        pool = QuotaPool(spec, self._queue, self._storage, self._send_step, held_until, now)
        self.pools[spec.name] = pool
        self._journal.touch(pool)
        self._timers.set(held_until if held_until > now else math.inf, self._review, pool)
        return pool

    def reconfigure(self, spec: PoolSpec, now: float) -> None:
        pool = self.pools[spec.name]
        before = dict(pool.resources)
        pool.configure(spec, now)
        for seat in list(pool.seats.values()):
            if not pool.suits(seat):
                self.unseat(seat, Fault.RESTATED, "the pool's teams have changed", now)
            elif before != pool.resources:
                self._calls.ask_again(seat, now)
        self._journal.touch(pool)
        self._changed(pool, now)

    def set_capacity(self, name: str, capacity: Mapping[str, float], until: float, now: float) -> None:
        pool = self.pools[name]
        pool.supply.set_capacity(capacity, until, now)
        pool.resize(now)
        self._changed(pool, now)

    def adjust(self, budget: Budget, team: str, amount: float, reason: str, now: float) -> None:
        """Add to what has been spent of a budget. The next `flush` stores it."""
        budget.adjust(team, amount, reason, now)
        self._queue.review_resource(budget, now)
        self._journal.write_by(self.pools[budget.pool], now)

    def close(self, name: str, now: float) -> StoredPool:
        """Stop serving a pool, and return its exact record."""
        pool = self.pools.pop(name)
        for seat in list(pool.seats.values()):
            self.unseat(seat, Fault.RESTATED, "the pool is no longer served", now)
        for process in self.processes.values():
            process.former = {key: seat for key, seat in process.former.items() if seat.pool is not pool}
        self._journal.forget(pool)
        self._output.steps = [each for each in self._output.steps if each[0].pool is not pool]
        for action in self._review, self._step, self._restate:
            self._timers.cancel(action, pool)
        return pool.record(now, exact=True)

    def final_replies(self) -> list[tuple[Process, list[m.Reply]]]:
        """All pools are closed, and the store has their records. Return the last acknowledgements."""
        self._journal.confirm_all()
        return [(each, [m.Counted(each.counted)]) for each in self.processes.values() if each.counted]

    def written(self, now: float) -> None:
        """The store has the records of the last output."""
        self._journal.confirm(now)
        self._calls.send_written(now)
        self._to_answer.update((each, None) for each in self.processes.values() if each.counted)

    # What members do.

    def connect(self, session: str, authorize: Authorize, now: float) -> Process:
        """A member has opened a connection. It takes the place of any earlier one of its session."""
        process = self.processes.setdefault(session, Process(session, authorize, now))
        self.disconnect(process, now)
        process.unlisted = set(process.calls)
        process.authorize, process.connected, process.heard_at = authorize, True, now
        self._watch(process, now)
        return process

    def disconnect(self, process: Process, now: float) -> None:
        """A connection has ended. The member's running calls stay counted until its lease ends."""
        process.connected, process.pings = False, 0
        process.replies.clear()
        for seat in process.seats.values():
            if seat.joined:
                self._output.notes.append((seat, "lost"))
            seat.joined = False
            self._calls.withdraw_all(seat, now)
            seat.pool.supply.dismiss(seat, now)
            self._review_reserve(seat, now)

    def receive(self, process: Process, requests: Iterable[m.Request], now: float) -> Refused:
        """Take in a message. MemberError says that the connection is to be ended."""
        process.heard_at, calls, refused = now, self._calls, []
        for request in requests:
            if type(request) is m.Ask:
                calls.ask(process, request, now)
            elif type(request) is m.Settle:
                calls.settle(process, request, now)
            elif type(request) is m.Join:
                try:
                    self._join(process, request, now)
                except MemberError as error:
                    if seat := process.seats.get(request.seat):
                        self._remove(seat, now)
                    self._send(process, m.Unseated(request.seat, error.fault, str(error)))
                    refused.append((request, error.fault, str(error)))
            else:
                self._receive(process, request, now)
        return refused

    def unseat(self, seat: Seat, fault: Fault, message: str, now: float) -> None:
        """Take a member's seat. It may ask for another, and its running calls stay counted."""
        self._send(seat.process, m.Unseated(seat.join.seat, fault, message))
        self._remove(seat, now)

    def flush(self, now: float) -> Output:
        """Do all that is due."""
        self._timers.ring(now)
        self._calls.serve(now)
        while records := self._journal.start_write(now):
            if self._storage.durable:
                self._output.store = records
                break
            self.written(now)
            self._calls.serve(now)
        output, self._output = self._output, Output()
        for process in self._to_answer:
            if process.counted:
                process.replies.append(m.Counted(process.counted))
            if process.connected and process.replies:
                output.send.append((process, process.replies))
            process.replies, process.counted = [], []
        self._to_answer.clear()
        output.wake_at = min(self._timers.next_at, self._queue.wake_at, self._journal.wake_at)
        return output

    def _receive(self, process: Process, request: m.Request, now: float) -> None:
        match request:
            case m.Ping(hurry):
                self._ping(process, hurry, now)
            case m.Cancel(number):
                self._calls.cancel(process, number, now)
            case m.Release(number):
                self._calls.release(process, number, now)
            case m.Running(ask):
                self._calls.resume(process, ask, now)
            case m.Leave(number):
                self._leave(process, number, now)
            case m.Bounds() | m.Bid() | m.Throttled() | m.Stated():
                if seat := process.seats.get(request.seat):  # it may have been taken meanwhile
                    self._receive_at(seat, request, now)
            case _:
                raise MemberError(Fault.OUT_OF_TURN, "a stream has only one session")

    def _receive_at(self, seat: Seat, request: m.Bounds | m.Bid | m.Throttled | m.Stated, now: float) -> None:
        pool = seat.pool
        match request:
            case m.Bid(_, demands):
                pool.supply.bid(seat, demands, now)
                self._timers.set(pool.supply.wake_at, self._step, pool)
            case m.Bounds(_, agent, bounds):
                pool.set_bounds(pool.flow(seat, agent, now), bounds, now)
            case m.Throttled(_, seconds) if seat.limits.may_throttle:
                pool.throttle(seconds, now)
                self._review(pool, now)
            case m.Stated(_, model, amounts) if seat.limits.may_throttle:
                pool.stated.note(
                    model, {name: amounts[name] for name in amounts.keys() & pool.resources}, now
                )
                self._restate(pool, now)

    def _restate(self, pool: QuotaPool, now: float) -> None:
        if pool.stated.review(now):
            pool.resize(now)
            self._changed(pool, now)
        self._timers.set(pool.stated.changes_at, self._restate, pool)

    def _leave(self, process: Process, number: int, now: float) -> None:
        if seat := process.seats.get(number):
            self._remove(seat, now)
            self._output.notes.append((seat, "left"))
        if seat := process.former.pop(number, None):
            self._calls.end_all(process, number, now)
            if all(other.pool is not seat.pool for other in (process.seats | process.former).values()):
                seat.pool.settled.pop(process.session, None)

    def _join(self, process: Process, join: m.Join, now: float) -> None:
        limits = process.authorize(join.pool, join.name)
        pool = self.pools[join.pool]
        process.former[join.seat] = Seat(process, pool, join, limits, limits.team or join.team, joined=False)
        holder, own = pool.seats.get(join.name), process.seats.get(join.seat)
        if holder is not None and holder is not own and holder.joined:
            raise MemberError(
                Fault.NAME_IN_USE, f"another process is in the pool as {join.name!r}; give each its own name"
            )
        team = pool.admit(join, limits, holder)
        if own is not None and own is holder and (own.limits, own.team) == (limits, team):
            seat, is_new = own, not own.joined
            pool.rejoin(seat, join)
        else:
            for old in {own, holder} - {None}:
                assert old is not None
                self._remove(old, now)
            seat, is_new = Seat(process, pool, join, limits, team), True
            process.seats[join.seat] = seat
            pool.add(seat)
            self._tell_census(pool, now)
        del process.former[join.seat]
        if is_new:
            self._output.notes.append((seat, "joined"))
            self._review_reserve(seat, now)
            self._watch(process, now)
        self._tell(seat, now)

    def _ping(self, process: Process, hurry: bool, now: float) -> None:
        """The first ping of a connection follows its joins, and the second the list of its running calls."""
        self._calls.serve(now)  # a standing must come after the grants that it counts
        process.pings += 1
        if process.pings == 2:
            self._calls.take_back_unlisted(process, now)
        for seat in list(process.seats.values()):
            if not seat.joined:
                self._remove(seat, now)
            elif process.pings > 1:
                if process.pings == 2 and (seat.pool.census.is_open(now) or seat.pool.spec.reserved):
                    seat.pool.census.note_return(seat.join, now)
                    seat.pool.review(now)
                self._tell(seat, now)
        if hurry:
            self._journal.hurry(now)
        self._send(process, m.Pong(now))

    def _remove(self, seat: Seat, now: float) -> None:
        self._calls.withdraw_all(seat, now)
        seat.process.former[seat.join.seat] = seat.process.seats.pop(seat.join.seat)
        seat.joined = False
        seat.pool.remove(seat, now)
        self._review_reserve(seat, now)
        self._tell_census(seat.pool, now)

    def _tell_census(self, pool: QuotaPool, now: float) -> None:
        """One member hears of each change at once. A new root waits for all, and so learns of it too."""
        pool.census.version += 1
        if any(limit.in_flight for limit in pool.spec.limits):
            for seat in pool.seats.values():
                if seat.present and pool.suits(seat):
                    self._tell(seat, now)
                    return

    def _review_reserve(self, seat: Seat, now: float) -> None:
        if seat.join.name in seat.pool.spec.reserved:
            seat.pool.review(now)

    def _watch(self, process: Process, now: float) -> None:
        """End the connection of a member that is silent, and forget it when its lease has ended."""
        if not self._leases_end:
            return
        leases = [seat.pool.spec.params.lease for seat in process.seats.values()] or [_LEASE_WITHOUT_SEATS]
        silent_at, ends_at = (
            process.heard_at + _SILENT_PART * min(leases),
            process.heard_at + LEASE_MARGIN * max(leases),
        )
        if process.connected and now >= silent_at:
            self._output.silent.append(process)
            self.disconnect(process, now)
        if now < ends_at:
            self._timers.set(silent_at if now < silent_at else ends_at, self._watch, process)
            return
        self._calls.end_all(process, None, now)
        for seat in list(process.seats.values()):
            self._remove(seat, now)
            seat.pool.expired += 1
            self._output.notes.append((seat, "expired"))
        del self.processes[process.session]

    def _changed(self, pool: QuotaPool, now: float) -> None:
        self._timers.set(pool.supply.wake_at, self._step, pool)
        for seat in pool.seats.values():
            if seat.joined:
                self._tell(seat, now)

    def _review(self, pool: QuotaPool, now: float) -> None:
        pool.review(now)
        backoff_at = now + _BACKOFF_REVIEW_SECONDS if pool.backoff.part(now) < 1 else math.inf
        self._timers.set(
            min(backoff_at, pool.census.ends_at if pool.census.is_open(now) else math.inf), self._review, pool
        )

    def _step(self, pool: QuotaPool, now: float) -> None:
        capacity = pool.supply.params.capacity
        for flow, resource, part in pool.supply.tick(now):
            flow.has_bid = True
            pool.set_weight(flow.shares[resource], part, now)
        if pool.supply.params.capacity != capacity:  # what a program has set has run out
            self._output.fallen_back.append(pool.spec.name)
            pool.resize(now)
            self._changed(pool, now)
        self._timers.set(max(pool.supply.wake_at, math.nextafter(now, math.inf)), self._step, pool)

    def _note_wait(self, seat: Seat, now: float) -> None:
        seat.waited_at = now
        if seat.join.bids and seat.joined and not seat.team:
            seat.pool.supply.invite(seat, now)

    def _tell(self, seat: Seat, now: float) -> None:
        self._send(seat.process, standing(seat, bool(self._journal.held), now))

    def _send_step(self, seat: Seat, step: m.Step) -> None:
        self._send(seat.process, step)
        self._output.steps.append((seat, step))

    def _send(self, process: Process, reply: m.Reply) -> None:
        process.replies.append(reply)
        self._to_answer[process] = None
