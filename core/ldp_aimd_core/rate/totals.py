"""Sums a member's agents up for the pool, which never learns more of them than this."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.protocol.messages import Profile

_PLACES = 1074  # the most binary places that a float has


def switch_id(member: str, agent: str) -> int:
    """Return the id by which the pool switches an agent with `below_min = "off"` on and off."""
    import hashlib  # it loads OpenSSL, which other agents need not wait for

    return int.from_bytes(hashlib.blake2b(f"{member}\n{agent}".encode(), digest_size=8).digest())


class Totals:
    """Running sums, so that an edit takes no longer in a large fleet. They are exact, so they never drift."""

    def __init__(self, specs: Iterable[AgentSpec] = (), member: str = "") -> None:
        self._member, self._agents = member, 0
        # By resource, the minimums that are amounts, those that are percentages, and those that are pinned.
        self._amounts, self._parts, self._pinned = (_Sums() for _ in range(3))
        self._switched: dict[int, Mapping[str, float]] = {}
        self._priority: dict[int, int] = {}
        self.add(specs)

    def add(self, specs: Iterable[AgentSpec]) -> None:
        for spec in specs:
            self._count(spec, spec.count)
            for key in self._ids(spec):
                # A pinned agent needs no turn. It keeps its id, so that it is still on when it is unpinned.
                self._switched[key] = {} if spec.pinned else spec.resolved().min
                if spec.priority:
                    self._priority[key] = spec.priority

    def remove(self, specs: Iterable[AgentSpec]) -> None:
        for spec in specs:
            self._count(spec, -spec.count)
            for key in self._ids(spec):
                del self._switched[key]
                self._priority.pop(key, None)

    @property
    def minimum(self) -> dict[str, float]:
        return self._amounts.rounded()

    def profile(self, changed: int = 0) -> Profile:
        return Profile(
            self._agents,
            self.minimum,
            changed,
            self._parts.rounded(),
            dict(self._switched),
            pinned=self._pinned.rounded(),
            priority=dict(self._priority),
        )

    def _count(self, spec: AgentSpec, agents: int) -> None:
        self._agents += agents
        if not spec.min or (spec.switched and not spec.pinned):
            return
        for resource, least in spec.resolved().min.items():
            if isinstance(least, Percent):
                self._parts.add(resource, least.of(agents))
            else:
                self._amounts.add(resource, least * agents)
                if spec.pinned:
                    self._pinned.add(resource, least * agents)

    def _ids(self, spec: AgentSpec) -> Iterable[int]:
        if not spec.switched or spec.relative:
            return ()
        return [switch_id(self._member, name) for name in spec.names]


class _Sums:
    """A sum for each resource, kept as a whole number of the smallest part that a float can have."""

    def __init__(self) -> None:
        self._sums = defaultdict[str, int](int)

    def add(self, resource: str, amount: float) -> None:
        numerator, denominator = float(amount).as_integer_ratio()
        self._sums[resource] += numerator << (_PLACES + 1 - denominator.bit_length())

    def rounded(self) -> dict[str, float]:
        return {resource: each / 2**_PLACES for resource, each in self._sums.items() if each}
