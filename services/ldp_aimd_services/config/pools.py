"""The pools file: what an aggregator or a relay serves, and to whom."""

import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ldp_aimd._wire.credentials import Tls
from ldp_aimd_core.agents.checks import check_capacity, check_known, check_name, check_quantity
from ldp_aimd_core.agents.describe import by_resource
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at, choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.params import Kind, PoolParams, RuleName
from ldp_aimd_core.model.percent import Percent, percent
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_services.config.agent import AgentFile, ServerTls, client_tls, server_tls
from ldp_aimd_services.config.buckets import period, read_limit
from ldp_aimd_services.config.gateway import GATEWAY, read_gateway
from ldp_aimd_services.config.section import (
    Reader,
    Section,
    beside,
    flag,
    name,
    number,
    one_of,
    table,
    text,
    texts,
    whole,
)
from ldp_aimd_services.config.teams import spread_teams, with_teams
from ldp_aimd_services.config.toml import read_toml

SERVING_KEYS = ("upstreams", "gateway", "identities", "tls", "upstream", "operator_token_file", "retired")
_POOL_KEYS = (
    "kind",
    "rule",
    "resources",
    "step_interval",
    "step_deadline",
    "lease",
    "max_members",
    "throttle",
    "reserved",
    "handover",
    "turn",
    "restart_delay",
    "teams",
    "timezone",
)
_RESOURCE_KEYS = (
    "capacity",
    "fallback",
    "per",
    "window",
    "burst",
    "in_flight",
    "resets",
    "alpha",
    "beta",
    "gamma",
)
_IDENTITY_KEYS = (
    "token_file",
    "certificate",
    "pools",
    "names",
    "max_share",
    "max_agents",
    "max_members",
    "may_throttle",
    "may_set_capacity",
    "team",
)
_MISPLACED = {
    **dict.fromkeys(("steps", "table"), "in a scenario, move it above the first [table]"),
    "operator_token_file": "move it above the first [table]",
    "retired": "move it above the first [table]",
    "capacity": "it belongs to a resource: resources.NAME = { capacity = ... }",
}
_OTHER_FILES = {
    **dict.fromkeys(("steps", "agents", "agent_defaults"), "this is a scenario, for demo or simulate"),
    **dict.fromkeys(("name", "cost"), "this looks like an agent's file"),
}
# A quota pool's steps only find its members' weights, and no call waits for one.
_QUOTA_STEP, _LEAST_QUOTA_STEP = 0.02, 0.001
_STEP_DEADLINE = 1.0
_ONLY_IN_A_QUOTA = {"teams", "timezone", "throttle", "in_flight", "resets", "window", "burst"}
_POSITIVE = number(
    lambda value: 0 < value <= limits.LARGEST_FACTOR,
    f"a number above 0 and at most {limits.LARGEST_FACTOR:g}",
)
_BETA = number(lambda value: 0 <= value < 1, "at least 0 and below 1")
_FRACTION = number(lambda value: 0 < value <= 1, "a fraction of the capacity, above 0 and at most 1")
_KIND: Reader[Kind] = one_of("load", "supply", "quota")
_RULE: Reader[RuleName] = one_of("adaptive", "paper")


@dataclass(frozen=True, slots=True)
class Identity:
    """A party that can prove who it is, and what it may do."""

    name: str
    token_file: Path | None
    # A name that the member's certificate must bear.
    certificate: str | None
    pools: tuple[str, ...]
    # Glob patterns for the member names that it may take.
    names: tuple[str, ...]
    max_share: float = 1.0
    max_agents: int = 1
    max_members: int | None = None
    may_throttle: bool = True
    may_set_capacity: bool = False
    team: str | None = None  # in a pool with teams; by default the identity's name
    # In a pool with teams, members make their names up, so `names` binds only if the file gives it.
    names_given: bool = field(default=False, compare=False)
    any_team: bool = False  # it is the gateway, whose members name their teams
    believed: bool = True  # as in `Limits`


