"""What the aggregator stores of a pool, so that a restart or a change of leader does not lose it.

Times here are on the wall clock, in seconds since 1970, because they must mean the same to another process.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ldp_aimd_core.model.wall_clock import SimulatedClock, WallClock

Kind = Literal["metered", "estimated", "unsettled", "running", "adjusted"]  # operator.proto explains each
Line = tuple[str, str, Kind, float]  # of a bill: a team, a model, a kind and an amount


@dataclass(frozen=True, slots=True)
class StoredBill:
    """All that was used of a budget in one period."""

    period: str
    timezone: str
    ends_at: float
    lines: tuple[Line, ...]


@dataclass(frozen=True, slots=True)
class StoredCalendar:
    """What has been spent of a limit that resets. The amounts include what was written ahead."""

    period: str  # "day", "week", "month" or "never"
    timezone: str
    ends_at: float
    spent: float
    teams: Mapping[str, float] = field(default_factory=dict)  # the same, for each team that has spent any
    lines: tuple[Line, ...] = ()  # the settlements and adjustments among that spending
    last: StoredBill | None = None  # of the last period in which anything was spent


@dataclass(frozen=True, slots=True)
class StoredBucket:
    """A slow bucket's level at one time, and the most that may have been granted from it since."""

    level: float
    at: float
    ahead: float


@dataclass(frozen=True, slots=True)
class StoredOverride:
    """A capacity from the SetCapacity call, which at the time `at` had `seconds` left to run."""

    capacity: float
    at: float
    seconds: float


@dataclass(frozen=True, slots=True)
class StoredSettlement:
    """The number of the last of one process's settlements that is counted, and when it came."""

    sequence: float
    at: float


@dataclass(frozen=True, slots=True)
class StoredPool:
    """One pool's record. Its limits are by resource name, so the pools file's order does not matter."""

    calendars: Mapping[str, StoredCalendar] = field(default_factory=dict)
    buckets: Mapping[str, StoredBucket] = field(default_factory=dict)
    overrides: Mapping[str, StoredOverride] = field(default_factory=dict)
    settled: Mapping[str, StoredSettlement] = field(default_factory=dict)  # by session
    # By member of a site, and then by resource: the most that its devices may be drawing.
    draws: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    vacant: bool = False  # the last root of this rate pool stopped in good order, and nobody had a lease
    lease: float = 0.0  # the longest that a member may hold, which the next root must wait out


@dataclass(frozen=True, slots=True)
class Storage:
    """What a new root is told of its store. By default it has none, and its counts end with it."""

    found: Mapping[str, StoredPool] | None = None  # what the last root left, by pool, if the store was read
    durable: bool = False  # the driver stores each `Output.store`, and then calls `written`
    clock: WallClock = field(default_factory=SimulatedClock)
