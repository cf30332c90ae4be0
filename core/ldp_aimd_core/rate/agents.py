"""The agents behind one stream, kept in batches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import count
from typing import TYPE_CHECKING

from ldp_aimd_core.agents.checks import check_in_pool
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.formula import Formula
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.arrays import BLOCK
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.privacy.noise import Noise, lasting
from ldp_aimd_core.protocol.messages import Profile
from ldp_aimd_core.rate.agent_batch import AgentBatch
from ldp_aimd_core.rate.totals import Totals

if TYPE_CHECKING:
    from ldp_aimd_core.privacy.account import Record

Kind = tuple[object, ...]  # agents of one kind can share a batch
_Key = tuple[Kind, int]
_EDIT_SECONDS = 0.05


class Agents:
    """One member's agents. `member` is a name that differs between any two members of a pool.

    An edit copies the arrays of its batch, so many agents of one kind are split over several batches.
    """

    def __init__(self, noise: Noise, member: str = "") -> None:
        self.batches: dict[_Key, AgentBatch] = {}
        self._filling: dict[Kind, _Key] = {}
        self._totals = Totals((), member)
        self._noise, self._member = noise, member
        self._relative: dict[str, AgentSpec] = {}  # those with percentages, as their owners gave them
        self._changed = 0  # how many have joined, left or been reconfigured since the last profile
        self.profile_is_stale = False
        # The sums of their minimums: as the last profile gave them, and as the pool's state includes them.
        self._reported_minimum: Mapping[str, float] = {}
        self.minimum_in_state: Mapping[str, float] = {}

    def add(self, specs: Sequence[AgentSpec], params: PoolParams, records: Mapping[str, Record]) -> None:
        """A private agent goes on from its entry in `records`, if it has one."""
        with self._editing(specs):
            for kind, group in _by_kind(self._placed(specs, params)).items():
                for key, part in self._split(kind, group):
                    batch = AgentBatch(part, params, self._noise, records, self._member)
                    if self.batches.setdefault(key, batch) is not batch:
                        self.batches[key].extend(batch)
                self._totals.add(group)
        self._note_edit(specs)

    def update(self, specs: Sequence[AgentSpec], params: PoolParams) -> None:
        with self._editing(specs):
            self._replace(self._placed(specs, params))
        self._note_edit(specs)

    def remove(self, specs: Sequence[AgentSpec]) -> None:
        for key, batch, group in self._by_batch(specs):
            placed = [batch.specs[spec.name] for spec in group]
            self._totals.remove(placed)
            if len(placed) == len(batch.specs):
                del self.batches[key]
            else:
                batch.remove(placed)
        for spec in specs:
            self._relative.pop(spec.name, None)
        self._note_edit(specs)

    def resize(self, params: PoolParams) -> None:
        """The capacity has changed, and with it every bound that is a percentage of it."""
        if self._relative:
            self._replace([spec.in_pool(params) for spec in self._relative.values()])
            self.profile_is_stale = True

    def specs(self) -> list[AgentSpec]:
        """Return the specs in force, in which every bound is an amount."""
        return [spec for batch in self.batches.values() for spec in batch.specs.values()]

    def profile(self) -> Profile:
        """Return the profile, which the caller must send."""
        changed, self._changed, self.profile_is_stale = self._changed, 0, False
        summed = self._totals.profile(changed)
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

    def _placed(self, specs: Sequence[AgentSpec], params: PoolParams) -> list[AgentSpec]:
        placed = [check_in_pool(spec, params) for spec in specs]
        for spec in specs:
            if spec.relative:
                self._relative[spec.name] = spec
            elif self._relative:
                self._relative.pop(spec.name, None)
        return placed

    def _split(self, kind: Kind, specs: list[AgentSpec]) -> Iterator[tuple[_Key, list[AgentSpec]]]:
        """Share new agents out among batches. Each must be added to its batch before the next is asked for.

        A batch takes longer to move while it has newcomers, so one is filled at a time, and the next is at
        least half empty. Private agents stay together, since a batch limits how many draw noise in a step.
        """
        most, end = math.inf if specs[0].privacy else BLOCK, 0
        while (start := end) < len(specs):
            if self._rows(key := self._filling.get(kind, (kind, 0))) >= most:
                keys = ((kind, number) for number in count())
                key = self._filling[kind] = next(key for key in keys if self._rows(key) <= most / 2)
            rows = self._rows(key)
            while end < len(specs) and rows < most:
                end, rows = end + 1, rows + specs[end].count
            yield key, specs[start:end]

    def _rows(self, key: _Key) -> int:
        return len(self.batches[key].grant) if key in self.batches else 0

    def _by_batch(self, specs: Sequence[AgentSpec]) -> Iterator[tuple[_Key, AgentBatch, list[AgentSpec]]]:
        for key, batch in list(self.batches.items()):
            if group := [spec for spec in specs if spec.name in batch.specs]:
                yield key, batch, group

    def _replace(self, placed: Sequence[AgentSpec]) -> None:
        for _, batch, group in self._by_batch(placed):
            self._totals.remove(batch.specs[spec.name] for spec in group)
            self._totals.add(group)
            batch.update(group)

    def _note_edit(self, specs: Sequence[AgentSpec]) -> None:
        self._changed += sum(spec.count for spec in specs)
        self.profile_is_stale |= bool(specs)


def _by_kind(specs: Sequence[AgentSpec]) -> dict[Kind, list[AgentSpec]]:
    groups: dict[Kind, list[AgentSpec]] = {}
    for spec in specs:
        key = _privacy_of(spec), bool(spec.uses), spec.switched, bool(spec.increment)
        groups.setdefault(key, []).append(spec)
    return groups


def _privacy_of(spec: AgentSpec) -> object:
    """Agents that agree in this share a mechanism."""
    if (budget := spec.privacy) is None:
        return None
    return budget.scope, budget.mechanism, None if budget.factor is None else isinstance(spec.cost, Weight)
