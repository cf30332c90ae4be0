"""Loads a member's privacy accounts from its ledger, and saves them as they change."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from ldp_aimd._wire.credentials import FilePath
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.rate.agent_batch import AgentBatch
from ldp_aimd_core.rate.member import RateMember

if TYPE_CHECKING:
    from ldp_aimd._ledger.ledger import Ledger
    from ldp_aimd_core.privacy.account import Record

_SAVE_SHARES_SECONDS = 60.0
_SHARES_PER_STEP = 256  # saving a large fleet in one step would take longer than its lease


class Checkpointer:
    """Keeps a ledger up to date. A single agent's record has no name, so renaming it resets nothing."""

    def __init__(self, single_agent: bool, now: float) -> None:
        self._single_agent = single_agent
        self._shares_due, self._next_row = now + _SAVE_SHARES_SECONDS, 0
        self._path: FilePath | None = None
        self._ledger: Ledger | None = None

    def expect(self, spec: AgentSpec) -> None:
        """Note the ledger of an agent that is being added, and refuse a second ledger."""
        path = spec.privacy and spec.privacy.ledger
        if path and self._path and os.path.abspath(path) != self._path:
            raise InputError(f"privacy.ledger: a fleet has one ledger, and this one's is {self._path}")
        self._path = os.path.abspath(path) if path else self._path

    def open(self) -> None:
        if self._path and self._ledger is None:
            from ldp_aimd._ledger.ledger import Ledger  # imported late, because it loads SQLite

            self._ledger = Ledger(self._path)
            if self._single_agent:
                self._ledger.load("")  # raises now, and not at the first step, if the ledger is a fleet's

    def close(self) -> None:
        if self._ledger is not None:
            self._ledger.close()

    def load(self, specs: Iterable[AgentSpec]) -> dict[str, Record]:
        records = {}
        for spec in specs:
            if spec.privacy and spec.privacy.ledger:
                assert self._ledger is not None
                if record := self._ledger.load("" if self._single_agent else spec.name):
                    records[spec.name] = record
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
        assert self._ledger is not None
        records, specs = batch.records(rows), batch.specs
        kept = {name: record for name, record in records.items() if (p := specs[name].privacy) and p.ledger}
        if kept:
            self._ledger.save({"" if self._single_agent else name: record for name, record in kept.items()})
