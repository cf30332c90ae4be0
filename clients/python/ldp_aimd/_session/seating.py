"""A session's seat in a quota pool.

It passes the agents' bounds to the seat, and their demands to the supply.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ldp_aimd._session.call_stream import CallStream
from ldp_aimd._session.grants import Grants
from ldp_aimd._session.roster import PoolView, check_no_share_of_its_own
from ldp_aimd_core.model.errors import RefusedError, printable
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.protocol.leases import Fault
from ldp_aimd_core.protocol.messages import Answer, Welcome
from ldp_aimd_core.quota.member.bids import Bidder, quota_params
from ldp_aimd_core.quota.member.seat import Agent, Seat
from ldp_aimd_core.quota.messages import Figures, Refusal

if TYPE_CHECKING:
    from ldp_aimd._session.session import Session

# How long closing waits for the last settlements to be counted. It covers the election of a new leader.
_LEAVE_SECONDS = 5.0
# A new root keeps slots for a member that has not said goodbye. This covers a leader's orderly handover.
_GOODBYE_SECONDS = 1.5
# What a waiting call is told when its agent can make none. Its gate then works out why.
ENDED = Refusal(0, "no_aggregator", "")


class Seating:
    """The owner of one seat."""

    def __init__(self, session: Session, stream: CallStream) -> None:
        self._session, self.stream = session, stream
        self.seat = Seat(
            session.pool, session.member_name, self, session.team or "", session.on_expiry, session.stats
        )
        self.agents: dict[str, Agent] = {}  # those that have bounds, or have made a call
        self._refusal = ""  # why the root last gave it no seat
        self._gone = threading.Event()
        self._used_at_standing: dict[str, float] = {}

    def sit(self) -> None:
        with self.stream as member:
            member.sit(self.seat, self.stream.clock())
            self._declare(list(self._session.specs))

    def leave(self) -> None:
        with self.stream as member:
            if not self.seat.leaving:
                member.leave(self.seat, ENDED, self.stream.clock())

    def close(self) -> None:
        """Leave, and wait until the root has counted all settlements, unless there is none that matters."""
        self.leave()
        limits, owes = self.seat.limits.values(), self.stream.member.calls.uncounted
        if self.seat.seated or (owes and any(limit.resets for limit in limits)):
            self._session.host.wait(self._gone, _LEAVE_SECONDS)
        elif any(limit.in_flight for limit in limits):
            self._session.host.wait(self._gone, _GOODBYE_SECONDS)
        self.stream.close()

    def agent(self, name: str) -> Agent:
        """Return an agent that is about to make a call. The stream's lock must be held."""
        if name in self._session.roster.edited:
            self.apply_edits()
        return self.agents.get(name) or self.agents.setdefault(
            name, self.stream.member.new_agent(self.seat, name)
        )

    def figures(self) -> dict[str, Figures]:
        """Return the root's last figures, less what this seat's calls have taken since."""
        figures, standing = {}, self.seat.standing
        age = self.stream.clock() - self.seat.heard_at
        for each in standing.resources if standing else ():
            limit = each.limit
            taken = max(self._used(limit.name) - self._used_at_standing.get(limit.name, 0.0), 0.0)
            full_in = max(each.full_in - age, 0.0) + (taken / limit.rate if limit.rate else 0.0)
            figures[limit.name] = each._replace(left=max(each.left - taken, 0.0), full_in=full_in)
        return figures

    def apply_edits(self) -> None:
        session = self._session
        with self.stream, self._guarded():
            if isinstance(session.member, Bidder) and session.running and session.roster.edited:
                self._declare(session.between_steps(session.apply_edits))
                if self.seat.seated and session.connected:
                    self._show_grants()

    # What the seat does, with the stream's lock held.

    def heard(self) -> None:
        seat, session = self.seat, self._session
        if seat.leaving:
            if seat.number not in self.stream.member.seats:
                self._gone.set()
        elif not seat.seated:
            session.note_loss(self._refusal or self.stream.trouble, session.waits_its_turn)
        else:
            with self._guarded():
                self._stand()

    def unseated(self, fault: Fault, message: str) -> bool:
        session = self._session
        self._refusal = f"the aggregator refused: {printable(message)}"
        if fault is Fault.OTHER_KIND:
            session.take_steps()
        elif self.seat.standing is None and not session.keep_trying and fault is not Fault.POOL_FULL:
            session.failed(RefusedError(self._refusal))
        else:
            session.note_loss(self._refusal, fault is Fault.NAME_IN_USE)
            if fault is not Fault.RESTATED:
                self.warn(f"{session.name}: {self._refusal}; trying again until it works")
        return not self.seat.leaving

    def bid(self, message: Welcome | Answer, busy: Collection[str]) -> Mapping[str, Sequence[float]]:
        session = self._session
        self.apply_edits()
        with self._guarded(), session.lock:
            if isinstance(bidder := session.member, Bidder) and session.running:
                bidder.follow(message, session.clock(), time.time())
                session.note_step(message)
                session.save_step()
                return bidder.demands(busy)
        return {}

    def warn(self, warning: str) -> None:
        self._session.warn(warning)

    def failed(self, error: Exception) -> None:
        self._session.failed(error)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """An agent's own failure stops that agent, and not the stream that it shares."""
        try:
            yield
        except Exception as error:
            self.failed(error)

    def _used(self, resource: str) -> float:
        """Return the slots that the seat's calls hold, or else all that they have used."""
        if (limit := self.seat.limits.get(resource)) and limit.in_flight:
            return self.seat.slots.get(resource, 0.0)
        return self.seat.stats.taken.get(resource, 0.0) - self.seat.stats.refunded.get(resource, 0.0)

    def _stand(self) -> None:
        seat, session, standing = self.seat, self._session, self.seat.standing
        assert standing is not None
        self._used_at_standing = {name: self._used(name) for name in seat.limits}
        params = quota_params(seat.limits.values(), standing.lease)
        floors = tuple(each.floors for each in standing.resources)
        own = {
            name: math.fsum(agent.bounds.floor(name, limit.capacity) for agent in seat.bounded)
            for name, limit in seat.limits.items()
        }
        with session.lock:
            old, self._refusal = session.member, ""
            if old is None:
                session.check_reserve(any(each.reserve for each in standing.resources))
            if standing.teams and not (session.view and session.view.has_teams):
                for spec in list(session.specs.values()):
                    check_no_share_of_its_own(spec)
            if not isinstance(old, Bidder) or old.params.resources != params.resources:
                session.replace_member(Bidder(params, session.host.noise(), session.id))
            session.view = PoolView(replace(params, minimum=floors), own, standing.teams)
        self.apply_edits()
        self._show_grants()

    def _show_grants(self) -> None:
        """Every agent's grant is what its team, or the pool, had at hand at the last standing."""
        seat, session, standing = self.seat, self._session, self.seat.standing
        assert session.member is not None and standing is not None
        left = np.array([each.left for each in standing.resources])
        rows = [
            (each.first_row, np.broadcast_to(left, each.grant.shape))
            for each in session.member.batches.values()
        ]
        session.note_welcome(Grants(session.member.params.resources, rows, seat.heard_at + standing.lease))

    def _declare(self, names: Sequence[str]) -> None:
        """Tell the root of the agents with these names, which have come, changed or gone."""
        member, seat, specs, now = self.stream.member, self.seat, self._session.specs, self.stream.clock()
        floors_changed = False
        for name in names:
            spec, agent = specs.get(name), self.agents.get(name)
            floors_changed |= (spec.min if spec else {}) != (agent.bounds.min if agent else {})
            if spec is None and agent is not None:
                member.remove_agent(self.agents.pop(name), ENDED, now)
            elif spec is not None and (agent is not None or spec.min or spec.max):
                agent = self.agents[name] = agent or member.new_agent(seat, name)
                member.set_bounds(agent, TeamSpec(min=spec.min, max=spec.max))
        if floors_changed or seat.size != max(len(specs), 1):
            seat.size = max(len(specs), 1)
            member.rejoin_soon(seat, now)
