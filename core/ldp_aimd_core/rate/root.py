"""The root of a rate pool, which adds up the demands and decides the bits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol import minimums
from ldp_aimd_core.protocol.events import (
    CapacitySet,
    Disconnected,
    Event,
    Evicted,
    Joined,
    Left,
    Output,
    Reconfigured,
    Reported,
    Tick,
)
from ldp_aimd_core.protocol.leases import Limits, MemberRecord
from ldp_aimd_core.protocol.messages import Cut, Hello, Report
from ldp_aimd_core.protocol.server import PoolServer, unexpected
from ldp_aimd_core.protocol.snapshot import Pause, Snapshot
from ldp_aimd_core.protocol.terms import Terms
from ldp_aimd_core.rate import counts, cuts
from ldp_aimd_core.rate.rules import RULES
from ldp_aimd_core.rate.site import Draws, Site, StoredDraws
from ldp_aimd_core.rate.turns import Turns

_RENEWALS_PER_LEASE = 50  # at most, during the grace period


class RateRoot(PoolServer):
    """Answers a step with a 1 for each resource whose demands do not fit its capacity.

    After a start comes a grace period, in which it only renews leases and returning members bring back the
    price state.
    """

    def __init__(
        self,
        spec: PoolSpec,
        now: float,
        fresh: bool = False,
        held_until: float = -math.inf,
        draws: Draws | None = None,
        durable: bool = False,
    ) -> None:
        """An earlier pool of this name may have given longer leases, which end by `held_until`.

        The driver of a `durable` root stores what `stored_draws` gives it. `draws` is what the last root left
        there, if that could be read.
        """
        self.terms = Terms(spec, RULES[spec.params.rule].price_state, now, fresh)
        self.roster = self.terms.roster
        self.demand = [0.0] * len(spec.params.resources)
        # Invariant: every grant that this root has not counted has ended by then.
        self.paused_until = max(held_until, self.terms.earlier_leases_end)
        self._hurries_until = self._moved_until = -math.inf
        self._turns = Turns()
        # By member, what its pinned agents drew when the other grants were last checked.
        self._pinned: Mapping[str, Sequence[float]] = {}
        self.site = Site(self.roster, draws or {})
        self.stored_draws = StoredDraws(self.site, draws) if durable else None
        self._store_is_behind = False

    def handle(self, event: Event, now: float) -> Output:
        output, leases = Output(), self.roster.leases
        match event:
            case Reported(record, report):
                self._enter(record, report, now)
            case Tick(force):
                self._tick(force, now, output)
            case Joined(hello, limits):
                self._join(hello, limits, now, output)
            case Left(record, has_devices):
                if record.connected:
                    self.terms.reserves.heard(record.name, ())
                    self.roster.remove(record)
                    self.site.note_end(record, has_devices)
            case Evicted(record):
                self.site.evict(record)
            case Disconnected(record):
                leases.disconnect(record)
            case Reconfigured(spec):
                self.terms.reconfigure(spec, self.held_until(), output)
                if not self.params.is_site:
                    self.site.forget_all()
                self.roster.renew_lapsing(now)
                self._resize(now, output)
            case CapacitySet(capacity, until):
                if self.terms.override(capacity, until):
                    self._resize(now, output)
            case _:
                raise unexpected(event, self)
        output.wake_at = min(self._due(now), leases.next_expiry, self.terms.overrides_end)
        return output

    def held_until(self) -> float:
        """Return when every grant that members may hold now will have ended."""
        records = self.roster.leases.records.values()
        return max([self.paused_until, *(record.expires for record in records if not record.gone)])

    def end_grace_period(self, held_until: float) -> None:
        """The store has shown that the last root left nobody with a lease."""
        self.paused_until, self.terms.earlier_leases_end = held_until, -math.inf

    def snapshot(self, now: float) -> Snapshot:
        snapshot = self.roster.snapshot(
            self.demand, lambda record: self.site.peak(record) if record.gone else counts.grant_of(record)
        )
        resumes_at = self.paused_until if now < self.paused_until else math.inf
        return replace(snapshot, pause=self._pause(now), resumes_at=resumes_at)

    def _pause(self, now: float) -> Pause | None:
        if now < self.paused_until:
            return "start"
        if self.site.awaited:
            return "missing"
        if self._store_is_behind:
            return "store"
        return "lost_relay" if self._relay_is_lost(now) else None

    def _join(self, hello: Hello, limits: Limits, now: float, output: Output) -> None:
        self.roster.leases.make_way_for_relay(hello, limits)
        record = self.roster.admit(hello, limits, now, output)
        if memory := hello.memory:
            self.terms.recall_lease(memory, now)
            self.paused_until = max(self.paused_until, self.terms.earlier_leases_end)
            if now < self.paused_until and self.terms.recovering:
                self._hurries_until = now + self.spec.step_deadline
                self._turns.recall(hello.profile.switched.keys() & (memory.params.on or frozenset()))
                self.terms.recall_price(record, memory)
                self.terms.recall_minimums(memory)
        before = self.params
        if self.terms.recalls_minimums and now < self.paused_until:
            self._fit_minimums(now)
        self.terms.welcome(record, output)
        output.announce(cuts.corrected(before, self.params))

    def _enter(self, record: MemberRecord, report: Report, now: float) -> None:
        if record.relay and any(record.held or ()) and record.expires - now < self.params.lease / 2:
            self._moved_until = max(self._moved_until, record.expires + self.spec.step_deadline)
        was_away = not record.reports or record.is_silent(now, self._patience)
        self.roster.enter(record, report, now)
        self.site.note_report(record, report, now, was_away)
        counts.note_report(record, report)
        if self.terms.reserves.counted:
            self.terms.reserves.heard(record.name, record.reserve)
        if self.roster.lapses_before_step(record, now):
            self.roster.leases.renew_last_at_once()

    def _due(self, now: float) -> float:
        """Return when the next answers are to be sent, unless a report comes first."""
        leases, spec = self.roster.leases, self.spec
        if leases.renewals:
            return now
        if not leases.waiting:
            return math.inf
        if now >= self.paused_until:
            return (
                self.roster.opened_at + spec.step_interval + (spec.step_deadline if leases.awaited else 0.0)
            )
        # A renewal depends on no other member, and one that has just come back has little lease left.
        interval = 0.0 if now < self._hurries_until else spec.step_interval
        return self.roster.opened_at + max(interval, self.params.lease / _RENEWALS_PER_LEASE)

    def _tick(self, force: bool, now: float, output: Output) -> None:
        roster = self.roster
        for record in roster.expire(now, output):
            self.site.note_end(record)
        if now >= self.terms.overrides_end:
            self.terms.drop_overrides(now)
            self._resize(now, output)
        if renewals := roster.leases.take_renewals():
            roster.answer(renewals, False, now, output)
        if force or self._due(now) <= now:
            self._step(now, output)

    def _step(self, now: float, output: Output) -> None:
        roster, capacity = self.roster, self.params.capacity
        records = roster.close_step(now)
        # In the grace period an answer waits for nobody, and stored members are still on their way back.
        risen = self.site.find_missing(
            (lambda record: not record.outstanding)
            if now >= self.paused_until
            else lambda record: record.name not in self.site.awaited and record.is_silent(now, self._patience)
        )
        if roster.profiles_changed or self.params.pinned:
            self._make_room_for_pinned(risen, now, output)
        least = counts.least_counts(roster.leases, self.params, self.terms.reserves.counted)
        self.demand = counts.total_demand(roster.leases, capacity, now, self._patience, least)
        draws = self.stored_draws if self.params.is_site else None
        self._store_is_behind = draws is not None and not draws.is_recent(now, self.params.handover)
        stepped = self._pause(now) is None
        if stepped:
            # The paper has its event at the capacity. Otherwise what fits exactly is granted exactly.
            over = float.__ge__ if self.params.rule == "paper" else float.__gt__
            bits = list(map(over, self.demand, capacity))
            roster.broadcast.add_step(bits)
            if roster.broadcast.price_state.drop_wrong_state():
                roster.broadcast.restate()
            self.terms.review(lambda: self._fit_minimums(now), now, now >= self._turns.review_at)
            counts.note_grants(records, bits, capacity)
        roster.answer(records, stepped, now, output)

    def _relay_is_lost(self, now: float) -> bool:
        """Whether a lost relay is still counted, or has come back late and still counts its members.

        Its members come back by other ways, so a step would count them twice and shrink every grant.
        """
        return now < self._moved_until or any(
            relay.is_silent(now, self._patience) and any(relay.held or ())
            for relay in self.roster.leases.relays
        )

    @property
    def _patience(self) -> float:
        """How long a prompt member can go without reporting."""
        return 0.99 * (self.spec.step_interval + self.spec.step_deadline)

    def _resize(self, now: float, output: Output) -> None:
        old = self.params.capacity
        if self.terms.resize():
            cut = self._plan_cut(old, old, now)
            counts.note_cut(self.roster.leases, old, cut)
            output.announce(cut)
        else:
            self._fit_minimums(now)
        self.roster.end_outdated(output)

    def _make_room_for_pinned(self, risen: bool, now: float, output: Output) -> None:
        """A pinned agent may already draw more than its grant, so the others must make room at once.

        If a missing member's count has `risen`, their handovers start again even if the grants fit.
        """
        capacity = self.params.capacity
        records = [each for each in self.roster.leases.records.values() if each.reports or each.missing]
        before, self._pinned = self._pinned, minimums.pinned(records, self.params)
        rises = [0.0] * len(capacity)
        for name, draws in self._pinned.items():
            for column, draw in enumerate(draws):
                rises[column] += max(draw - (before[name][column] if name in before else 0.0), 0.0)
        if not any(rises):
            return
        held = counts.total_held(self.roster.leases, capacity, self.terms.reserves.counted)
        most = [min(each, whole + rise) for each, whole, rise in zip(held, capacity, rises, strict=True)]
        if risen or any(map(float.__gt__, most, capacity)):
            output.announce(self._plan_cut(capacity, most, now)._replace(restarts_handover=True))

    def _plan_cut(self, old: tuple[float, ...], most_held: Sequence[float], now: float) -> Cut:
        """Return how to fit the grants, which add up to at most `most_held` of the `old` capacity."""
        leases, floors = self.roster.leases, self._fit_minimums(now)
        exact = all(record.profile.floors for record in leases.records.values())
        if now < self.paused_until:
            # Some members may not have come back yet, so only their memories say what a cut must spare.
            exact, floors = bool(self.params.floors), self.params.floors
        elif exact and self.params.kind == "supply":
            # Capacity that nobody holds is given up first, so a site that is not full loses nothing.
            most_held = list(map(min, most_held, counts.total_held(leases, old, self.terms.reserves.counted)))
        return cuts.planned(most_held, self.params, floors if exact else None)

    def _fit_minimums(self, now: float) -> Sequence[float]:
        """Switch agents on or off, and scale the minimums. Returns the sums that a cut must spare."""
        params, records = self.params, self.roster.leases.records.values()
        if known := now >= self.paused_until:
            always = minimums.by_member(records, params.resources, frozenset())
            fixed = minimums.floors(always, self.terms.reserves.counted, len(params.resources))
            room = [capacity - taken for capacity, taken in zip(params.capacity, fixed, strict=True)]
            priorities = {key: each for record in records for key, each in record.profile.priority.items()}
            self._turns.review(minimums.switched(records, params), priorities, room, self.spec, now)
        return self.terms.fit_minimums(self._turns.on, known)