@dataclass(frozen=True, slots=True)
class Upstream:
    """How a relay presents itself to the aggregator above it."""

    name: str | None = None
    token_file: Path | None = None
    tls: Tls | None = None


@dataclass(frozen=True, slots=True)
class PoolsFile:
    """The contents of a pools file."""

    pools: dict[str, PoolSpec]
    identities: tuple[Identity, ...] = ()
    tls: ServerTls | None = None
    upstream: Upstream = field(default_factory=Upstream)
    operator_token_file: Path | None = None
    retired: tuple[str, ...] = ()  # budgets, as POOL.RESOURCE, and sites, that may be dropped while in use
    gateway: dict[str, AgentFile] = field(default_factory=dict)  # by team


def read_pools(path: str | os.PathLike[str]) -> PoolsFile:
    path = Path(path)
    with at(str(path)):
        file = Section(read_toml(path), ("pools", "teams", *SERVING_KEYS), hints=_OTHER_FILES)
        pools = pools_of(spread_teams(file), live=True)
        gateway = read_gateway(file, path, pools)
        tls = server_tls(file, "tls", path, "client_ca")
        identities = tuple(
            _identity(title, section, path, pools, tls)
            for title, section in file.named("identities", "identity", _IDENTITY_KEYS).items()
        )
        identities += tuple(_of_gateway(gateway))
        _check_distinct(identities)
        above = file.section("upstream", ("name", "token_file", "tls"))
        upstream = Upstream(
            above.get("name", name("relay")), above.get("token_file", beside(path)), client_tls(above, path)
        )
        operators, retired = file.get("operator_token_file", beside(path)), file.get("retired", texts)
        return PoolsFile(pools, identities, tls, upstream, operators, retired or (), gateway)


def pools_of(file: Section, live: bool = False) -> dict[str, PoolSpec]:
    """The agents of a `live` pool may be real devices, and those of a scenario are not."""
    sections = file.named("pools", "pool", _POOL_KEYS, _MISPLACED)
    if not sections:
        raise InputError("there is no pool; add a [pools.NAME] table with a kind and resources")
    return {title: _pool(title, section, live) for title, section in sections.items()}


def _pool(title: str, pool: Section, live: bool) -> PoolSpec:
    kind = pool.need(
        "kind", _KIND, '"quota" (calls), "supply" (a rate that is wanted) or "load" (a burden to split)'
    )
    rule = pool.get("rule", _RULE) or "adaptive"
    resources = pool.named("resources", "resource", _RESOURCE_KEYS)
    if not resources:
        raise pool.error("there is no resource; add one, as in resources.tokens = { capacity = 1000 }")
    if len(resources) > limits.RESOURCES:
        raise pool.error(f"there are {len(resources):,} resources; the limit is {limits.RESOURCES:,}")
    quota = tuple(map(read_limit, resources, resources.values())) if kind == "quota" else ()
    capacities = tuple(limit.capacity for limit in quota) or tuple(
        each.need("capacity", check_capacity, "1000") for each in resources.values()
    )
    constants: list[float] = []
    for key, read, example in (
        ("alpha", _POSITIVE, "0.01"),
        ("beta", _BETA, "0.7"),
        ("gamma", _POSITIVE, "0.001"),
    ):
        for resource in resources.values():
            if rule == "paper":
                constants.append(resource.need(key, read, example))
            elif key in resource:
                raise resource.error(f'the adaptive rule has no {key}; remove it, or set rule = "paper"')
    per = tuple(resource.get("per", period) or 0.0 for resource in resources.values())
    params = PoolParams(
        kind, rule, tuple(resources), capacities, tuple(constants), per=per if any(per) else ()
    )
    members = pool.get("max_members", whole(1, limits.AGENTS)) or PoolSpec(title, params).max_members
    spec = PoolSpec(title, params, max_members=members, limits=quota, fallback=_fallbacks(resources))
    spec = replace(spec, reserved=_reserves(pool, spec))
    if kind == "quota":
        params = replace(params, budgets=tuple(limit.name for limit in quota if limit.resets))
        return with_teams(_quota(replace(spec, params=params), pool), pool)
    for section in pool, *resources.values():
        for key in section.values.keys() & _ONLY_IN_A_QUOTA:
            raise section.error(f'{key} is for a quota pool; remove it, or set kind = "quota"')
    interval, deadline, lease = _timing(pool, 0.1)
    params = replace(params, lease=lease, handover=pool.get("handover", _interval) or 0.0)
    params = replace(params, handover_unstated=live and kind == "supply" and "handover" not in pool)
    turn = pool.get("turn", _duration) or spec.turn
    spec = replace(spec, restart_delay=pool.get("restart_delay", _interval))
    return replace(spec, params=params, step_interval=interval, step_deadline=deadline, turn=turn)


