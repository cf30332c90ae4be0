"""Scenarios: one pool, its agents, and what happens to them, from a TOML file or a table."""

import functools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from typing import Any

from ldp_aimd_core.agents.checks import (
    check_capacity,
    check_headroom,
    check_known,
    check_quantity,
)
from ldp_aimd_core.agents.describe import SETTINGS, by_resource, new_spec, worth
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.costs.batch import Cost
from ldp_aimd_core.costs.formula import parse
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.privacy.budget import SECRETS, Budget
from ldp_aimd_core.simulation.scenario import Scenario
from ldp_aimd_services.config import pools
from ldp_aimd_services.config.agent import (
    AGENT_KEYS,
    NO_PRIVACY,
    budget,
    privacy_settings,
)
from ldp_aimd_services.config.calls import CallsReader
from ldp_aimd_services.config.periods import ReplayClock, zone
from ldp_aimd_services.config.scenario_teams import team_changes, team_of
from ldp_aimd_services.config.section import Section, beside, name, one_of, table, text, whole
from ldp_aimd_services.config.table import read_table
from ldp_aimd_services.config.teams import spread_teams
from ldp_aimd_services.config.timeline import Edit, Stay, build_scenario
from ldp_aimd_services.config.toml import read_toml

_KEYS = ("pools", "teams", "agents", "agent_defaults", "changes", "steps", "table", "columns", "start")
_AGENT_KEYS = (*dict.fromkeys((*AGENT_KEYS, "team")), "count", "join", "leave", "calls")
_CHANGE_KEYS = (
    *("step", "after", "capacity", "for", "agent", "team"),
    *("cost", "weight", "min", "max", "uses", "priority"),
)
_MISPLACED = dict.fromkeys(("steps", "table", "start"), "move it above the first [table]")
_NOT_AT_TOP = dict.fromkeys(AGENT_KEYS, "in a scenario it belongs under [[agents]] or [agent_defaults]")
_MERGED = ("min", "max", "increment")  # with the defaults, resource by resource
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")


def read_scenario(
    path: str | os.PathLike[str], capacity: float | None = None, columns: Mapping[str, str] | None = None
) -> Scenario:
    """Reads a TOML scenario, or a table of generators together with its `capacity` and `columns`."""
    path = Path(path)
    suffix = path.suffix.lower()
    with at(str(path)):
        if suffix in TABLE_SUFFIXES or (suffix != ".toml" and capacity is not None):
            return _from_table(path, capacity, columns or {})
        values = read_toml(path)
        if capacity is not None:
            raise InputError("--capacity is for tables; this file states its own, so change it there")
        if columns:
            raise InputError('--column is for tables; in a scenario, write columns = { max = "TITLE" }')
        return from_values(values, path)


def _from_table(path: Path, capacity: float | None, columns: Mapping[str, str]) -> Scenario:
    stays, notes = _Agents(Section({}, ()), ("load",)).of_table(path, "", columns)
    if capacity is None:
        raise InputError("a table does not say how much load there is to split; add --capacity")
    with at("--capacity"):
        params = PoolParams("load", "adaptive", ("load",), (check_capacity(capacity),))
    try:
        title = name("pool")(path.stem)
    except InputError:
        title = "table"
    return replace(build_scenario(PoolSpec(title, params), stays, (), None), notes=tuple(notes))


