"""The interface of a pool's root or relay: events go in, and one `Output` comes back for each."""

from abc import ABC, abstractmethod

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol.events import Event, Output
from ldp_aimd_core.protocol.roster import Roster
from ldp_aimd_core.protocol.snapshot import Snapshot


class PoolServer(ABC):
    """One pool on one aggregator. It has no socket and no clock, so every caller passes `now` in."""

    roster: Roster

    @abstractmethod
    def handle(self, event: Event, now: float) -> Output:
        """Apply an event. If a member is at fault, this raises MemberError and changes nothing."""

    @abstractmethod
    def snapshot(self, now: float) -> Snapshot:
        """Return the figures that metrics and the status page show. This changes no state."""

    @property
    def spec(self) -> PoolSpec:
        return self.roster.spec

    @property
    def params(self) -> PoolParams:
        return self.roster.broadcast.params

    @property
    def steps(self) -> int:
        return self.roster.broadcast.steps


def unexpected(event: Event, server: PoolServer) -> TypeError:
    return TypeError(f"a {type(server).__name__} has no use for a {type(event).__name__} event")
