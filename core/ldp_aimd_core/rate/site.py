"""Sites: supplies with a handover, whose devices go on drawing when their controller is gone.

A controller may have vanished before it passed its last changes on. So its devices draw at most its *peak*,
which is the most that it has held during the last handover for which it is known to have been running.

A member that misses a step is *missing*, and is counted as if it were pinned at its peak (cuts.py). Others
may have been granted some of that, but they can't be using it yet: their allowances rise only with a step,
and a handover after the grant (handover.py). They are cut before they get this step's answer, and their
handovers start again. Neither a leave nor the end of its lease takes a missing member out of the count. Only
its next report does, or that of a successor with its name, or an operator.

The peaks are stored for the next root. No step has to wait for a write, since an allowance is never more than
the grant of a handover ago. Steps stop only if the store falls half a handover behind.
"""

import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence

from ldp_aimd_core.model.params import LEASE_MARGIN
from ldp_aimd_core.protocol.leases import NO_LIMITS, MemberRecord
from ldp_aimd_core.protocol.messages import Profile, Report
from ldp_aimd_core.protocol.roster import Roster

Draws = Mapping[str, Mapping[str, float]]  # by member and resource

# A stored peak is lowered once it is this far out, so that grants which merely waver cause no writes.
_STALE = 0.95


class Site:
    """What the devices of each member may be drawing. In a pool that is no site, nobody has a peak."""

    def __init__(self, roster: Roster, stored: Draws) -> None:
        self._roster = roster
        # By member: what it has held of late, each with the time at which it stopped holding it.
        self._earlier: dict[str, deque[tuple[float, Sequence[float]]]] = {}
        self.awaited: set[str] = set()  # the stored members that have not reported since the start
        params = roster.broadcast.params
        for name, draws in stored.items() if params.is_site else ():
            self._earlier[name] = deque([(math.inf, [draws.get(each, 0.0) for each in params.resources])])
            self.awaited.add(name)
            self._keep_place(name)

    def peak(self, record: MemberRecord) -> list[float]:
        if not self._roster.broadcast.params.is_site:
            return []
        rows = [held for _, held in self._earlier.get(record.name, ())]
        nothing = [0.0] * len(record.demand)
        return list(map(max, nothing, record.held or nothing, *rows))

    def note_report(self, record: MemberRecord, report: Report, now: float, was_away: bool) -> None:
        """Call this before the report lowers what the member is known to hold."""
        params = self._roster.broadcast.params
        if not params.is_site:
            return
        if was_away:  # it could tell its devices nothing meanwhile
            self._earlier[record.name] = deque([(now, self.peak(record))])
        earlier = self._earlier.setdefault(record.name, deque())
        while earlier and earlier[0][0] + params.handover * LEASE_MARGIN <= record.answered_at:
            earlier.popleft()
        if record.held and any(map(float.__lt__, report.demand, record.held)):
            earlier.append((now, record.held))
        self.awaited.discard(record.name)
        self._set_missing(record, ())

    def find_missing(self, is_absent: Callable[[MemberRecord], bool]) -> bool:
        """Count the absent at their peaks. Returns whether that is more than one of them was counted at."""
        risen = False
        if self._roster.broadcast.params.is_site:
            for record in self._roster.leases.records.values():
                if not record.missing and is_absent(record) and any(peak := self.peak(record)):
                    risen |= peak != record.held
                    self._set_missing(record, peak)
        return risen

    def note_end(self, record: MemberRecord, has_devices: bool = True) -> None:
        """The member has left, or its lease has ended. A relay has no devices of its own."""
        if has_devices and not record.relay and any(peak := self.peak(record)):
            self._earlier[record.name] = deque([(math.inf, peak)])
            self._keep_place(record.name, record)
        else:
            self._earlier.pop(record.name, None)
            self.awaited.discard(record.name)

    def evict(self, record: MemberRecord) -> None:
        self._roster.leases.remove(record)
        self._roster.profiles_changed = True
        self.note_end(record, has_devices=False)

    def forget_all(self) -> None:
        """The pool is no site any more."""
        self._earlier.clear()
        for record in list(self._roster.leases.records.values()):
            self._set_missing(record, ())
            if record.gone:
                self.evict(record)
        self.awaited.clear()

    def draws(self) -> Draws:
        params = self._roster.broadcast.params
        return {
            name: dict(zip(params.resources, peak, strict=True))
            for name, record in (self._roster.leases.records if params.is_site else {}).items()
            if not record.relay and (any(peak := self.peak(record)) or name in self.awaited)
        }

    def _keep_place(self, name: str, last: MemberRecord | None = None) -> None:
        """Enter a record with no lease and no agents, which never expires."""
        capacity = self._roster.broadcast.params.capacity
        nothing = [0.0] * len(capacity)
        record = MemberRecord(
            name=name,
            session="",
            profile=Profile(agents=0),
            limits=last.limits if last else NO_LIMITS,
            understands=frozenset(),
            relay=False,
            expires=math.inf,
            answered_at=-math.inf,
            demand=nothing,
            reported_under=capacity,
            known_capacity=capacity,
            connected=False,
            missing=last.missing if last else (),
        )
        self._roster.leases.add(record)

    def _set_missing(self, record: MemberRecord, peak: Sequence[float]) -> None:
        if peak != record.missing:
            record.missing, self._roster.profiles_changed = peak, True


class StoredDraws:
    """Keeps the store's copy of a site's peaks up to date, with one write at a time."""

    def __init__(self, site: Site, stored: Draws | None) -> None:
        """`stored` is None if the store could not be read, and then the site never steps."""
        self._site, self._stored = site, stored or {}
        self._writing, self._written_at = stored is None, -math.inf
        self._covered_at = -math.inf  # the store has at least what each member held then

    def is_recent(self, now: float, handover: float) -> bool:
        """Whether a step may be made."""
        if not self._writing and self._covers(self._site.draws()):
            self._covered_at = now
        return now - self._covered_at <= handover / 2

    def next_write(self, now: float, handover: float) -> Draws | None:
        """Return what to store now, if anything. `written` must follow."""
        if self._writing:
            return None
        draws = {
            name: {resource: self._kept(name, resource, peak) for resource, peak in peaks.items()}
            for name, peaks in self._site.draws().items()
        }
        too_soon = now < self._written_at + handover / 4 and draws.keys() == self._stored.keys()
        if too_soon or draws == self._stored:
            return None
        self._stored, self._writing, self._written_at = draws, True, now
        return draws

    def written(self) -> None:
        self._writing, self._covered_at = False, self._written_at

    def _kept(self, name: str, resource: str, peak: float) -> float:
        stored = self._stored.get(name, {}).get(resource, 0.0)
        return stored if _STALE * stored <= peak <= stored else peak

    def _covers(self, draws: Draws) -> bool:
        return all(
            peak <= self._stored.get(name, {}).get(resource, 0.0)
            for name, peaks in draws.items()
            for resource, peak in peaks.items()
        )
