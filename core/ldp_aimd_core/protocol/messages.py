"""What the members of a rate pool and the aggregator say to each other.

aggregator.proto is the same on the wire.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ldp_aimd_core.model.params import FEATURES, Feature, PoolParams

# The largest report, over the capacity, of a member that has no limit of its own. Any sum from the
# capacity up is answered with a 1, so nothing is lost by reporting this in place of more.
ANY_SHARE = 2.0


class PoolState(NamedTuple):
    """All that a member needs to follow a pool from here on. `signal` is the rule's price state."""

    params: PoolParams
    signal: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Profile:
    """The agents behind a stream, in sum."""

    agents: int = 1
    minimum: Mapping[str, float] = field(default_factory=dict)
    changed: int = 0  # how many joined, left or were reconfigured since the last profile
    # In a first hello, the minimums that are fractions of a capacity that the member does not know yet.
    minimum_part: Mapping[str, float] = field(default_factory=dict)
    # By id, the minimums of the agents with `below_min = "off"`. They are not in `minimum`.
    switched: Mapping[int, Mapping[str, float]] = field(default_factory=dict)
    floors: bool = True  # all of them follow a cut's factors
    pinned: Mapping[str, float] = field(default_factory=dict)  # the part of `minimum` that can't be cut
    priority: Mapping[int, int] = field(default_factory=dict)  # of the switched agents, by id, where not 0


class Hello(NamedTuple):
    """The first message of a stream."""

    pool: str
    name: str
    session: str  # the same on every stream of one process, and never again after it
    profile: Profile = Profile()
    memory: PoolState | None = None  # what a returning member last knew
    understands: frozenset[Feature] = FEATURES
    relay: bool = False


class Welcome(NamedTuple):
    """The answer to a hello."""

    state: PoolState
    max_share: float = ANY_SHARE
    reserve: tuple[float, ...] = ()


@dataclass(slots=True)
class Report:
    """One step's demand for each resource, summed over the member's agents."""

    demand: Sequence[float]
    profile: Profile | None = None
    # At least the grant. It is sent when the server can't know: first on a stream, and from a relay.
    holds: Sequence[float] = ()


class Leave(NamedTuple):
    """The member has dropped its grant and is gone."""

    no_agents: bool = False  # all of them had been removed, so at a site it leaves no device behind


class Answer(NamedTuple):
    """Renews the lease. `bits` has the missed steps, then the one that counted the report.

    It is empty while the aggregator waits after a start. A `state` already includes the bits.
    """

    bits: bytes
    state: PoolState | None = None


class Cut(NamedTuple):
    """The capacity has fallen. It waits for no report."""

    capacity: tuple[float, ...]
    # By resource, what to multiply a grant by: its part up to the agent's min, and the rest.
    below: tuple[float, ...] = ()
    above: tuple[float, ...] = ()
    on: frozenset[int] | None = None
    pinned: tuple[float, ...] = ()  # by resource, the factor for pinned agents; empty if there are none
    restarts_handover: bool = False  # it makes room for devices that are drawing already


def pack(bits: Sequence[bool]) -> bytes:
    """One step's bits, the first resource in the lowest bit of the first byte."""
    word = 0
    for place, bit in enumerate(bits):
        word |= bit << place
    return word.to_bytes((len(bits) + 7) // 8, "little")


def unpack(packed: bytes, resources: int) -> list[list[bool]]:
    """The bits of each step in an answer."""
    size = (resources + 7) // 8
    steps = []
    for start in range(0, len(packed), size):
        word = int.from_bytes(packed[start : start + size], "little")
        steps.append([bool(word >> place & 1) for place in range(resources)])
    return steps
