"""Turns a scenario's agents and [[changes]] into a timeline, checked so that no run fails halfway."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ldp_aimd_core.agents.checks import check_in_pool
from ldp_aimd_core.agents.describe import changed_spec
from ldp_aimd_core.agents.devices import check_change_in_pool
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model import limits
from ldp_aimd_core.model.error_text import at, quoted, suggestion
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_core.simulation.scenario import Change, Scenario
from ldp_aimd_core.surrogate.private_fleet import in_fleet


@dataclass(frozen=True, slots=True)
class Stay:
    """An agent and its time in the pool. `place` is where the file gives it."""

    place: str
    spec: AgentSpec
    join: int = 0
    leave: int | None = None


@dataclass(frozen=True, slots=True)
class Edit:
    """One of [[changes]]: new capacities, or new settings for `agent`."""

    place: str
    step: int
    capacity: Mapping[str, float] = field(default_factory=dict)
    agent: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    valid_for: float | None = None


def build_scenario(
    pool: PoolSpec,
    stays: Sequence[Stay],
    edits: Sequence[Edit],
    steps: int | None,
    fleets: Mapping[str, Budget],
) -> Scenario:
    """Within a step agents leave, then join, and then the edits apply in the file's order."""
    resources = pool.params.resources
    _check_size(sum(stay.spec.count for stay in stays), len(resources))
    by_name = _by_name(stays)
    if pool.params.quota and sum(stay.spec.count for stay in stays) > pool.max_members:
        raise InputError(f"in a quota pool each agent is a member, and max_members is {pool.max_members:,}")
    for stay in stays:
        check_in_pool(stay.spec, pool.params)
        with at(stay.place):
            _check_fleet(stay.spec, fleets)
    joins, leaves, edited = defaultdict(list), defaultdict(list), defaultdict(list)
    for name, stay in by_name.items():
        joins[stay.join].append(name)
        if stay.leave is not None:
            leaves[stay.leave].append(name)
    pool, edits = _expand_overrides(pool, edits)
    if shift := -sum(stay.spec.origin * stay.spec.count for stay in stays):
        # Shares are counted from the negative minimums, and so is the load.
        pool = pool.with_capacity((pool.params.capacity[0] + shift,))
        edits = [
            replace(edit, capacity={key: each + shift for key, each in edit.capacity.items()})
            for edit in edits
        ]
    for edit in edits:
        edited[edit.step].append(edit)

    specs = {name: stay.spec for name, stay in by_name.items()}
    capacity = dict(zip(resources, pool.params.capacity, strict=True))
    # By resource, and whether it is a percentage.
    minimums: dict[tuple[str, bool], float] = defaultdict(float)
    changes = []
    for step in sorted({0, *joins, *leaves, *edited}):
        rise: dict[tuple[str, bool], float] = defaultdict(float)
        for name in leaves[step]:
            _add_minimums(rise, specs[name], -1)
        for name in joins[step]:
            _add_minimums(rise, specs[name], +1)
        updated: dict[str, None] = {}
        for edit in edited[step]:
            capacity.update(edit.capacity)
            if edit.agent is not None:
                with at(edit.place):
                    _check_present(edit.agent, step, by_name)
                    _add_minimums(rise, specs[edit.agent], -1)
                    old = specs[edit.agent]
                    specs[edit.agent] = changed_spec(old, **edit.settings)
                    check_change_in_pool(old, specs[edit.agent], pool.params)
                    check_in_pool(specs[edit.agent], pool.params)
                    _check_fleet(specs[edit.agent], fleets)
                    # A device that is pinned draws its min whether or not that fits, so it is never refused.
                    draws = specs[edit.agent].pinned and pool.params.kind == "supply"
                    _add_minimums(minimums if draws else rise, specs[edit.agent], +1)
                if by_name[edit.agent].join < step:
                    updated[edit.agent] = None
        for key, more in rise.items():
            minimums[key] += more
        for resource in {resource: None for resource, _ in rise}:
            more, least = (
                sums.get((resource, False), 0.0) + sums.get((resource, True), 0.0) * capacity[resource] / 100
                for sums in (rise, minimums)
            )
            # A cut may go below the minimums, as it can in a live pool. Nobody may then add to them.
            if more > 0 and least > capacity[resource] * (1 + 1e-9):
                raise InputError(
                    f"{f'at step {step} ' if step else ''}the minimums of {resource} add up to "
                    f"{least:.12g}, past its capacity of {capacity[resource]:.12g}; "
                    'lower them, raise the capacity, or let agents take turns with below_min = "off"'
                )
        join, update, leave = (
            tuple(specs[name] for name in names) for names in (joins[step], updated, leaves[step])
        )
        resized = tuple(capacity.values()) if any(edit.capacity for edit in edited[step]) else None
        changes.append(Change(step, join, update, leave, resized))
    return Scenario(pool, changes[0].join, tuple(changes[1:]), steps, fleets=fleets)