def _fallbacks(resources: dict[str, Section]) -> dict[str, float]:
    fallbacks = {}
    for title, resource in resources.items():
        if (fallback := resource.get("fallback", check_capacity)) is not None:
            if fallback > resource.values["capacity"]:
                raise resource.error(
                    "the fallback is above the capacity, which is the most that is ever in force"
                )
            fallbacks[title] = fallback
    return fallbacks


def _reserves(pool: Section, spec: PoolSpec) -> dict[str, tuple[float, ...]]:
    """Reads `reserved`. Reserves must fit under the fallback capacity, which is in force during an outage."""
    resources = spec.params.resources
    least = [
        spec.fallback.get(name, most) for name, most in zip(resources, spec.params.capacity, strict=True)
    ]
    reserves = {}
    for member, given in (pool.get("reserved", table) or {}).items():
        with at(pool.name_of("reserved")):
            check_name("member", member)
        with at(place := pool.name_of(f"reserved.{member}")):
            shares = table(given)
        check_known(place, shares, resources)
        shares = by_resource(place, shares)
        for resource, share in shares.items():
            with at(f"{place}.{resource}"):
                check_quantity(share)
        amounts = [shares.get(name, 0.0) for name in resources]
        reserves[member] = tuple(
            amount.of(whole) if isinstance(amount, Percent) else float(amount)
            for amount, whole in zip(amounts, least, strict=True)
        )
    for column, (resource, room) in enumerate(zip(resources, least, strict=True)):
        if (total := math.fsum(each[column] for each in reserves.values())) > room * (1 + 1e-12):
            raise InputError(
                f"{pool.name_of('reserved')}: the reserves of {resource} add up to {total:g}, past its "
                f"{room:g}"
            )
    return reserves


def _quota(spec: PoolSpec, pool: Section) -> PoolSpec:
    for key in "rule", "handover", "turn", "restart_delay":
        if key in pool:
            raise pool.error(f"a quota pool has no {key}; remove it")
    interval, deadline, lease = _timing(pool, _QUOTA_STEP)
    throttle = pool.section("throttle", ("floor", "max_pause"))
    floor, pause = throttle.get("floor", percent), throttle.get("max_pause", _interval)
    if floor is not None and floor < 1:
        raise InputError(
            f'{throttle.name_of("floor")}: must be at least "1%", or the pool would never recover'
        )
    return replace(
        spec,
        params=replace(spec.params, lease=lease, per=tuple(limit.per for limit in spec.limits)),
        step_interval=max(interval, _LEAST_QUOTA_STEP),
        step_deadline=deadline,
        throttle_floor=spec.throttle_floor if floor is None else floor.of(1),
        throttle_pause=spec.throttle_pause if pause is None else pause,
    )


