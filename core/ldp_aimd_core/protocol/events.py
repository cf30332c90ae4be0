"""The events that a pool's server handles, and the output that it gives for each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.protocol.leases import NO_LIMITS, Fault, Limits, MemberRecord
from ldp_aimd_core.protocol.messages import Answer, Cut, Hello, Report, Welcome


class Joined(NamedTuple):
    """A member has opened a stream. `limits` are those of the identity that it has shown."""

    hello: Hello
    limits: Limits = NO_LIMITS


class Reported(NamedTuple):
    """A member has sent its demand."""

    record: MemberRecord
    report: Report


class Left(NamedTuple):
    """A member has given up its grant and is gone. At a site it stays counted if it still has devices."""

    record: MemberRecord
    has_devices: bool = True


class Evicted(NamedTuple):
    """An operator says that the devices of a site's missing member draw nothing."""

    record: MemberRecord


class Disconnected(NamedTuple):
    """A member's stream has ended. The member stays counted until its lease ends."""

    record: MemberRecord


class Tick(NamedTuple):
    """The time in the last output's `wake_at` has come. Only a tick ends leases and closes steps.

    A driver that keeps the pace itself, as the simulator does, sets `force` to close the open step at once.
    """

    force: bool = False


class Reconfigured(NamedTuple):
    """The pools file has new settings for the same kind, rule and resources."""

    spec: PoolSpec


class CapacitySet(NamedTuple):
    """A program overrides some of a root's capacities until `until`, by the SetCapacity call."""

    capacity: Mapping[str, float]
    until: float


class FromAbove(NamedTuple):
    """A relay has received a message from the aggregator above it, or None if that stream has ended."""

    message: Welcome | Answer | Cut | None


Event = Joined | Reported | Left | Evicted | Disconnected | Tick | Reconfigured | CapacitySet | FromAbove


@dataclass(slots=True)
class Output:
    """What the driver must do after an event, in the order of these fields."""

    # Messages for members, in order. One whose record is None goes to every connected member.
    send: list[tuple[MemberRecord | None, Welcome | Answer | Cut]] = field(default_factory=list)
    # Streams to end, each with the cause and a sentence for the member.
    end: list[tuple[MemberRecord, Fault, str]] = field(default_factory=list)
    # A relay's report to the aggregator above it.
    upward: Report | None = None
    # When to send a Tick, unless another event comes first. It may be in the past.
    wake_at: float = math.inf

    def announce(self, cut: Cut | None) -> None:
        if cut is not None:
            self.send.append((None, cut))

    @property
    def welcomed(self) -> tuple[MemberRecord, Welcome]:
        """The new member's record and its welcome, in the output of a Joined event."""
        record, welcome = self.send[0]
        assert record is not None and isinstance(welcome, Welcome)
        return record, welcome
