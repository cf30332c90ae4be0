"""Loads a pools file with the tokens and certificates that it names, and detects changes to them."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ldp_aimd._wire.credentials import read_tokens
from ldp_aimd_core.model.error_text import at
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.limits import FILE_BYTES
from ldp_aimd_core.model.stored import StoredPool
from ldp_aimd_services.config import PoolsFile, read_pools
from ldp_aimd_services.serving.tls import Certificates, read_certificates


@dataclass(frozen=True, slots=True)
class Settings:
    """A pools file, with the secrets that it names."""

    file: PoolsFile
    tokens: dict[str, list[str]] = field(default_factory=dict, repr=False)  # by identity
    certificates: Certificates | None = None
    operator_tokens: Sequence[str] = field(default=(), repr=False)

    @property
    def authenticates(self) -> bool:
        return bool(self.file.identities or (self.file.tls and self.file.tls.client_ca))


class Source:
    """The files behind the settings.

    Changes are detected by content, because Kubernetes updates a ConfigMap by swapping a symlink, which
    modification times do not show. A library for watching files would only say when to compare them.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._secret_files: list[Path] = []
        self._loaded: list[bytes | None] = []
        self._last_polled: list[bytes | None] = []

    def load(self) -> Settings:
        self._loaded = self._contents()
        file = read_pools(self.path)
        tls = (file.tls.cert, file.tls.key, file.tls.client_ca) if file.tls else ()
        self._secret_files = [
            path
            for path in (*tls, file.operator_token_file, *(each.token_file for each in file.identities))
            if path
        ]
        self._loaded[1:] = self._contents()[1:]
        with at(str(self.path)):
            tokens = {each.name: read_tokens(each.token_file) for each in file.identities if each.token_file}
            _check_distinct(file, tokens)
            return Settings(
                file,
                tokens,
                read_certificates(file.tls) if file.tls else None,
                read_tokens(file.operator_token_file) if file.operator_token_file else (),
            )

    def changed(self) -> bool:
        """Return whether the files have changed and were the same at the last poll.

        Waiting for two equal polls skips a half-written file, which may be valid and yet lack a pool.
        """
        before, self._last_polled = self._last_polled, self._contents()
        return before == self._last_polled != self._loaded

    def _contents(self) -> list[bytes | None]:
        return [_content(path) for path in (self.path, *self._secret_files)]


def check_keeps_spending(file: PoolsFile, stored: Mapping[str, StoredPool]) -> None:
    """Refuse a file without a budget that has been spent from. Under a new name it would start from 0."""
    budgets = {(name, each.name) for name, pool in file.pools.items() for each in pool.limits if each.resets}
    for pool, record in stored.items():
        for resource, calendar in record.calendars.items():
            counts = calendar.spent > 0 and time.time() < calendar.ends_at
            if counts and (pool, resource) not in budgets and f"{pool}.{resource}" not in file.retired:
                raise InputError(
                    f"{calendar.spent:g} of {resource} has been spent in the pool {pool} in this period, and "
                    "the pools file has no such budget; put it back under those names, or let that spending "
                    f"go with retired = [{json.dumps(f'{pool}.{resource}')}] at the top of the file"
                )


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes() if path.is_file() and path.stat().st_size <= FILE_BYTES else None
    except OSError:
        return None


def _check_distinct(file: PoolsFile, tokens: dict[str, list[str]]) -> None:
    owners: dict[tuple[str, str | None], str] = {}
    for identity in file.identities:
        for token in tokens.get(identity.name, ()):
            if (owner := owners.setdefault((token, identity.certificate), identity.name)) != identity.name:
                raise InputError(
                    f"identities {owner} and {identity.name} have the same token; give each its own"
                )