def _expand_overrides(pool: PoolSpec, edits: Sequence[Edit]) -> tuple[PoolSpec, list[Edit]]:
    """Rewrites fallbacks, and capacities that expire after `for`, as plain changes of capacity."""
    ceiling = dict(zip(pool.params.resources, pool.params.capacity, strict=True))
    plain, ends = [], dict[str, Edit]()
    for edit in sorted(edits, key=lambda edit: edit.step):
        capacity = dict(edit.capacity)
        for resource, amount in edit.capacity.items():
            if (end := ends.pop(resource, None)) and end.step < edit.step:
                plain.append(end)
            if edit.valid_for is None and resource not in pool.fallback:
                ceiling[resource] = amount
            capacity[resource] = min(amount, ceiling[resource])
            if edit.valid_for is not None:
                steps = math.ceil(edit.valid_for / max(pool.step_interval, 1e-3) * (1 - 1e-9))
                ends[resource] = Edit(
                    edit.place, edit.step + steps, {resource: pool.fallback.get(resource, ceiling[resource])}
                )
        plain.append(replace(edit, capacity=capacity))
    first = tuple(
        pool.fallback.get(name, most)
        for name, most in zip(pool.params.resources, pool.params.capacity, strict=True)
    )
    return replace(pool.with_capacity(first), fallback={}), [*plain, *ends.values()]


def _check_fleet(spec: AgentSpec, fleets: Mapping[str, Budget]) -> None:
    if spec.name in fleets:
        raise InputError(f"the name {quoted(spec.name)} is taken by a fleet; rename one")
    if spec.fleet:
        in_fleet(spec, fleets[spec.fleet])


def _check_size(agents: int, resources: int) -> None:
    if not agents:
        raise InputError('there is no agent; add [[agents]] tables, or table = "agents.csv" at the top')
    if agents > limits.AGENTS:
        raise InputError(f"there are {agents:,} agents; the limit is {limits.AGENTS:,}")
    if agents * resources > limits.CELLS:
        raise InputError(
            f"{agents:,} agents times {resources:,} resources is past the limit of {limits.CELLS:,}"
        )


def _by_name(stays: Sequence[Stay]) -> dict[str, Stay]:
    by_name: dict[str, Stay] = {}
    for stay in stays:
        by_name.setdefault(stay.spec.name, stay)
    for stay in stays:
        other = _group_of(stay.spec.name, by_name) or by_name[stay.spec.name]
        if other is not stay:
            by = "an earlier agent" if other.place == stay.place else other.place
            raise InputError(f"{stay.place}: the name {quoted(stay.spec.name)} is taken by {by}; rename one")
    return by_name


def _group_of(name: str, by_name: Mapping[str, Stay]) -> Stay | None:
    """Returns the entry whose `count` gives one of its agents this name, such as "car" for "car-3"."""
    stem, _, number = name.rpartition("-")
    group = by_name.get(stem)
    numbered = number.isascii() and number.isdigit() and number[0] != "0"
    return group if group and numbered and max(2, int(number)) <= group.spec.count else None


def _check_present(name: str, step: int, by_name: Mapping[str, Stay]) -> None:
    if group := _group_of(name, by_name):
        raise InputError(
            f"{quoted(name)} is one of the {group.spec.count:,} agents of {quoted(group.spec.name)}, "
            "which change together; give it an entry of its own"
        )
    if name not in by_name:
        raise InputError(f"there is no agent {quoted(name)}{suggestion(name, by_name)}")
    stay = by_name[name]
    if stay.spec.origin:
        raise InputError(f"{quoted(name)} has a negative min, and so can't be changed")
    if step < stay.join:
        raise InputError(f"{quoted(name)} is absent at step {step}: it joins at step {stay.join}")
    if stay.leave is not None and step >= stay.leave:
        raise InputError(f"{quoted(name)} is absent at step {step}: it leaves at step {stay.leave}")


def _add_minimums(minimums: dict[tuple[str, bool], float], spec: AgentSpec, sign: int) -> None:
    for resource, low in () if spec.switched or spec.fleet else spec.tied().min.items():
        minimums[resource, isinstance(low, Percent)] += sign * spec.count * low