def from_values(given: dict[str, Any], path: Path) -> Scenario:
    """Reads the keys of a scenario. Other files are looked for beside `path`."""
    # A scenario may be a pools file with agents added, so the keys that are about serving it are ignored.
    file = spread_teams(Section(given, (*_KEYS, *pools.SERVING_KEYS), hints=_NOT_AT_TOP))
    pool, *more = pools.pools_of(file).values()
    if more:
        raise InputError(f"pools: a scenario has one pool, and here are {1 + len(more)}; split the file")
    resources = pool.params.resources
    defaults = file.section("agent_defaults", [key for key in _AGENT_KEYS if key != "name"], _MISPLACED)
    defaults.get("pool", one_of(pool.name))
    # The operator sets a team's weight, so its agents need no weight and have nothing to hide.
    usual = {"weight": 1, "privacy": "none"} if pool.teams and "cost" not in defaults else {}
    agents = _Agents(Section(usual | defaults.values, _AGENT_KEYS, defaults.place), resources)
    entries, start = _entries(file, "agents"), file.get("start", lambda value: _moment(value, pool.timezone))
    read_calls = CallsReader(path, pool, start, (str(values.get("name")) for values in entries))
    stays, teams = list[Stay](), dict[str, str]()
    notes: list[str] = []
    if source := file.get("table", beside(path)):
        if len(resources) > 1:
            raise InputError(f"table: its costs are for one resource, and the pool has {len(resources)}")
        place = f"table {quoted(file.values['table'])}"
        with at(place):
            named = {key: str(title) for key, title in (file.get("columns", table) or {}).items()}
            stays, notes = agents.of_table(source, f"{place}, ", named)
    for number, values in enumerate(entries or [{"name": team, "team": team} for team in pool.teams], 1):
        title = values.get("name")
        place = f"agent {quoted(title)}" if isinstance(title, str) and title else f"agent {number}"
        with at(place):
            own = Section(values, _AGENT_KEYS, hints=_MISPLACED)
            own.get("pool", one_of(pool.name))
            team = team_of(own, defaults, pool)
            stays.append(agents.of_entry(own, place))
            spec = stays[-1].spec
            read_calls.add(own if "calls" in own else defaults, spec, team, implied=not entries)
            teams.update(dict.fromkeys(spec.names if team else (), team))
    changes = [_change(values, f"change {n}", pool) for n, values in enumerate(_entries(file, "changes"), 1)]
    edits = [_edit(*change, pool.params) for change in changes if "team" not in change[2]]
    scenario = build_scenario(pool, stays, edits, file.get("steps", whole(1, limits.STEPS)))
    reloads = team_changes(file, pool, (change for change in changes if "team" in change[2]))
    return replace(
        scenario,
        changes=tuple(sorted((*scenario.changes, *reloads), key=lambda change: change.step)),
        calls=read_calls.calls(),
        logs=tuple(read_calls.logs()),
        notes=tuple(notes),
        teams=teams,
        clock=scenario.clock if read_calls.start is None else ReplayClock(read_calls.start),
    )


def _moment(value: object, timezone: str) -> float:
    """Reads `start`. Without an offset it is in the pool's time zone."""
    try:
        moment = datetime.fromisoformat(value.isoformat() if isinstance(value, date) else text(value))
        if 1971 <= moment.year < 3000:
            return moment.replace(tzinfo=moment.tzinfo or zone(timezone)).timestamp()
    except ValueError:
        pass
    raise InputError(f"must be a date like 2026-03-01 or 2026-03-01T09:00:00Z, not {quoted(value)}")


def _entries(file: Section, key: str) -> list[dict[str, Any]]:
    entries = file.values.get(key, [])
    if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
        raise InputError(f"{key}: write each as a table under [[{key}]], with double brackets")
    return entries


def _change(values: dict[str, Any], place: str, pool: PoolSpec) -> tuple[int, str, Section]:
    """Returns the step of one of [[changes]], its place in the file, and its keys."""
    with at(place):
        change = Section(values, _CHANGE_KEYS, hints=_MISPLACED)
        if (after := change.get("after", seconds)) is None:
            return change.need("step", whole(1, limits.STEPS), '1000, or after = "2h"'), place, change
        if "step" in change:
            raise InputError("give step or after, and not both")
        if not after <= limits.STEPS * pool.step_interval:
            raise InputError(f"after: that is over {limits.STEPS:,} steps of {pool.step_interval:g}s")
        return math.ceil(after / pool.step_interval * (1 - 1e-9)), place, change


def _edit(step: int, place: str, change: Section, params: PoolParams) -> Edit:
    resources, read = params.resources, check_capacity if params.kind == "load" else check_headroom
    with at(place):
        given = change.values.keys() - {"step", "after"}
        if given - {"for"} == {"capacity"} and (new := change.get("capacity", table)):
            check_known("capacity", new, resources)
            section = change.section("capacity", resources)
            capacity = {key: section.need(key, read, "1000") for key in new}
            return Edit(place, step, capacity, valid_for=change.get("for", seconds))
        if "agent" in given and len(given) > 1 and given.isdisjoint(("capacity", "for")):
            settings = {key: change.values[key] for key in given - {"agent"}}
            return Edit(place, step, agent=change.get("agent", name("agent")), settings=settings)
        raise InputError(
            f'give either capacity = {{ {resources[0]} = ... }}, or agent = "name" with cost, weight, '
            "min, max, uses or priority"
        )


