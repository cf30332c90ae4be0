"""The teams of a pools file, and the time zone of a quota pool."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ldp_aimd_core.agents.checks import check_known, check_quantity, check_weight
from ldp_aimd_core.agents.describe import by_resource
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.error_text import at, choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_services.config.periods import zone
from ldp_aimd_services.config.section import Section, table, text

_TEAM_KEYS = ("weight", "min", "max")
_HINTS = {
    "floor": 'a floor is written min = { tokens = "20%" }',
    "cap": 'a cap is written max = { tokens = "50%" }',
    "token_file": "it belongs to the team in the file's own [teams], or to an identity",
    "trusted": "it belongs to the team in the file's own [teams]",
}


def shared_teams(file: Section) -> dict[str, Section]:
    """Return the file's own [teams], which all its quota pools have."""
    if isinstance(file.values.get("teams"), list):
        raise InputError("teams: must be a table with a line for each team, as in search = { weight = 3 }")
    return file.named("teams", "team", (*_TEAM_KEYS, "token_file", "trusted"), _HINTS)


def spread_teams(file: Section) -> Section:
    """Return the file as if each quota pool listed the shared teams, with the pool's own settings on top."""
    if not (teams := shared_teams(file)):
        return file
    pools = dict(file.get("pools", table) or {})
    quotas = {
        name: each for name, each in pools.items() if type(each) is dict and each.get("kind") == "quota"
    }
    if not quotas:
        raise InputError('teams: only quota pools have teams; add a [pools.NAME] table with kind = "quota"')
    resources = {name: _table_in(pool, "resources", f"pools.{name}") for name, pool in quotas.items()}
    for team in teams.values():
        team.get("weight", check_weight)
        for key in "min", "max":
            _bounds(team, key, [resource for each in resources.values() for resource in each])
    for name, pool in quotas.items():
        own, merged = _table_in(pool, "teams", f"pools.{name}"), {}
        for title in own.keys() - teams.keys():
            raise InputError(f"pools.{name}.teams: [teams] has no {quoted(title)}{choices(title, teams)}")
        for title, team in teams.items():
            given = _table_in(own, title, place := f"pools.{name}.teams")
            merged[title] = {"weight": team.values.get("weight", 1)} | given
            for key in "min", "max":
                shared = team.values.get(key, {})
                bounds = {resource: shared[resource] for resource in shared if resource in resources[name]}
                merged[title][key] = bounds | _table_in(given, key, f"{place}.{title}")
        pools[name] = pool | {"teams": merged}
    return Section(file.values | {"pools": pools}, [*file.values, "pools"])


def _table_in(values: dict[str, Any], key: str, place: str) -> dict[str, Any]:
    with at(f"{place}.{key}"):
        return table(values.get(key, {}))


def with_teams(spec: PoolSpec, pool: Section) -> PoolSpec:
    """Add a quota pool's teams and its time zone to the spec."""
    if "timezone" in pool and not any(limit.resets for limit in spec.limits):
        raise pool.error('only a limit that resets has a timezone; remove it, or add resets = "month"')
    for member, reserve in spec.reserved.items():
        for limit, amount in zip(spec.limits, reserve, strict=True):
            if amount and not limit.per:
                raise InputError(
                    f"{pool.name_of('reserved')}.{member}.{limit.name}: a reserve is a rate that is used "
                    "while the aggregator is away, and this resource has no rate; remove it"
                )
    return replace(spec, teams=_teams(pool, spec), timezone=pool.get("timezone", _timezone) or spec.timezone)


def _timezone(value: Any) -> str:
    zone(text(value))
    return text(value)


def _teams(pool: Section, spec: PoolSpec) -> dict[str, TeamSpec]:
    if "teams" not in pool:
        return {}
    place = pool.name_of("teams")
    if isinstance(pool.values["teams"], list):
        raise InputError(
            f"{place}: must be a table with a line for each team, as in search = {{ weight = 3 }}"
        )
    sections = pool.named("teams", "team", _TEAM_KEYS, _HINTS)
    if not sections:
        raise InputError(f"{place}: there is no team; add one, as in search = {{ weight = 3 }}")
    if len(sections) > limits.TEAMS:
        raise InputError(f"{place}: there are {len(sections):,} teams; the limit is {limits.TEAMS:,}")
    capacities = dict(zip(spec.params.resources, spec.params.capacity, strict=True))
    teams = {name: _team(section, capacities) for name, section in sections.items()}
    for resource, capacity in capacities.items():
        total = math.fsum(team.floor(resource, capacity) for team in teams.values())
        if total > capacity * (1 + 1e-12):
            raise InputError(
                f"{place}: the floors (min) of {resource} add up to {total:g}, past its {capacity:g}"
            )
    return teams


def _team(section: Section, capacities: dict[str, float]) -> TeamSpec:
    floors, caps = (_bounds(section, key, list(capacities)) for key in ("min", "max"))
    for resource in floors.keys() & caps.keys():
        floor = TeamSpec(min=floors).floor(resource, capacities[resource])
        if floor > (cap := TeamSpec(max=caps).cap(resource, capacities[resource])) * (1 + 1e-12):
            raise InputError(f"{section.name_of('min')}.{resource}: {floor:g} is above the max of {cap:g}")
    return TeamSpec(section.get("weight", check_weight) or 1.0, floors, caps)


def _bounds(section: Section, key: str, resources: Sequence[str]) -> dict[str, float]:
    place, given = section.name_of(key), section.get(key, table) or {}
    check_known(place, given, resources)
    bounds = {}
    for resource, bound in by_resource(place, given).items():
        if not (key == "max" and bound == math.inf):
            with at(f"{place}.{resource}"):
                bounds[resource] = bound if isinstance(bound, Percent) else check_quantity(bound)
    return bounds
