"""A relay of a rate pool, which reports the sum of its members' demands as one member."""

import math
from dataclasses import replace

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol.broadcast import Broadcast
from ldp_aimd_core.protocol.events import (
    Disconnected,
    Event,
    FromAbove,
    Joined,
    Left,
    Output,
    Reconfigured,
    Reported,
    Tick,
)
from ldp_aimd_core.protocol.messages import ANY_SHARE, Answer, Cut, Report, Welcome, unpack
from ldp_aimd_core.protocol.roster import Roster
from ldp_aimd_core.protocol.server import PoolServer, unexpected
from ldp_aimd_core.protocol.snapshot import Snapshot
from ldp_aimd_core.protocol.uplink import REPORTS_PER_LEASE, Uplink
from ldp_aimd_core.rate import counts, cuts
from ldp_aimd_core.rate.rules import RULES


class RateRelay(PoolServer):
    """Passes the sum of what it counts up, and the answers and cuts down. The pace is set from above."""

    def __init__(self, spec: PoolSpec, welcome: Welcome, now: float) -> None:
        params = welcome.state.params
        self.roster = Roster(spec, Broadcast(params, RULES[params.rule].price_state(params)), now)
        self.uplink = Uplink(self.roster)
        self.uplink.welcome(welcome)
        self.demand = [0.0] * len(params.resources)

    def handle(self, event: Event, now: float) -> Output:
        output, roster = Output(), self.roster
        match event:
            case Reported(record, report):
                roster.enter(record, report, now)
                counts.note_report(record, report)
            case Tick(force):
                roster.expire(now, output)
                if force or self._due() <= now:
                    output.upward = self._sum_up(now)
            case FromAbove(message):
                self._receive(message, now, output)
            case Joined(hello, limits):
                roster.leases.make_way_for_relay(hello, limits)
                roster.welcome(roster.admit(hello, limits, now, output, self.params.minimum), output)
            case Left(record):
                roster.remove(record)
            case Disconnected(record):
                roster.leases.disconnect(record)
            case Reconfigured(spec):
                roster.spec = spec  # only the deadline and the number of members are a relay's own
            case _:
                raise unexpected(event, self)
        output.wake_at = min(self._due(), roster.leases.next_expiry)
        return output

    def snapshot(self, now: float) -> Snapshot:
        return replace(self.roster.snapshot(self.demand, counts.grant_of), pause=self.uplink.pause)

    def _due(self) -> float:
        """Return when to report, unless a member's report comes first."""
        if not self.uplink.ready:
            return math.inf
        roster, leases = self.roster, self.roster.leases
        longest = self.params.lease / REPORTS_PER_LEASE
        if leases.awaited:
            return roster.opened_at + min(self.spec.step_deadline, longest)
        # A relay that has agents is waited for above, so one whose members are all late must not idle.
        busy = leases.waiting or leases.agents or roster.profiles_changed
        return roster.opened_at + (0.0 if busy else longest)

    def _sum_up(self, now: float) -> Report:
        leases, capacity = self.roster.leases, self.params.capacity
        _, profile = self.uplink.close_step()
        patience = 0.99 * min(self.spec.step_deadline, self.params.lease / REPORTS_PER_LEASE)
        least = counts.least_counts(leases, self.params, {})
        self.demand = counts.total_demand(leases, capacity, now, patience, least)
        demand = [min(total, ANY_SHARE * whole) for total, whole in zip(self.demand, capacity, strict=True)]
        return Report(demand, profile, holds=list(map(min, counts.total_held(leases, capacity, {}), demand)))

    def _receive(self, message: Welcome | Answer | Cut | None, now: float, output: Output) -> None:
        old = self.params
        if message is None:
            self.uplink.connected = False
        elif isinstance(message, Welcome):
            self._pass_on_fall(self.uplink.welcome(message), old, output)
        elif isinstance(message, Answer):
            records, fell = self.uplink.answer(message, now)
            if message.bits:
                counts.note_grants(
                    records, unpack(message.bits, len(old.resources))[-1], self.params.capacity
                )
            self.roster.answer(records, bool(message.bits), now, output)
            self._pass_on_fall(fell, old, output)
        else:
            # A rise waits for the next answer: the server above counts on our not having heard of it.
            lower = tuple(map(min, message.capacity, old.capacity))
            self.roster.adopt(replace(old, capacity=lower, on=old.on if message.on is None else message.on))
            self._announce(message._replace(capacity=lower), old, output)
        if self.params is not old:
            self.roster.end_outdated(output)

    def _pass_on_fall(self, fell: bool, old: PoolParams, output: Output) -> None:
        if fell:
            self._announce(cuts.missed(old.capacity, old, self.params), old, output)

    def _announce(self, cut: Cut, old: PoolParams, output: Output) -> None:
        counts.note_cut(self.roster.leases, old.capacity, cut)
        output.announce(cut)
