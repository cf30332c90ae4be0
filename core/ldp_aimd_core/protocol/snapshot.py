"""A pool's figures at one moment, for metrics and the status page. Each list has an entry per resource."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.teams import TeamSpec

# Why no step can be made, whatever the members do: the grace period after a start, a lost relay whose
# members are still counted, a pause after a vendor's 429, no step from the aggregator above a relay, a site's
# member that has not returned since the start, or a site's store that is behind.
Pause = Literal["start", "lost_relay", "throttled", "upstream", "missing", "store"]


@dataclass(frozen=True, slots=True)
class MemberSnapshot:
    """One member that is counted."""

    name: str
    identity: str
    agents: int
    late: bool  # it has missed a deadline or lost its stream
    gets: Sequence[float]  # its grant, or in a quota pool its recent use, in the unit of the capacity
    missing: bool = False  # it has no lease, and is counted for what its devices may be drawing


@dataclass(frozen=True, slots=True)
class LimitSnapshot:
    """One resource of a quota pool."""

    limit: Limit
    granted: float
    returned: float
    used: (
        float  # its recent rate in the unit of the capacity, the slots in use, or the spending in this period
    )
    available: float
    rate: float  # what its bucket gains in a second
    slowed: bool  # that is below the stated rate, after a vendor's 429
    resets_at: float | None  # on the wall clock


@dataclass(frozen=True, slots=True)
class TeamSnapshot:
    """One team of a quota pool."""

    spec: TeamSpec
    members: int
    # These three are by resource.
    gets: Mapping[str, float]  # as `LimitSnapshot.used`
    left: Mapping[str, float]  # of the budgets
    used: Mapping[str, float]  # by its calls, since the start
    waits: Sequence[int]  # served calls, by the buckets of `WAIT_BUCKETS`
    waited: float
    refused: int
    waiting: int


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The figures of any pool. Counts run from the start of its server."""

    params: PoolParams
    price: Sequence[float] | None
    steps: int
    broadcast_bits: int
    delivered_bits: int
    events: Sequence[int]  # the number of 1 bits
    expired: int
    members: Sequence[MemberSnapshot]
    demand: Sequence[float]  # the sum at the last step
    pause: Pause | None = None
    resumes_at: float = math.inf  # when the pause ends, if that is known
    # The rest is for a quota pool.
    limits: Mapping[str, LimitSnapshot] = field(default_factory=dict)
    throttles: int = 0
    teams: Mapping[str, TeamSnapshot] = field(default_factory=dict)
