"""The agent file, and the keys that it shares with a scenario's agents."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ldp_aimd._wire.credentials import Tls
from ldp_aimd_core.agents.describe import SETTINGS, new_spec
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.protocol.follower import OnExpiry
from ldp_aimd_services.config.section import Reader, Section, beside, name, one_of, text
from ldp_aimd_services.config.toml import read_toml
from ldp_aimd_services.config.upstreams import Upstream, pool_names, read_upstreams

AGENT_KEYS = (
    *("name", "privacy", *SETTINGS),
    *("pool", "aggregator", "on_expiry", "token_file", "tls", "service_token_file", "service_tls"),
    *("team", "pools", "upstreams", "release_after"),
)
NO_PRIVACY = 'privacy is not stated; add a privacy table with a budget, or say privacy = "none"'

_PRIVACY_KEYS = tuple(each.name for each in dataclasses.fields(Budget))
# In TOML a key belongs to the last [table] above it, which is easy to overlook.
_MISPLACED = dict.fromkeys(AGENT_KEYS, "it belongs to the agent: move it above this table")
RELEASE_AFTER = 600.0  # the vendors' SDKs give up on a call after ten minutes
ON_EXPIRY: Reader[OnExpiry] = one_of("release", "hold", "reserved")


@dataclass(frozen=True, slots=True)
class ServerTls:
    """The paths of a server's PEM files."""

    cert: Path
    key: Path
    client_ca: Path | None = None


@dataclass(frozen=True, slots=True)
class AgentFile:
    """An agent, how it reaches its pools, and what it serves."""

    spec: AgentSpec
    pool: str | None  # the pool of a call that names none
    aggregator: str | None = None
    on_expiry: OnExpiry = "release"
    token_file: Path | None = None
    tls: Tls | None = None
    service_token_file: Path | None = None
    service_tls: ServerTls | None = None
    keep_trying: bool = False
    pools: tuple[str, ...] = ()  # every pool that the file names
    team: str | None = None
    named: bool = True  # a member of a team needs no name, and then each process makes one up
    upstreams: Mapping[str, Upstream] = field(default_factory=dict)
    release_after: float = RELEASE_AFTER
    trusted: bool = True  # whether what its callers report may hold other teams up


def read_agent(path: str | os.PathLike[str]) -> AgentFile:
    path = Path(path)
    with at(str(path)):
        values = read_toml(path)
        if isinstance(values.get("pools"), dict):
            raise InputError('unknown key "pools" (this is a pools file or a scenario)')
        file = Section(values, AGENT_KEYS)
        # These tables go first: a key that slipped into one is misplaced, not missing.
        tls, upstreams = client_tls(file, path), read_upstreams(file, path, _MISPLACED)
        team = file.get("team", name("team"))
        spec = _spec(file, path, team)
        pools = _pools(file, upstreams)
        if spec.privacy and len(pools) > 1:
            raise InputError("privacy: a budget covers one pool; run an agent service for each pool")
        return AgentFile(
            spec,
            pools[0] if "pool" in file or len(pools) == 1 else None,
            file.get("aggregator", text),
            file.get("on_expiry", ON_EXPIRY) or "release",
            file.get("token_file", beside(path)),
            tls,
            file.get("service_token_file", beside(path)),
            server_tls(file, "service_tls", path),
            pools=pools,
            team=team,
            named="name" in file,
            upstreams=upstreams,
            release_after=file.get("release_after", seconds) or RELEASE_AFTER,
        )


def _spec(file: Section, path: Path, team: str | None) -> AgentSpec:
    for key in "cost", "weight", "min":
        if team and key in file:
            raise InputError(f"{key}: a team's share is set in the aggregator's pools file; remove this key")
    privacy = None if team and "privacy" not in file else _privacy(file, path)
    if team and privacy:
        raise InputError("privacy: a member of a team has no weight of its own to hide; remove this table")
    title = team if team and "name" not in file else file.need("name", name("agent"), '"search"')
    settings = {key: file.values[key] for key in SETTINGS if key in file}
    return new_spec(title, privacy=privacy, **(settings | {"weight": 1} if team else settings))


def _pools(file: Section, upstreams: Mapping[str, Upstream]) -> tuple[str, ...]:
    routed = [pool for upstream in upstreams.values() for route in upstream.models.values() for pool in route]
    pools = [*(file.get("pools", pool_names) or ()), *routed]
    if "pool" in file or not pools:
        pools.insert(0, file.need("pool", name("pool"), '"llm"'))
    return tuple(dict.fromkeys(pools))


def server_tls(file: Section, key: str, path: Path, *more: str) -> ServerTls | None:
    if key not in file:
        return None
    tls, read = file.section(key, ("cert", "key", *more)), beside(path)
    return ServerTls(
        tls.need("cert", read, '"tls.crt"'), tls.need("key", read, '"tls.key"'), tls.get("client_ca", read)
    )


def client_tls(parent: Section, path: Path) -> Tls | None:
    if "tls" not in parent:
        return None
    tls = parent.section("tls", ("ca", "cert", "key", "server_name"), _MISPLACED)
    ca, cert, key = (tls.get(key, beside(path)) for key in ("ca", "cert", "key"))
    if (cert is None) != (key is None):
        raise tls.error("give both cert and key, or neither")
    return Tls(ca=ca, cert=cert, key=key, server_name=tls.get("server_name", text))


def privacy_settings(agent: Section) -> dict[str, Any] | None:
    """Returns an agent's privacy table, or None if the agent says privacy = "none"."""
    value = agent.values["privacy"]
    if value == "none":
        return None
    if not isinstance(value, dict):
        raise InputError(
            f'{agent.name_of("privacy")}: must be "none" or a table with a budget, not {quoted(value)}'
        )
    return agent.section("privacy", _PRIVACY_KEYS, _MISPLACED).values


def budget(settings: dict[str, Any], ledger: Path | None = None) -> Budget:
    if "epsilon" not in settings:
        raise InputError('privacy: "epsilon" is missing; add it, as in epsilon = 3')
    return Budget(**{**settings, "ledger": ledger})


def _privacy(file: Section, path: Path) -> Budget | None:
    if "privacy" not in file:
        raise InputError(f"{NO_PRIVACY} above the first [table]")
    settings = privacy_settings(file)
    if settings is None:
        return None
    privacy = budget(settings, file.section("privacy", _PRIVACY_KEYS).get("ledger", beside(path)))
    if privacy.scope == "lifetime" and privacy.ledger is None:
        raise InputError(
            "privacy: a lifetime budget needs a ledger, or each restart would spend it anew; "
            'add ledger = "agent.ledger"'
        )
    return privacy
