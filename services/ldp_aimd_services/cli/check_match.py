"""Compares an agent's file with pools files, as the aggregator will when the agent joins."""

from collections.abc import Mapping
from pathlib import Path

from ldp_aimd._wire.credentials import read_tokens
from ldp_aimd_core.agents.checks import check_in_pool
from ldp_aimd_core.model.error_text import at, choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.protocol.leases import MemberError
from ldp_aimd_core.quota.pool import team_in
from ldp_aimd_services.agent.served import cost_unquoted
from ldp_aimd_services.aggregator.access import Access, Proof
from ldp_aimd_services.aggregator.settings import Settings
from ldp_aimd_services.aggregator.stream import Ending
from ldp_aimd_services.config import AgentFile
from ldp_aimd_services.serving.bearer import digest


def check_match(agent: AgentFile, aggregators: Mapping[Path, Settings]) -> None:
    """Raise InputError unless, for each of the agent's pools, one of the pools files would admit it."""
    for pool in agent.pools if aggregators else ():
        known = [name for settings in aggregators.values() for name in settings.file.pools]
        errors = [InputError(f"no pools file here has a pool {quoted(pool)}{choices(pool, known)}")]
        for path, settings in aggregators.items():
            try:
                if pool in settings.file.pools:
                    with at(f"the pool {pool} of {path} would refuse it"):
                        _check_join(agent, pool, settings)
                    break
            except InputError as error:
                errors.append(error)
        else:
            raise errors[-1]


def _check_join(agent: AgentFile, pool: str, settings: Settings) -> None:
    spec, file = settings.file.pools[pool], settings.file
    if bool(agent.tls) > bool(file.tls):
        raise InputError("the agent has [tls], and the aggregator has none")
    routes = [route for upstream in agent.upstreams.values() for route in upstream.models.values()]
    if not spec.limits and any(pool in route for route in routes):
        raise InputError(f"calls can pass only a quota pool, and this is a {spec.params.kind} pool")
    with cost_unquoted():
        check_in_pool(agent.spec, spec.params)
    try:
        team = _identitys_team(agent, pool, settings)
        if agent.team or team is not None:
            team_in(spec.teams, team or "", agent.team or "")
    except (Ending, MemberError) as error:
        raise InputError(str(error)) from None


def _identitys_team(agent: AgentFile, pool: str, settings: Settings) -> str | None:
    """Return the team that the agent's token gives it, or None if its credentials can't be compared here."""
    token_file = agent.token_file
    if not settings.authenticates:
        return ""
    if (agent.tls and agent.tls.cert) or (token_file and not (settings.tokens and token_file.is_file())):
        return None
    if not (token_file and settings.tokens):
        raise InputError("it needs a token or a client certificate")
    proof = Proof(digest(read_tokens(token_file)[0]), frozenset())
    return Access(settings).authorize(proof, pool, agent.spec.name).team
