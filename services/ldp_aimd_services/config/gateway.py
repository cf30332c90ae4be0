"""The parts of a pools file that a gateway reads: the teams' tokens, the upstreams and [gateway]."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from ldp_aimd._wire.credentials import read_tokens
from ldp_aimd_core.agents.describe import new_spec
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_services.config.agent import ON_EXPIRY, RELEASE_AFTER, AgentFile, client_tls, server_tls
from ldp_aimd_services.config.section import Section, beside, flag
from ldp_aimd_services.config.teams import shared_teams
from ldp_aimd_services.config.upstreams import read_upstreams

GATEWAY = "[gateway]"  # its identity
_KEYS = ("token_file", "tls", "service_tls", "on_expiry", "release_after")


def read_gateway(file: Section, path: Path, pools: Mapping[str, PoolSpec]) -> dict[str, AgentFile]:
    """Return, for each team that has a token, the agent's file that the gateway runs on its behalf."""
    gateway, upstreams = file.section("gateway", _KEYS), read_upstreams(file, path, {})
    quotas = tuple(name for name, pool in pools.items() if pool.limits)
    for name, upstream in upstreams.items():
        for pattern, route in upstream.models.items():
            for pool in set(route).difference(quotas):
                raise InputError(
                    f"upstreams.{name}.models.{quoted(pattern)}: there is no quota pool {quoted(pool)}"
                    f"{choices(pool, quotas)}"
                )
    tls, service_tls = client_tls(gateway, path), server_tls(gateway, "service_tls", path)
    own_token = gateway.get("token_file", beside(path))
    on_expiry = gateway.get("on_expiry", ON_EXPIRY) or "release"
    release_after = gateway.get("release_after", seconds) or RELEASE_AFTER
    return {
        team: AgentFile(
            new_spec(team, privacy=None, weight=1),
            quotas[0] if len(quotas) == 1 else None,
            on_expiry=on_expiry,
            token_file=own_token,
            tls=tls,
            service_token_file=token_file,
            service_tls=service_tls,
            keep_trying=True,  # the aggregator may get a new team a moment later
            pools=quotas,
            team=team,
            named=False,
            upstreams=upstreams,
            release_after=release_after,
            trusted=bool(section.get("trusted", flag)),
        )
        for team, section in shared_teams(file).items()
        if (token_file := section.get("token_file", beside(path)))
    }


def secrets_behind_token(teams: Mapping[str, AgentFile]) -> list[Path]:
    """Return the files from which replicas derive their token, unless [gateway] gives them one.

    They are all the teams' tokens and the vendors' keys, so the aggregator and its replicas can derive it and
    no team can. There are none if one team has all the secrets, and is to be kept from an upstream.
    """
    if (file := next(iter(teams.values()), None)) is None or file.token_file:
        return []
    paths = [teams[team].service_token_file for team in sorted(teams)]
    paths += [file.upstreams[name].api_key_file for name in sorted(file.upstreams)]
    secrets = [path for path in paths if path]
    return secrets if len(secrets) > 1 or not file.upstreams else []


def derived_token(secrets: list[Path]) -> str:
    proof = "\n".join([GATEWAY, *(read_tokens(path)[0] for path in secrets)])
    return hashlib.sha256(proof.encode()).hexdigest()
