"""The supply pool in which the members of a quota pool without teams find their weights.

It is an ordinary rate pool of the same capacities. The root invites a member when one of its calls has to
wait, and stops answering it once none has for a while. So an idle pool makes no steps.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol.broadcast import Broadcast
from ldp_aimd_core.protocol.events import CapacitySet, Event, Joined, Left, Reconfigured, Reported, Tick
from ldp_aimd_core.protocol.leases import Fault, MemberError, MemberRecord
from ldp_aimd_core.protocol.messages import ANY_SHARE, Answer, Hello, Profile, Report, Welcome
from ldp_aimd_core.quota.messages import Step
from ldp_aimd_core.quota.queue import PLACE_SECONDS
from ldp_aimd_core.quota.seats import Flow, Seat
from ldp_aimd_core.rate.root import RateRoot
from ldp_aimd_core.rate.rules.price import PriceSearch

_NO_LEASE = 1e9  # the supply grants nothing, so nothing has to lapse
# While the demands rest, and fill the capacity, to within this part of it, each step takes twice as long as
# the last, up to so many seconds. A change of a weight or a cost is noticed within that time.
_AT_REST, _LONGEST_STEP = 0.002, 1.0
# Demands become weights only while their sum is within these parts of the capacity. Far from the right price
# they are cut off at their bounds, or have not caught up with it, and so are not in their true proportions.
_NEAR = 0.5, 1.1


class Supply:
    """Steps the members whose calls wait. It also keeps the capacities that a program has set."""

    def __init__(self, spec: PoolSpec, send: Callable[[Seat, Step], None], now: float) -> None:
        self.root, self._send = RateRoot(_as_supply(spec), now, fresh=True), send
        self._records: dict[Seat, MemberRecord] = {}
        self._seats: dict[MemberRecord, Seat] = {}
        self._due_at, self._stepped_at, self._pause = math.inf, now, 0.0
        self._bids: dict[Seat, Mapping[int, Sequence[float]]] = {}  # for the open step
        self._moved = False  # whether any demand has, since the last step

    @property
    def params(self) -> PoolParams:
        return self.root.params

    @property
    def wake_at(self) -> float:
        return min(max(self._due_at, self._stepped_at + self._pause), self.root.terms.overrides_end)

    @property
    def equal_share(self) -> float:
        """The weight of an agent that has made no bid, as a part of the capacity."""
        return 1 / max(self.root.roster.leases.agents, 1)

    def reconfigure(self, spec: PoolSpec, now: float) -> None:
        self._change(Reconfigured(_as_supply(spec)), now)

    def set_capacity(self, capacity: Mapping[str, float], until: float, now: float) -> None:
        self._change(CapacitySet(capacity, until), now)

    def invite(self, seat: Seat, now: float) -> None:
        if seat not in self._records:
            self._restart_search(self.root.roster.leases.agents <= 1)
            hello = Hello(self.root.spec.name, seat.join.name, seat.process.session, Profile(changed=1))
            output = self.root.handle(Joined(hello), now)
            record, welcome = output.welcomed
            self._records[seat], self._seats[record] = record, seat
            self._due_at, self._pause = output.wake_at, 0.0
            self._send(seat, Step(seat.join.seat, welcome))

    def dismiss(self, seat: Seat, now: float) -> None:
        if record := self._records.pop(seat, None):
            del self._seats[record]
            self._bids.pop(seat, None)
            self._change(Left(record), now)
            for flow in seat.agents.values():
                flow.has_bid = False

    def dismiss_all(self, now: float) -> None:
        for seat in list(self._records):
            self.dismiss(seat, now)

    def bid(self, seat: Seat, demands: Mapping[int, Sequence[float]], now: float) -> None:
        """Enter the demands of a member's busy agents."""
        if (record := self._records.get(seat)) is None or record.outstanding:
            return  # they were under way when the member was dismissed
        capacity = self.params.capacity
        if any(len(demand) != len(capacity) for demand in demands.values()):
            raise MemberError(
                Fault.MALFORMED, f"a bid must have a demand for each of {len(capacity)} resources"
            )
        total = [
            min(
                math.fsum(demand[column] for demand in demands.values()),
                ANY_SHARE * whole,
                record.max_report[column],
            )
            for column, whole in enumerate(capacity)
        ]
        if not _are_close(total, record.demand, capacity):
            self._moved, self._pause = True, 0.0
        agents = max(len(demands), 1)
        profile = Profile(agents, changed=abs(agents - record.profile.agents))
        self._handle(Reported(record, Report(total, profile if profile.changed else None)), now)
        if record.reports > 1:  # the first bid after an invitation does not answer the present price
            self._bids[seat] = demands
        # A near agent may have made many steps alone while a far newcomer's first bids were on their way.
        if record.reports == 2 and sum(each.profile.agents for each in self._seats if each.reports > 2) == 1:
            self._restart_search(True)

    def tick(self, now: float) -> Iterator[tuple[Flow, str, float]]:
        """Make a step if one is due, and yield each new weight: an agent, a resource and its part of that."""
        for seat in list(self._records):
            if not seat.waiting and now > seat.waited_at + PLACE_SECONDS:
                self.dismiss(seat, now)
        steps, prices = self.root.steps, self._broadcast.price_state.price or ()
        self._handle(Tick(), now)
        if self.root.steps == steps:
            return
        bids, self._bids, params, rests = self._bids, {}, self.params, not self._moved
        for column, (name, capacity) in enumerate(zip(params.resources, params.capacity, strict=True)):
            part = self.root.demand[column] / capacity if capacity else 1.0
            is_enough = not prices[column] and part <= 1
            rests &= is_enough or abs(part - 1) <= _AT_REST
            if capacity and (is_enough or _NEAR[0] <= part <= _NEAR[1]):
                for seat, demands in bids.items():
                    for agent in demands.keys() & seat.agents.keys():
                        weight = demands[agent][column] / capacity
                        if (
                            not weight and seat.pool.resources[name].limit.per_call
                        ):  # its cost leaves that out
                            weight = _largest_part(demands[agent], params.capacity)
                        yield seat.agents[agent], name, weight
        self._pause = min(2 * (now - self._stepped_at), _LONGEST_STEP) if rests else 0.0
        self._stepped_at, self._moved = now, False

    @property
    def _broadcast(self) -> Broadcast:
        return self.root.roster.broadcast

    def _restart_search(self, is_alone: bool) -> None:
        """Begin at the price at which a weight of 1 would fill the pool, unless there is a better one.

        An agent that is alone drives the price toward 0, from where the search would take many steps.
        """
        search = self._broadcast.price_state
        assert isinstance(search, PriceSearch)
        for column, (price, capacity) in enumerate(zip(search.price, self.params.capacity, strict=True)):
            if is_alone or not price:
                search.start_at(column, max(price if self.root.steps else 0.0, 1 / (capacity or 1.0)))
                self._broadcast.restate()

    def _change(self, event: Event, now: float) -> None:
        self._pause = 0.0
        self._handle(event, now)

    def _handle(self, event: Event, now: float) -> None:
        output = self.root.handle(event, now)
        self._due_at = output.wake_at if self._records else math.inf
        for record, message in output.send:
            if record is not None and isinstance(message, Welcome | Answer):  # nobody holds a grant to cut
                self._send(self._seats[record], Step(self._seats[record].join.seat, message))


def _as_supply(spec: PoolSpec) -> PoolSpec:
    params = replace(spec.params, kind="supply", lease=_NO_LEASE)
    return replace(spec, params=params, limits=(), reserved={}, max_members=2**31)


def _largest_part(demand: Sequence[float], capacity: Sequence[float]) -> float:
    return max(each / whole for each, whole in zip(demand, capacity, strict=True) if whole)


def _are_close(one: Sequence[float], other: Sequence[float], capacity: Sequence[float]) -> bool:
    return all(abs(a - b) <= _AT_REST * whole for a, b, whole in zip(one, other, capacity, strict=True))
