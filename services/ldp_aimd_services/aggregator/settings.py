"""Loads a pools file with the tokens and certificates that it names."""

import json
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.stored import StoredPool
from ldp_aimd_services.config import PoolsFile, read_pools
from ldp_aimd_services.config.gateway import GATEWAY, derived_token, secrets_behind_token
from ldp_aimd_services.serving.bearer import check_distinct
from ldp_aimd_services.serving.reloads import Files
from ldp_aimd_services.serving.tls import Certificates, read_certificates

_LAG_SECONDS = 600.0  # Kubernetes may take two minutes to bring a new Secret to a pod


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


class Source(Files):
    """The files behind the settings."""

    def __init__(self, path: Path, own_gateway: str | None = None) -> None:
        """`own_gateway` is the token of a gateway in this process."""
        super().__init__(path)
        self._own_gateway = [own_gateway] if own_gateway else []
        self._derived: dict[str, float] = {}  # the replicas' tokens, each with its end

    def load(self) -> Settings:
        self.note_reading()
        file = read_pools(self.path)
        tls = (file.tls.cert, file.tls.key, file.tls.client_ca) if file.tls else ()
        paths = {each.name: each.token_file for each in file.identities if each.token_file}
        behind = secrets_behind_token(file.gateway)
        self.note_secrets([*tls, file.operator_token_file, *paths.values(), *behind])
        with at(str(self.path)):
            tokens = {name: self.read_tokens(path) for name, path in paths.items()}
            if file.gateway:
                tokens[GATEWAY] = [*tokens.get(GATEWAY, ()), *self._own_gateway, *self._of_replicas(behind)]
            proofs = (
                (each.name, (token, each.certificate))
                for each in file.identities
                for token in tokens.get(each.name, ())
            )
            check_distinct("identities", proofs)
            return Settings(
                file,
                tokens,
                read_certificates(file.tls) if file.tls else None,
                self.read_tokens(file.operator_token_file) if file.operator_token_file else (),
            )

    def _of_replicas(self, secrets: list[Path]) -> list[str]:
        """A replica may get new secrets later than the aggregator, so its last token is good for a while."""
        now, earlier = time.time(), self._derived.items()
        self._derived = {token: min(end, now + _LAG_SECONDS) for token, end in earlier if end > now}
        if secrets:
            with at("without token_file under [gateway], the aggregator needs the vendors' keys too"):
                self._derived[derived_token(secrets)] = math.inf
        return self.until_they_end(self._derived)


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


def check_keeps_devices(file: PoolsFile, stored: Mapping[str, StoredPool]) -> None:
    """Refuse a file under which a site would forget its devices, unless it says so with a handover of 0."""
    for name, record in stored.items():
        pool = file.pools.get(name)
        if record.draws and name not in file.retired and (pool is None or pool.params.handover_unstated):
            raise InputError(
                f"the devices of {quoted(min(record.draws))} may still be drawing in the pool {name}, and "
                "the pools file has no such supply with a handover; put it back, or stop counting them with "
                f"retired = [{json.dumps(name)}] at the top of the file"
            )


def check_no_budget_is_divided(file: PoolsFile) -> None:
    """Refuse a team's part of a budget, for a file under which any program may name any team."""
    for name, pool in file.pools.items():
        budgets = {limit.name for limit in pool.limits if limit.resets}
        for title, team in pool.teams.items():
            if divided := budgets & {*team.min, *team.max}:
                raise InputError(
                    f"pools.{name}.teams.{title} has its own part of the budget {min(divided)}, but any "
                    "program could spend that by naming the team: give each team a token, as in "
                    f'{title}.token_file = "{title}.token" under [teams], or pass --insecure'
                )
