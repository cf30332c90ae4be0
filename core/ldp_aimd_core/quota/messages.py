"""What a member and the root say on the stream of calls. queue.proto is the same, and explains each field."""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Literal, NamedTuple

from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.protocol.leases import Fault
from ldp_aimd_core.protocol.messages import Answer, Welcome

Amounts = Mapping[str, float]
Reason = Literal["pool_full", "own_max", "throttled", "exhausted", "too_large", "invalid", "no_aggregator"]

# A grant that is on its way for longer than this many seconds is handed back. It is also how much longer than
# its timeout a call waits for the root's answer, and how long a block stays counted if it is not settled.
TRANSIT_SECONDS = 1.0
# A member that has lost its root tries to connect at least this often. A new root pauses for as long, so that
# members which went on alone are back before it grants.
REDIAL_SECONDS = 0.5
# An amount that only makes a call wait its turn in a resource, and for any debt there. With 0 it would not.
NEXT_TO_NOTHING = 1e-30
MOST_OPEN = 500_000  # the calls of one process that wait, or have not been settled


class Need(NamedTuple):
    """Amounts in one pool, for one agent of a seat."""

    seat: int
    agent: int
    amounts: Amounts


# From a member.


class Hello(NamedTuple):
    session: str


class Join(NamedTuple):
    seat: int
    pool: str
    name: str
    team: str = ""
    agents: int = 1
    bids: bool = False
    floors: Sequence[TeamSpec] = ()
    returning: bool = False
    census: int = 0
    census_version: int = 0


class Bounds(NamedTuple):
    seat: int
    agent: int
    bounds: TeamSpec


class Ask(NamedTuple):
    id: int
    needs: Sequence[Need]
    timeout: float = math.inf
    priority: float = 0.0
    caller: str = ""
    label: str = ""
    worst_case: bool = False
    unbounded: bool = False
    block: bool = False
    replaces: int = 0
    least: Amounts = MappingProxyType({})


class Running(NamedTuple):
    ask: Ask


class Cancel(NamedTuple):
    id: int


class Release(NamedTuple):
    id: int


class Settle(NamedTuple):
    sequence: int
    id: int
    reserved: Sequence[Need]
    used: Sequence[Need]
    age: float = 0.0
    label: str = ""
    estimated: bool = False
    calls: int = 0


class Bid(NamedTuple):
    seat: int
    demands: Mapping[int, Sequence[float]]


class Stated(NamedTuple):
    seat: int
    model: str
    per_minute: Amounts


class Throttled(NamedTuple):
    seat: int
    seconds: float


class Leave(NamedTuple):
    seat: int


class Ping(NamedTuple):
    hurry: bool = False


Request = (
    Hello
    | Join
    | Bounds
    | Ask
    | Running
    | Cancel
    | Release
    | Settle
    | Bid
    | Throttled
    | Stated
    | Leave
    | Ping
)


# From the root.


class Grant(NamedTuple):
    id: int
    waited: float
    time: float
    needs: Sequence[Need] = ()


class Refusal(NamedTuple):
    id: int
    reason: Reason
    message: str
    retry_after: float = 0.0
    seat: int = 0
    resource: str = ""


class Figures(NamedTuple):
    """One resource, as one seat stands in it."""

    limit: Limit
    left: float = 0.0
    full_in: float = 0.0
    alone: float = 0.0
    reserve: float = 0.0
    floors: float = 0.0


class Standing(NamedTuple):
    seat: int
    resources: Sequence[Figures]
    lease: float
    teams: bool = False
    census: int = 0
    held_up: Refusal | None = None
    census_version: int = 0


class Unseated(NamedTuple):
    seat: int
    fault: Fault
    message: str


class Counted(NamedTuple):
    sequences: Sequence[int]


class Step(NamedTuple):
    seat: int
    message: Welcome | Answer


class Pong(NamedTuple):
    time: float


Reply = Grant | Refusal | Standing | Unseated | Counted | Step | Pong
