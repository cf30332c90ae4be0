"""The supply pool in which the members of a quota pool without teams find their weights.

It is an ordinary rate pool of the same capacities. The root invites a member when one of its calls has to
wait, and stops answering it once none has for a while. So an idle pool makes no steps.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol.events import CapacitySet, Event, Joined, Left, Reconfigured, Reported, Tick
from ldp_aimd_core.protocol.leases import Fault, MemberError, MemberRecord
from ldp_aimd_core.protocol.messages import ANY_SHARE, Answer, Hello, Profile, Report, Welcome
from ldp_aimd_core.quota.messages import Step
from ldp_aimd_core.quota.queue import PLACE_SECONDS
from ldp_aimd_core.quota.seats import Seat
from ldp_aimd_core.rate.root import RateRoot

_NO_LEASE = 1e9  # the supply grants nothing, so nothing has to lapse
# While the demands rest, and fill the capacity, to within this part of it, each step takes twice as long as
# the last, up to so many seconds. A change of a weight or a cost is noticed within that time.
_AT_REST, _LONGEST_STEP = 0.002, 1.0


class Supply:
    """Steps the members whose calls wait. It also keeps the capacities that a program has set."""

    def __init__(self, spec: PoolSpec, send: Callable[[Seat, Step], None], now: float) -> None:
        self.root, self._send = RateRoot(_as_supply(spec), now, fresh=True), send
        self._records: dict[Seat, MemberRecord] = {}
        self._seats: dict[MemberRecord, Seat] = {}
        self._due_at, self._stepped_at, self._pause = math.inf, now, 0.0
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
            hello = Hello(self.root.spec.name, seat.join.name, seat.process.session, Profile(changed=1))
            output = self.root.handle(Joined(hello), now)
            record, welcome = output.welcomed
            self._records[seat], self._seats[record] = record, seat
            self._due_at, self._pause = output.wake_at, 0.0
            self._send(seat, Step(seat.join.seat, welcome))

    def dismiss(self, seat: Seat, now: float) -> None:
        if record := self._records.pop(seat, None):
            del self._seats[record]
            self._change(Left(record), now)
            for flow in seat.agents.values():
                flow.has_bid = False

    def dismiss_all(self, now: float) -> None:
        for seat in list(self._records):
            self.dismiss(seat, now)

    def bid(self, seat: Seat, demands: Sequence[Sequence[float]], now: float) -> bool:
        """Enter the demands of a member's busy agents. Returns whether they are to be their weights.

        The first after an invitation are not, because they do not answer the present price.
        """
        if (record := self._records.get(seat)) is None or record.outstanding:
            return False  # they were under way when the member was dismissed
        capacity = self.params.capacity
        if any(len(demand) != len(capacity) for demand in demands):
            raise MemberError(
                Fault.MALFORMED, f"a bid must have a demand for each of {len(capacity)} resources"
            )
        total = [
            min(math.fsum(demand[column] for demand in demands), ANY_SHARE * whole, record.max_report[column])
            for column, whole in enumerate(capacity)
        ]
        if not _are_close(total, record.demand, capacity):
            self._moved, self._pause = True, 0.0
        agents = max(len(demands), 1)
        profile = Profile(agents, changed=abs(agents - record.profile.agents))
        self._handle(Reported(record, Report(total, profile if profile.changed else None)), now)
        return record.reports > 1

    def tick(self, now: float) -> None:
        for seat in [
            each for each in self._records if not each.waiting and now > each.waited_at + PLACE_SECONDS
        ]:
            self.dismiss(seat, now)
        steps = self.root.steps
        self._handle(Tick(), now)
        if self.root.steps > steps:
            capacity, prices = self.params.capacity, self.root.roster.broadcast.price_state.price or ()
            filled = [
                whole if price else used
                for whole, used, price in zip(capacity, self.root.demand, prices, strict=True)
            ]
            rests = not self._moved and _are_close(
                self.root.demand, list(map(min, filled, capacity)), capacity
            )
            self._pause = min(2 * (now - self._stepped_at), _LONGEST_STEP) if rests else 0.0
            self._stepped_at, self._moved = now, False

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


def _are_close(one: Sequence[float], other: Sequence[float], capacity: Sequence[float]) -> bool:
    return all(abs(a - b) <= _AT_REST * whole for a, b, whole in zip(one, other, capacity, strict=True))
