"""The agents that a session's owner wants it to have, and the edits that its member has yet to get."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ldp_aimd._ledger.checkpointer import Checkpointer
from ldp_aimd_core.agents.checks import check_in_pool
from ldp_aimd_core.agents.devices import check_change_in_pool, check_handover_is_stated
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.weight import Weight
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError, RefusedError
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.rate.member import RateMember
from ldp_aimd_core.rate.totals import Totals


class PoolView(NamedTuple):
    """What an edit is checked against."""

    params: PoolParams
    own_minimum: Mapping[str, float]  # the part of `params.minimum` that is this member's
    has_teams: bool = False


class Roster:
    """Any thread notes an edit here without waiting for a step. The session applies it before its next move.

    The methods that take a `view` check the edit against the pool if it is known.
    """

    def __init__(self, checkpointer: Checkpointer, in_team: bool) -> None:
        self._in_team = in_team
        self.specs: dict[str, AgentSpec] = {}
        self.edited: dict[str, None] = {}  # names, in order
        self.removed: set[str] = set()
        self.lock = threading.Lock()
        self._checkpointer = checkpointer
        self._minimums: tuple[PoolParams, Totals] | None = None  # in that pool, once a min has been checked

    def spec(self, name: str) -> AgentSpec:
        if (spec := self.specs.get(name)) is None:
            raise InputError(f"there is no agent named {quoted(name)}")
        return spec

    def add(self, spec: AgentSpec, view: PoolView | None, open_ledger: bool) -> None:
        with self.lock:
            if spec.name in self.specs:
                raise InputError(f"there is already an agent named {quoted(spec.name)}")
            self._check_share(view, spec)
            if view is not None:
                check_handover_is_stated(spec, view.params)
                self._check_minimums(view, None, spec)
            self._checkpointer.expect(spec)
            if open_ledger:
                self._checkpointer.open(self.specs.values())
            self._checkpointer.accept_cost(spec)
            self._note(None, spec)

    def update(self, name: str, change: Callable[[AgentSpec], AgentSpec], view: PoolView | None) -> None:
        with self.lock:
            old = self.spec(name)
            if (new := change(old)) != old:
                self._check_share(view, new)
                if view is not None:
                    check_change_in_pool(old, new, view.params)
                    self._check_minimums(view, old, new)
                if new.cost != old.cost:
                    self._checkpointer.accept_cost(new, updated=True)
                self._note(old, new)

    def remove(self, name: str) -> None:
        with self.lock:
            self._note(self.spec(name), None)
            self.removed.add(name)

    def apply(self, member: RateMember) -> dict[str, AgentSpec | None]:
        """Bring the member up to date.

        Returns the agents that joined or changed, and None for those that left.
        """
        with self.lock:
            wanted = {name: self.specs.get(name) for name in self.edited}
            self._checkpointer.adopt_costs(wanted)
            removed, self.removed, self.edited = self.removed, set(), {}
        present = {
            name: batch.specs[name]
            for batch in member.batches.values()
            for name in wanted
            if name in batch.specs
        }
        if leaving := [spec for name, spec in present.items() if name in removed]:
            member.remove(leaving)
        staying = present.keys() - removed
        if joining := [spec for name, spec in wanted.items() if spec and name not in staying]:
            for spec in joining:
                check_handover_is_stated(spec, member.params)
            member.add(joining, self._checkpointer.load(joining))
        if updated := [spec for name, spec in wanted.items() if spec and name in staying]:
            member.update(updated)
        return wanted

    def _note(self, old: AgentSpec | None, new: AgentSpec | None) -> None:
        if self._minimums:
            params, totals = self._minimums
            totals.remove([old.in_pool(params)] if old and old.min else [])
            totals.add([new.in_pool(params)] if new and new.min else [])
        if new:
            self.specs[new.name], self.edited[new.name] = new, None
        elif old:
            del self.specs[old.name]
            self.edited[old.name] = None

    def _check_share(self, view: PoolView | None, spec: AgentSpec) -> None:
        if self._in_team or (view and view.has_teams):
            check_no_share_of_its_own(spec)

    def _check_minimums(self, view: PoolView, old: AgentSpec | None, new: AgentSpec) -> None:
        """Refuse a min that does not fit, as the aggregator would, going by the last sum that it sent."""
        params = view.params
        if self._minimums and _sizes(self._minimums[0]) != _sizes(params):
            self._minimums = None
        placed = check_in_pool(new, params)
        least = Totals([placed]).minimum if placed.min else {}
        # A device that is pinned draws its min whether or not that fits, so it must be counted.
        if not least or (new.pinned and (params.is_site or (old and params.kind == "supply"))):
            return
        if not self._minimums:
            self._minimums = params, Totals(spec.in_pool(params) for spec in self.specs.values() if spec.min)
        before, own = Totals([old.in_pool(params)]).minimum if old else {}, self._minimums[1].minimum
        for column, (name, capacity) in enumerate(zip(params.resources, params.capacity, strict=True)):
            others = params.minimum[column] - view.own_minimum.get(name, 0.0) if params.minimum else 0.0
            rise = least.get(name, 0.0) - before.get(name, 0.0)
            if rise > 0 and max(others, 0.0) + own.get(name, 0.0) + rise > capacity * (1 + 1e-9):
                raise RefusedError(
                    f"a min of {least[name]:g} for {name} takes the pool's minimums past its capacity of "
                    f'{capacity:g}; lower it, or wait for a turn with below_min="off"'
                )


def _sizes(params: PoolParams) -> object:
    return params.resources, params.capacity


def check_no_share_of_its_own(spec: AgentSpec) -> None:
    """Refuse settings that a pool with teams would ignore."""
    if spec.privacy or any(spec.min.values()) or spec.cost != Weight(1.0, spec.cost.resources):
        raise RefusedError(
            f"{spec.name}: a team's share is set in the aggregator's pools file; give the agent its `team`, "
            "and no weight, cost, min or privacy budget"
        )
