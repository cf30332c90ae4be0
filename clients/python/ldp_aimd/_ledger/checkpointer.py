"""Loads a member's privacy accounts from its ledger, and saves them as they change."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ldp_aimd._wire.credentials import FilePath
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError, RefusedError
from ldp_aimd_core.rate.agent_batch import AgentBatch
from ldp_aimd_core.rate.member import RateMember

if TYPE_CHECKING:
    from ldp_aimd._ledger.ledger import Ledger
    from ldp_aimd_core.privacy.account import Record

log = logging.getLogger("ldp_aimd")

_SAVE_SHARES_SECONDS = 60.0
_SHARES_PER_STEP = 256  # saving a large fleet in one step would take longer than its lease


class Checkpointer:
    """Keeps a ledger up to date. A single agent's record has no name, so renaming it resets nothing."""

    def __init__(self, single_agent: bool, now: float) -> None:
        self._single_agent = single_agent
        self._shares_due, self._next_row = now + _SAVE_SHARES_SECONDS, 0
        self._path: FilePath | None = None
        self._ledger: Ledger | None = None
        # Summaries of the agents' costs, by name: as their owner last gave them, and as the member has them.
        self._given: dict[str, bytes] = {}
        self._in_force: dict[str, bytes] = {}

    def expect(self, spec: AgentSpec) -> None:
        """Note the ledger of an agent that is being added, and refuse a second ledger."""
        if not (spec.privacy and (path := spec.privacy.ledger)):
            return
        if self._path and os.path.abspath(path) != self._path:
            raise InputError(f"privacy.ledger: a fleet has one ledger, and this one's is {self._path}")
        if not (self._path or os.path.isabs(path) or os.path.exists(path)):
            raise InputError(
                f"privacy.ledger: there is no {os.path.abspath(path)}. Name a new ledger by its absolute "
                "path, or else a start in another folder would spend the whole budget again"
            )
        self._path = os.path.abspath(path)

    def accept_cost(self, spec: AgentSpec, updated: bool = False) -> None:
        """Note an agent's cost, or refuse it if it is a new one that the agent could never read."""
        if not (spec.privacy and spec.privacy.ledger):
            return
        from ldp_aimd._ledger.digest import matches, summary
        from ldp_aimd_core.surrogate.kinds import is_spent

        summed, record = summary(spec.cost), self._record(spec.name)
        same = record and matches(record.cost_digest, summed)
        if record and (same is False or (updated and not same)) and is_spent(spec, record.account):
            raise RefusedError(
                f"the privacy budget of {quoted(spec.name)} is spent on another weight or cost, so it could "
                "never read this one. Keep the earlier one; or set privacy.renew; or raise epsilon and "
                "privacy.releases together, as the manual's page on privacy explains"
            )
        self._given[spec.name] = summed

    def adopt_costs(self, names: Iterable[str]) -> None:
        """Note that the member now gets these agents' edits."""
        self._in_force.update((name, self._given.pop(name)) for name in names if name in self._given)

    def open(self, specs: Iterable[AgentSpec] = ()) -> None:
        """Open the ledger, and check the agents that were added before against it."""
        if self._path and self._ledger is None:
            from ldp_aimd._ledger.ledger import Ledger  # imported late, because it loads SQLite

            self._ledger = Ledger(self._path)
            for spec in list(specs):
                self.accept_cost(spec)

    def close(self) -> None:
        if self._ledger is not None:
            self._ledger.close()

    def load(self, specs: Iterable[AgentSpec]) -> dict[str, Record]:
        records = {}
        for spec in specs:
            if spec.privacy and spec.privacy.ledger and (record := self._record(spec.name)):
                from ldp_aimd._ledger.digest import matches
                from ldp_aimd_core.surrogate.kinds import is_spent

                same = matches(record.cost_digest, self._in_force.get(spec.name))
                if same is None and is_spent(spec, record.account):
                    log.warning(
                        "%s has spent its privacy budget, and goes on with the cost that it read before. Its "
                        "ledger cannot tell whether that is still its cost. To follow changes, set renew",
                        spec.name,
                    )
                records[spec.name] = replace(record, same_cost=same)
        return records

    def save_step(self, member: RateMember, now: float) -> None:
        """Save every new release, and once a minute the shares, from which a restart continues."""
        if self._ledger is None:
            return
        private = [
            (batch, batch.mechanism) for batch in member.batches.values() if batch.mechanism is not None
        ]
        for batch, mechanism in private:
            if len(rows := mechanism.unsaved()):
                self._save(batch, rows.tolist())
        if now >= self._shares_due:
            first, self._next_row = self._next_row, self._next_row + _SHARES_PER_STEP
            for batch, _ in private:
                self._save(batch, range(len(batch.specs))[first : self._next_row])
            if all(len(batch.specs) <= self._next_row for batch, _ in private):
                self._shares_due, self._next_row = now + _SAVE_SHARES_SECONDS, 0

    def save_all(self, member: RateMember) -> None:
        if self._ledger is not None:
            for batch in member.batches.values():
                if batch.mechanism is not None:
                    self._save(batch, range(len(batch.specs)))

    def _save(self, batch: AgentBatch, rows: Sequence[int]) -> None:
        from ldp_aimd._ledger.digest import digest

        assert self._ledger is not None
        kept = {}
        for name, record in batch.records(rows).items():
            if (budget := batch.specs[name].privacy) and budget.ledger:
                # A cost that waits for a renewal must still count as new after a restart.
                summed = self._in_force.get(name) if record.same_cost or not budget.renew else b"unread"
                kept[self._key(name)] = replace(record, cost_digest=digest(summed))
        if kept:
            self._ledger.save(kept)

    def _record(self, name: str) -> Record | None:
        return None if self._ledger is None else self._ledger.load(self._key(name))

    def _key(self, name: str) -> str:
        return "" if self._single_agent else name
