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
from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.simulation.scenario import Change, Scenario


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
) -> Scenario:
    """Within a step agents leave, then join, and then the edits apply in the file's order."""
    _check_size(sum(stay.spec.count for stay in stays), pool)
    by_name = _by_name(stays)
    moments: dict[int, _Moment] = defaultdict(_Moment, {0: _Moment()})
    for stay in stays:
        check_in_pool(stay.spec, pool.params)
        moments[stay.join].joins.append(stay.spec.name)
        if stay.leave is not None:
            moments[stay.leave].leaves.append(stay.spec.name)
    pool, edits = _from_origins(*_expand_overrides(pool, edits), stays)
    for edit in edits:
        moments[edit.step].edits.append(edit)
    rehearsal = _Rehearsal(pool.params, by_name)
    first, *later = (rehearsal.play(step, moments[step]) for step in sorted(moments))
    return Scenario(pool, first.join, tuple(later), steps)


@dataclass(slots=True)
class _Moment:
    """What the file gives for one step."""

    leaves: list[str] = field(default_factory=list)
    joins: list[str] = field(default_factory=list)
    edits: list[Edit] = field(default_factory=list)


class _Minimums:
    """A sum of agents' minimums. Percentages are kept apart, because the capacity may change."""

    def __init__(self) -> None:
        self._amounts: dict[str, float] = defaultdict(float)
        self._percents: dict[str, float] = defaultdict(float)

    def add(self, spec: AgentSpec, sign: int) -> None:
        if not spec.switched:
            for resource, low in spec.tied().min.items():
                sums = self._percents if isinstance(low, Percent) else self._amounts
                sums[resource] += sign * spec.count * low

    @property
    def resources(self) -> list[str]:
        return list(self._amounts | self._percents)

    def of(self, resource: str, capacity: float) -> float:
        return self._amounts[resource] + self._percents[resource] * capacity / 100


class _Rehearsal:
    """Follows the agents and the capacities from step to step, and refuses what a live pool would."""

    def __init__(self, params: PoolParams, stays: Mapping[str, Stay]) -> None:
        self._params, self._stays = params, stays
        self._specs = {name: stay.spec for name, stay in stays.items()}
        self._capacity = dict(zip(params.resources, params.capacity, strict=True))
        self._minimums, self._rise = _Minimums(), _Minimums()  # in all, and what this step adds

    def play(self, step: int, moment: _Moment) -> Change:
        self._rise = _Minimums()
        for name in moment.leaves:
            self._count(self._specs[name], -1)
        for spec in map(self._specs.__getitem__, moment.joins):
            self._count(spec, +1, must_fit=not (spec.pinned and self._params.is_site))
        for edit in moment.edits:
            self._capacity.update(edit.capacity)
            if edit.agent is not None:
                with at(edit.place):
                    self._update(edit.agent, edit)
        self._check_minimums(step)
        # An edit at the step of joining is part of the join.
        updated = {
            edit.agent: None for edit in moment.edits if edit.agent and self._stays[edit.agent].join < step
        }
        join, update, leave = (
            tuple(self._specs[name] for name in names) for names in (moment.joins, updated, moment.leaves)
        )
        resized = any(edit.capacity for edit in moment.edits)
        return Change(step, join, update, leave, tuple(self._capacity.values()) if resized else None)

    def _update(self, name: str, edit: Edit) -> None:
        _check_present(name, edit.step, self._stays)
        old = self._specs[name]
        self._specs[name] = new = changed_spec(old, **edit.settings)
        check_change_in_pool(old, new, self._params)
        check_in_pool(new, self._params)
        self._count(old, -1)
        self._count(new, +1, must_fit=not (new.pinned and self._params.kind == "supply"))

    def _count(self, spec: AgentSpec, sign: int, must_fit: bool = True) -> None:
        """A pinned device draws its min whether or not that fits, so it is never refused."""
        self._minimums.add(spec, sign)
        if must_fit:
            self._rise.add(spec, sign)

    def _check_minimums(self, step: int) -> None:
        """A cut may go below the minimums, as it can in a live pool. Nobody may then add to them."""
        for resource in self._rise.resources:
            capacity = self._capacity[resource]
            least = self._minimums.of(resource, capacity)
            if self._rise.of(resource, capacity) > 0 and least > capacity * (1 + 1e-9):
                raise InputError(
                    f"{f'at step {step} ' if step else ''}the minimums of {resource} add up to "
                    f"{least:.12g}, past its capacity of {capacity:.12g}; "
                    'lower them, raise the capacity, or let agents take turns with below_min = "off"'
                )


def _from_origins(pool: PoolSpec, edits: list[Edit], stays: Sequence[Stay]) -> tuple[PoolSpec, list[Edit]]:
    """Shares are counted from the negative minimums, and so the load must be too."""
    if not (shift := -sum(stay.spec.origin * stay.spec.count for stay in stays)):
        return pool, edits
    return pool.with_capacity((pool.params.capacity[0] + shift,)), [
        replace(edit, capacity={key: each + shift for key, each in edit.capacity.items()}) for edit in edits
    ]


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


def _check_size(agents: int, pool: PoolSpec) -> None:
    resources = len(pool.params.resources)
    if not agents:
        raise InputError('there is no agent; add [[agents]] tables, or table = "agents.csv" at the top')
    if agents > limits.AGENTS:
        raise InputError(f"there are {agents:,} agents; the limit is {limits.AGENTS:,}")
    if agents * resources > limits.CELLS:
        raise InputError(
            f"{agents:,} agents times {resources:,} resources is past the limit of {limits.CELLS:,}"
        )
    if pool.limits and agents > pool.max_members:
        raise InputError(f"in a quota pool each agent is a member, and max_members is {pool.max_members:,}")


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
