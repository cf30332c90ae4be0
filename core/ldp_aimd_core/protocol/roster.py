"""The side of a server that faces its members, which roots and relays have."""

import math
from collections.abc import Callable, Sequence

from ldp_aimd_core.model.params import LEASE_MARGIN, PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol import admission
from ldp_aimd_core.protocol.broadcast import Broadcast
from ldp_aimd_core.protocol.events import Output
from ldp_aimd_core.protocol.leases import Fault, LeaseTable, Limits, MemberError, MemberRecord
from ldp_aimd_core.protocol.messages import ANY_SHARE, Hello, Profile, Report, Welcome
from ldp_aimd_core.protocol.snapshot import MemberSnapshot, Snapshot


class Roster:
    """Admits members to the lease table, enters their reports, and answers them from the broadcast."""

    def __init__(self, spec: PoolSpec, broadcast: Broadcast, now: float) -> None:
        self.spec, self.broadcast = spec, broadcast
        self.leases = LeaseTable()
        self.opened_at = now  # when the open step began
        self.expired = 0
        # Whether any profile has changed since `take_changes`, and in how many agents.
        self.profiles_changed, self._changed_agents = False, 0

    def admit(
        self, hello: Hello, limits: Limits, now: float, output: Output, minimums: Sequence[float] = ()
    ) -> MemberRecord:
        """Give the member a record, or raise MemberError. `welcome` must follow.

        A relay passes the whole pool's `minimums`, of which its own members have only a part.
        """
        params, leases = self.broadcast.params, self.leases
        admission.check_features(hello.understands, params)
        admission.check_relay(hello.relay, params)
        record = MemberRecord(
            name=hello.name,
            session=hello.session,
            profile=admission.checked_profile(hello.profile, hello.profile.agents, limits, params),
            limits=limits,
            understands=hello.understands,
            relay=hello.relay and limits.max_share == ANY_SHARE and limits.max_agents > 1,
            expires=now + params.lease * LEASE_MARGIN,
            answered_at=now,
            demand=[0.0] * len(params.capacity),
            reported_under=params.capacity,
            known_capacity=params.capacity,
        )
        admission.check_place(hello, limits, leases, self.spec.max_members)
        if old := leases.records.get(hello.name):
            record.take_over(old)
            output.end.append((old, Fault.REPLACED, "the member has opened a newer stream"))
        elif hello.memory is None and record.profile.minimum:
            taken = leases.minimum(params.resources)
            for name, whole in zip(params.resources, minimums, strict=False):
                taken[name] = max(taken[name], whole)
            admission.check_minimums(hello.profile, limits, taken, params)
        leases.add(record)
        self._note_change(record.profile.changed)
        return record

    def welcome(self, record: MemberRecord, output: Output, reserve: tuple[float, ...] = ()) -> None:
        record.reserve = reserve
        self.broadcast.mark_current(record)
        output.send.append((record, Welcome(self.broadcast.state(), record.limits.max_share, reserve)))

    def enter(self, record: MemberRecord, report: Report, now: float) -> None:
        """Check a report and enter it for the open step."""
        record.check(report)
        if report.profile is not None:
            params = self.broadcast.params
            profile = admission.checked_profile(report.profile, record.profile.agents, record.limits, params)
            self.leases.set_profile(record, profile)
            self._note_change(profile.changed)
        self.leases.enter(record, report, now, self.spec.step_deadline)

    def lapses_before_step(self, record: MemberRecord, now: float) -> bool:
        """Whether its lease may end before the step does, as when steps have just been made longer."""
        step = self.spec.step_interval + self.spec.step_deadline
        return record.expires - now < min(step, self.broadcast.params.lease / 2) * LEASE_MARGIN

    def renew_lapsing(self, now: float) -> None:
        """Take the reports of such members out of the step, to be answered at once."""
        self.leases.renew_at_once(lambda record: self.lapses_before_step(record, now))

    def close_step(self, now: float) -> list[MemberRecord]:
        """Open the next step, and return the records whose reports were in the last."""
        self.opened_at = now
        return self.leases.close_step()

    def answer(self, records: Sequence[MemberRecord], stepped: bool, now: float, output: Output) -> None:
        """Renew these members' leases, and send them the last step's bits if `stepped`."""
        records = [record for record in records if record.connected]
        output.send += self.broadcast.answers(records, stepped)
        self.leases.renew(records, self.broadcast.steps, now, self.broadcast.params.lease)

    def remove(self, record: MemberRecord) -> None:
        """The member has left."""
        if record.connected:
            self.leases.remove(record)
            self._note_change(record.profile.agents)

    def expire(self, now: float, output: Output) -> list[MemberRecord]:
        """Remove and return the members whose lease has ended."""
        ended = self.leases.expire(now)
        if ended:  # they may be back by another relay; if not, the root sees that in the count of agents
            self._note_change(0)
            self.expired += len(ended)
            output.end += [(record, Fault.EXPIRED, "the lease has ended") for record in ended]
        return ended

    def disconnect(self, record: MemberRecord, fault: Fault, reason: str, output: Output) -> None:
        self.leases.disconnect(record)
        output.end.append((record, fault, reason))

    def adopt(self, params: PoolParams) -> bool:
        """Go on under new parameters. Returns whether a capacity has fallen."""
        old = self.broadcast.params
        self.broadcast.restate(params)
        if params.capacity != old.capacity:
            self.leases.lower_known_capacity(params.capacity)
        return any(map(float.__lt__, params.capacity, old.capacity))

    def end_outdated(self, output: Output) -> None:
        """End the streams of members that do not understand what the pool has come to need."""
        if self.broadcast.params.needs:
            for record in self.leases.records.values():
                try:
                    admission.check_features(record.understands, self.broadcast.params)
                    admission.check_relay(record.relay, self.broadcast.params)
                except MemberError as error:
                    if record.connected:
                        self.disconnect(record, error.fault, str(error), output)

    def take_changes(self) -> int:
        """Return how many agents have joined, left or been reconfigured since the last call."""
        changed, self._changed_agents, self.profiles_changed = self._changed_agents, 0, False
        return changed

    def profile(self) -> Profile:
        """Return the sum of the members' profiles, which a relay reports as its own."""
        profiles = [record.profile for record in self.leases.records.values()]
        return Profile(
            self.leases.agents,
            self.leases.minimum(self.broadcast.params.resources),
            self.take_changes(),
            switched={key: minimum for each in profiles for key, minimum in each.switched.items()},
            floors=all(each.floors for each in profiles),
            pinned={
                name: math.fsum(each.pinned.get(name, 0.0) for each in profiles)
                for name in {name for each in profiles for name in each.pinned}
            },
            priority={key: priority for each in profiles for key, priority in each.priority.items()},
        )

    def snapshot(self, demand: Sequence[float], gets: Callable[[MemberRecord], Sequence[float]]) -> Snapshot:
        broadcast = self.broadcast
        members = [
            MemberSnapshot(
                name,
                each.limits.identity,
                each.profile.agents,
                each.late or not each.connected,
                gets(each),
                each.gone,
            )
            for name, each in self.leases.records.items()
        ]
        return Snapshot(
            params=broadcast.params,
            price=broadcast.price_state.price,
            steps=broadcast.steps,
            broadcast_bits=broadcast.broadcast_bits,
            delivered_bits=broadcast.delivered_bits,
            events=tuple(broadcast.events),
            expired=self.expired,
            members=members,
            demand=tuple(demand) if members else (0.0,) * len(demand),
        )

    def _note_change(self, agents: int) -> None:
        self._changed_agents += agents
        self.profiles_changed = True
