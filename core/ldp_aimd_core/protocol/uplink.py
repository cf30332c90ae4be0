"""A relay's side of its stream to the aggregator above."""

from ldp_aimd_core.model.errors import RefusedError
from ldp_aimd_core.protocol.leases import MemberRecord
from ldp_aimd_core.protocol.messages import ANY_SHARE, Answer, PoolState, Profile, Welcome, unpack
from ldp_aimd_core.protocol.roster import Roster
from ldp_aimd_core.protocol.snapshot import Pause

REPORTS_PER_LEASE = 4  # at least, so that a member with nothing to say keeps its place


class Uplink:
    """Tracks the one report that is on its way up, and copies the state from above into the roster."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self.connected = False
        self._paused = False  # the aggregator above answered the last request for a step with a mere renewal
        self.in_flight: list[MemberRecord] | None = None  # the records in the report that is on its way

    @property
    def ready(self) -> bool:
        """Whether a report may be sent."""
        return self.connected and self.in_flight is None

    @property
    def pause(self) -> Pause | None:
        return "upstream" if self._paused or not self.connected else None

    def welcome(self, welcome: Welcome) -> bool:
        """A new stream has opened, so what was reported on the last one is reported again.

        Returns whether a capacity has fallen.
        """
        self._roster.leases.reopen_step(self.in_flight or ())
        self.in_flight, self._roster.profiles_changed = None, True
        if welcome.max_share < ANY_SHARE:
            raise RefusedError(
                "a relay cannot keep to a max_share; set it on its members' identities instead"
            )
        self.connected = True
        return self._restore(welcome.state)

    def close_step(self) -> tuple[list[MemberRecord], Profile | None]:
        """Returns the records that the next report stands for, and the profile if it has changed."""
        roster = self._roster
        self.in_flight = roster.leases.close_step()
        return self.in_flight, roster.profile() if roster.profiles_changed else None

    def answer(self, answer: Answer, now: float) -> tuple[list[MemberRecord], bool]:
        """Returns the records that the answer is for, and whether a capacity has fallen."""
        records, self.in_flight, self._roster.opened_at = self.in_flight or [], None, now
        self._paused = not answer.bits
        broadcast = self._roster.broadcast
        for bits in unpack(answer.bits, len(broadcast.events)):
            broadcast.add_step(bits)
        return records, answer.state is not None and self._restore(answer.state)

    def _restore(self, state: PoolState) -> bool:
        self._roster.broadcast.price_state.restore(state.signal)
        return self._roster.adopt(state.params)