class _Agents:
    """Builds agents on top of [agent_defaults]. Identical agents share one formula and one budget."""

    def __init__(self, defaults: Section, resources: Sequence[str]) -> None:
        self._resources = resources
        self._defaults = {key: defaults.values[key] for key in SETTINGS if key in defaults}
        self._count, self._join, self._leave = _schedule(defaults, 1, 0, None)
        self._bounds = {key: by_resource(defaults.name_of(key), defaults.values.get(key)) for key in _MERGED}
        for key, values in self._bounds.items():
            check_known(defaults.name_of(key), values, resources)
            for resource, value in values.items():
                with at(defaults.name_of(f"{key}.{resource}")):
                    if (key, value) != ("max", math.inf):
                        check_quantity(value)
        self._states_privacy = "privacy" in defaults
        self._privacy = privacy_settings(defaults) if self._states_privacy else None
        for key, value in (self._privacy or {}).items():
            if key in ("sensitivity", "range") and isinstance(value, dict):
                check_known(defaults.name_of(f"privacy.{key}"), value, resources)
        self._parse = functools.cache(parse)
        self._budgets: dict[tuple[str, tuple[str, ...]], Budget] = {}

    def of_entry(self, own: Section, place: str) -> Stay:
        title = own.need("name", name("agent"), '"a1"')
        settings = {key: own.values[key] for key in SETTINGS if key in own}
        cost = self._worth(settings)
        check_known("cost", cost.resources, self._resources)
        if "privacy" in own:
            stated = privacy_settings(own)
            privacy = None if stated is None else self._budget(stated, cost)
        elif self._states_privacy:
            privacy = self._default_budget(cost)
        else:
            raise InputError(f"{NO_PRIVACY}, here or under [agent_defaults]")
        count, join, leave = _schedule(own, self._count, self._join, self._leave)
        spec = self._spec(title, cost, settings, privacy, count)
        return Stay(place, spec, join, leave)

    def of_table(self, path: Path, prefix: str, columns: Mapping[str, str]) -> tuple[list[Stay], list[str]]:
        [resource] = self._resources
        stays = []
        rows, notes = read_table(path, resource, columns)
        privacy = self._default_budget(rows[0].cost)
        for row in rows:
            low, high = ({} if bound is None else {resource: bound} for bound in (row.min, row.max))
            with at(f"line {row.line}"):
                spec = self._spec(
                    row.name, row.cost, {"min": low, "max": high, "uses": {}}, privacy, self._count
                )
                if row.origin:
                    if self._join or self._leave or (row.max is None and spec.max):
                        raise InputError(
                            "a unit with a negative min needs a max of its own, and can't join or leave"
                        )
                    spec = replace(spec, origin=row.origin)
            stays.append(Stay(f"{prefix}line {row.line}", spec, self._join, self._leave))
        return stays, notes

    def _worth(self, own: dict[str, Any]) -> Cost:
        given = own if own.keys() & {"cost", "weight"} else self._defaults | own
        uses = by_resource("uses", own.get("uses") or self._defaults.get("uses"))
        if isinstance(cost := given.get("cost"), str):
            with at("cost"):
                cost = self._parse(cost)
        return worth(cost, given.get("weight"), given.get("resources"), uses, uses or self._resources)

    def _spec(
        self, title: str, cost: Cost, own: dict[str, Any], privacy: Budget | None, count: int
    ) -> AgentSpec:
        """Merges the agent's `own` settings over those of the defaults that can apply to it."""
        settings = self._defaults | own
        settings.update(cost=cost, weight=None, resources=None, shadow=False)
        uses = by_resource("uses", settings.get("uses"))
        for key in _MERGED:
            amounts = by_resource(key, own.get(key))
            # With `uses`, one increment of the agent's own stands for all of its resources.
            if not (key == "increment" and uses and amounts):
                settings[key] = _only(self._bounds[key], tuple(uses or cost.resources)) | amounts
        if "below_min" not in own and not any(settings["min"].values()):
            settings["below_min"] = "refuse"
        if "priority" not in own and settings.get("below_min") != "off":
            settings["priority"] = 0
        check_known("uses", uses, self._resources)
        return new_spec(title, privacy=privacy, count=count, **settings)

    def _default_budget(self, cost: Cost) -> Budget | None:
        return None if self._privacy is None else self._budget({}, cost)

    def _budget(self, own: dict[str, Any], cost: Cost) -> Budget:
        """Merges the agent's privacy keys over the defaults, dropping defaults that conflict with them."""
        key = repr(own), cost.resources
        if key not in self._budgets:
            ruled_out: list[str] = []
            if own.keys() & SECRETS:
                ruled_out += SECRETS
            if own.get("scope") == "event":
                ruled_out += "releases", "renew"
            inherited = {
                setting: _only(value, cost.resources) if isinstance(value, dict) else value
                for setting, value in (self._privacy or {}).items()
                if setting not in ruled_out
            }
            self._budgets[key] = budget(inherited | own)
        return self._budgets[key]


def _only(amounts: Mapping[str, Any], named: Sequence[str]) -> dict[str, Any]:
    return {resource: amounts[resource] for resource in named if resource in amounts}


def _schedule(section: Section, count: int, join: int, leave: int | None) -> tuple[int, int, int | None]:
    """Returns the section's count, join and leave. The arguments are the defaults."""
    own_join = section.get("join", whole(0, limits.STEPS))
    join = join if own_join is None else own_join
    leave = section.get("leave", whole(1, limits.STEPS)) or leave
    if leave is not None and leave <= join:
        raise section.error(f"leave ({leave}) must come after join ({join})")
    return section.get("count", whole(1, limits.AGENTS)) or count, join, leave