def _timing(pool: Section, usual_interval: float) -> tuple[float, float, float]:
    """A lease must outlast two of the slowest steps, or a punctual agent would lose its grant."""
    interval = pool.get("step_interval", _interval)
    interval = usual_interval if interval is None else interval
    deadline, lease = pool.get("step_deadline", _duration), pool.get("lease", _duration)
    if lease is None:
        deadline = deadline or _STEP_DEADLINE
        return interval, deadline, max(10.0, 2 * (interval + deadline))
    if deadline is None and interval < lease / 2:
        return interval, min(_STEP_DEADLINE, lease / 2 - interval), lease
    if deadline is None or interval + deadline > lease / 2 * (1 + 1e-12):
        given = f" ({deadline:g}s)" if deadline else ""
        raise pool.error(
            f"step_interval ({interval:g}s) and step_deadline{given} must add up to at most half the lease "
            f"({lease:g}s); shorten them or lengthen the lease"
        )
    return interval, deadline, lease


def _interval(value: Any) -> float:
    zero = re.fullmatch(r"0(\.0+)? ?(ms|s)?", value) if isinstance(value, str) else value == 0
    return 0.0 if zero and value is not False else _duration(value)


def _duration(value: Any) -> float:
    length = seconds(value)
    if length > limits.DURATION:
        raise InputError(f"{quoted(value)} is longer than the limit of {limits.DURATION // 86400} days")
    return length


def _identity(
    title: str, section: Section, path: Path, pools: dict[str, PoolSpec], tls: ServerTls | None
) -> Identity:
    identity = Identity(
        title,
        section.get("token_file", beside(path)),
        section.get("certificate", text),
        section.need("pools", texts, f'["{next(iter(pools))}"]'),
        section.get("names", texts) or (title,),
        section.get("max_share", _FRACTION) or 1.0,
        section.get("max_agents", whole(1, limits.AGENTS)) or 1,
        section.get("max_members", whole(1, limits.AGENTS)),
        section.get("may_throttle", flag) is not False,
        bool(section.get("may_set_capacity", flag)),
        section.get("team", name("team")),
        "names" in section,
    )
    if identity.token_file is None and identity.certificate is None:
        raise section.error("nothing proves this identity; add token_file or certificate")
    if identity.certificate is not None and (tls is None or tls.client_ca is None):
        raise section.error(
            "a certificate can't be verified without its authority; add client_ca under [tls]"
        )
    for pool in identity.pools:
        if pool not in pools:
            raise InputError(
                f"{section.name_of('pools')}: there is no pool {quoted(pool)}{choices(pool, pools)}"
            )
        if identity.max_share < 1 and any(not limit.per for limit in pools[pool].limits):
            raise section.error(
                f"max_share is a share of a rate, and the pool {pool} has a resource with none; give the "
                "pool teams, and the team a max"
            )
    teams = [team for pool in identity.pools for team in pools[pool].teams]
    if identity.team and teams and identity.team not in teams:
        hint = choices(identity.team, teams)
        raise InputError(f"{section.name_of('team')}: its pools have no team {quoted(identity.team)}{hint}")
    return identity


def _of_gateway(teams: dict[str, AgentFile]) -> Iterator[Identity]:
    """In a file with no upstreams every team calls the vendors itself, so its word has to be taken."""
    if first := next(iter(teams.values()), None):
        yield Identity(GATEWAY, first.token_file, None, first.pools, (), any_team=True)
    for team, each in teams.items():
        identity = Identity(f"teams.{team}", each.service_token_file, None, each.pools, (), team=team)
        trusted = each.trusted or not each.upstreams
        yield replace(identity, max_agents=limits.AGENTS, may_throttle=trusted, believed=trusted)


def _check_distinct(identities: tuple[Identity, ...]) -> None:
    owners: dict[tuple[Path | None, str | None], str] = {}
    for identity in identities:
        owner = owners.setdefault((identity.token_file, identity.certificate), identity.name)
        if owner != identity.name:
            raise InputError(
                f"identities.{identity.name}: its proof is that of {quoted(owner)}, so the two can't be told "
                "apart; give each its own token_file or certificate"
            )
