"""The agents behind one stream, kept in batches, and the profile that sums them up for the pool."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from ldp_aimd_core.agents.checks import check_in_pool
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import Formula
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.privacy.noise import Noise, lasting
from ldp_aimd_core.protocol.messages import Profile
from ldp_aimd_core.rate.agent_batch import AgentBatch, switch_id

if TYPE_CHECKING:
    from ldp_aimd_core.privacy.account import Record

BatchKey = tuple[object, ...]
_EDIT_SECONDS = 0.05


def profile(specs: Iterable[AgentSpec], changed: int, member: str = "") -> Profile:
    """Sum the agents up for the pool, which never learns more of them than this."""
    agents = 0
    amounts, parts, pinned = (defaultdict[str, list[float]](list) for _ in range(3))
    switched: dict[int, Mapping[str, float]] = {}
    priority: dict[int, int] = {}
    for spec in specs:
        agents += spec.count
        minimum = spec.resolved().min
        if spec.switched and not spec.relative:
            ids = [switch_id(member, name) for name in spec.names]
            # A pinned agent needs no turn. It keeps its id, so that it is still on when it is unpinned.
            switched.update(dict.fromkeys(ids, {} if spec.pinned else minimum))
            priority.update(dict.fromkeys(ids if spec.priority else (), spec.priority))
        if spec.switched and not spec.pinned:
            continue
        for resource, least in minimum.items():
            if isinstance(least, Percent):
                parts[resource].append(least.of(spec.count))
            else:
                amounts[resource].append(least * spec.count)
                if spec.pinned:
                    pinned[resource].append(least * spec.count)
    return Profile(
        agents, _sums(amounts), changed, _sums(parts), switched, pinned=_sums(pinned), priority=priority
    )


def _sums(amounts: Mapping[str, Sequence[float]]) -> dict[str, float]:
    return {name: math.fsum(each) for name, each in amounts.items()}


class Agents:
    """One member's agents. `member` is a name that differs between any two members of a pool."""

    def __init__(self, noise: Noise, member: str = "") -> None:
        self.batches: dict[BatchKey, AgentBatch] = {}
        self._noise, self._member = noise, member
        self._stated: dict[str, AgentSpec] = {}  # those that depend on the pool, as their owners gave them
        self._changed = 0  # how many have joined, left or been reconfigured since the last profile
        self.profile_is_stale = False
        # The sums of their minimums: as the last profile gave them, and as the pool's state includes them.
        self._reported_minimum: Mapping[str, float] = {}
        self.minimum_in_state: Mapping[str, float] = {}

    def add(self, specs: Sequence[AgentSpec], params: PoolParams, records: Mapping[str, Record]) -> None:
        """A private agent goes on from its entry in `records`, if it has one."""
        with self._editing(specs):
            for key, group in _by_batch(self._placed(specs, params)).items():
                batch = AgentBatch(group, params, self._noise, records, self._member)
                if key in self.batches:
                    self.batches[key].extend(batch)
                else:
                    self.batches[key] = batch
        self._note_edit(specs)

    def update(self, specs: Sequence[AgentSpec], params: PoolParams) -> None:
        with self._editing(specs):
            for key, group in _by_batch(self._placed(specs, params)).items():
                self.batches[key].update(group)
        self._note_edit(specs)

    def remove(self, specs: Sequence[AgentSpec]) -> None:
        for key, group in _by_batch([self._spec(spec.name) for spec in specs]).items():
            if len(group) == len(self.batches[key].specs):
                del self.batches[key]
            else:
                self.batches[key].remove(group)
        for spec in specs:
            self._stated.pop(spec.name, None)
        self._note_edit(specs)

    def resize(self, params: PoolParams) -> None:
        """The capacity has changed, and with it every bound that is a percentage of it."""
        if relative := [spec for spec in self._stated.values() if spec.relative]:
            for key, group in _by_batch([spec.in_pool(params) for spec in relative]).items():
                self.batches[key].update(group)
            self.profile_is_stale = True

    def specs(self) -> list[AgentSpec]:
        """Return the specs in force, in which every bound is an amount."""
        return [spec for batch in self.batches.values() for spec in batch.specs.values()]

    def stated(self) -> list[AgentSpec]:
        """Return the specs as their owners gave them."""
        return [self._stated.get(spec.name, spec) for spec in self.specs()]

    def profile(self) -> Profile:
        """Return the profile, which the caller must send."""
        changed, self._changed, self.profile_is_stale = self._changed, 0, False
        summed = profile(self.specs(), changed, self._member)
        self._reported_minimum = summed.minimum
        return summed

    def new_profile(self) -> Profile | None:
        return self.profile() if self.profile_is_stale else None

    def note_state(self) -> None:
        """An answer has brought the pool's state, which includes the last profile."""
        self.minimum_in_state = self._reported_minimum

    def _editing(self, specs: Sequence[AgentSpec]) -> AbstractContextManager[None]:
        """A long formula takes longer to set up than a short one, which must not show if it is private."""
        secret = any(spec.privacy and isinstance(spec.cost, Formula) for spec in specs)
        return lasting(self._noise, _EDIT_SECONDS if secret else 0.0)

    def _spec(self, name: str) -> AgentSpec:
        return next(batch.specs[name] for batch in self.batches.values() if name in batch.specs)

    def _placed(self, specs: Sequence[AgentSpec], params: PoolParams) -> list[AgentSpec]:
        placed = [check_in_pool(spec, params) for spec in specs]
        for stated, spec in zip(specs, placed, strict=True):
            if spec is not stated:
                self._stated[spec.name] = stated
            elif self._stated:
                self._stated.pop(spec.name, None)
        return placed

    def _note_edit(self, specs: Sequence[AgentSpec]) -> None:
        self._changed += sum(spec.count for spec in specs)
        self.profile_is_stale |= bool(specs)


def _by_batch(specs: Sequence[AgentSpec]) -> dict[BatchKey, list[AgentSpec]]:
    groups: dict[BatchKey, list[AgentSpec]] = {}
    for spec in specs:
        key = _privacy_of(spec), bool(spec.uses), spec.switched, bool(spec.increment)
        groups.setdefault(key, []).append(spec)
    return groups


def _privacy_of(spec: AgentSpec) -> object:
    """Agents that agree in this share a mechanism."""
    if (budget := spec.privacy) is None:
        return None
    return budget.scope, budget.mechanism, None if budget.factor is None else isinstance(spec.cost, Weight)
