"""Reads the `calls` key of a scenario's agents: the logs that a quota pool replays."""

import functools
import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from ldp_aimd_core.agents.checks import check_known
from ldp_aimd_core.agents.spec import AgentSpec
from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import at, choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.pool_spec import PoolSpec
from ldp_aimd_core.simulation.scenario import Calls, busy_call
from ldp_aimd_services.config.call_log import CallLog, Source, read_call_log, read_source
from ldp_aimd_services.config.section import Section, beside, flag, table

_LOG_KEYS = (
    *("time", "time_unit", "day_first", "keep_dates", "by", "duration_unit"),
    *("where", "count", "empty"),
)
_KEYS = ("file", "amounts", "reserve", "duration", "timeout", *_LOG_KEYS)


@dataclass(frozen=True, slots=True)
class _File:
    """A log, and whose its calls are."""

    log: CallLog
    dated: bool  # its calls keep their dates
    rows: dict[str | None, Sequence[int]]  # by the agent or team that made them, or None if that is unknown


@dataclass(frozen=True, slots=True)
class _Share:
    """The calls that one agent replays."""

    file: _File
    rows: Sequence[int]
    uses: list[bool]  # by resource
    timeout: float


class CallsReader:
    """Reads each agent's calls. A log that several agents name is read once."""

    def __init__(self, scenario: Path, pool: PoolSpec, start: float | None, agents: Iterable[str]) -> None:
        """`start` is the date at which the scenario begins, in seconds since 1970, if it gives one."""
        self._beside, self._pool, self._start = beside(scenario), pool, start
        self._spellings: dict[str, list[str]] = defaultdict(list)
        for name in dict.fromkeys((*agents, *pool.teams)):
            self._spellings[_folded(name)].append(name)
        self._resources = pool.params.resources
        self._files: dict[str, _File] = {}
        self._replayed: dict[Path, set[str | None]] = defaultdict(set)
        self._shares: dict[str, _Share] = {}
        self._endless_calls: dict[str, Calls] = {}

    @property
    def start(self) -> float | None:
        """The date at which the scenario begins: its own, or else that of its earliest call."""
        firsts = (float(file.log.times[0]) for file in self._files.values() if file.dated)
        return min(firsts, default=None) if self._start is None else self._start

    def add(self, agent: Section, spec: AgentSpec, team: str, implied: bool) -> None:
        """Reads one entry's calls. Agents with a `count` are dealt them in turn.

        An agent is `implied` if it stands for a team, in a scenario that lists no agents.
        """
        if "calls" in agent and not self._pool.limits:
            raise InputError('calls: only a quota pool replays calls; set kind = "quota"')
        given = agent.values.get("calls", {})
        keys = Section(given if isinstance(given, dict) else {"file": given}, _KEYS, "calls")
        held = [limit.name for limit in self._pool.limits if limit.in_flight and spec.counts(limit)]
        if "duration" not in keys and held:
            raise InputError(
                f"calls: {held[0]} is in_flight, so say how long a call lasts, as in "
                'calls = { duration = "5s" }, or name a log\'s column, as in duration = "latency_ms"'
            )
        if "calls" not in agent:
            return
        uses = [spec.counts(limit) for limit in self._pool.limits]
        timeout = keys.get("timeout", seconds) or math.inf
        if "file" not in keys and keys.values and keys.values.keys().isdisjoint(_LOG_KEYS):
            self._endless_calls.update(dict.fromkeys(spec.names, self._endless(keys, uses, timeout)))
            return
        path = keys.need("file", self._beside, '"calls.csv"')
        sources, reserve = (keys.get(key, self._sources) or {} for key in ("amounts", "reserve"))
        with at(f"calls {quoted(keys.values['file'])}"):
            if (key := repr(keys.values | {"timeout": None})) not in self._files:
                self._files[key] = self._read(path, keys, sources, reserve)
            rows = self._rows_of(file := self._files[key], spec.name, team, implied)
        for turn, name in enumerate(spec.names):
            self._shares[name] = _Share(file, rows[turn :: spec.count], uses, timeout)

    def calls(self) -> dict[str, Calls]:
        """Returns the calls by agent, once every agent has been added."""
        self._check_all_replayed()
        if self._start is None:
            self._check_overlap()
        calls, start, spans = dict(self._endless_calls), self.start, _spans(self._files.values())
        for name, share in self._shares.items():
            log, rows = share.file.log, np.array(share.rows, np.intp)
            times = log.times[rows] - (
                start if share.file.dated and start is not None else spans[log.path][0]
            )
            calls[name] = Calls(
                # A date in seconds since 1970 is exact only to a few tenths of a microsecond.
                times.round(6).tolist(),
                _listed(log.amounts[rows] * share.uses),
                share.timeout,
                () if log.durations is None else log.durations[rows].tolist(),
                () if log.reserved is None else _listed(log.reserved[rows] * share.uses),
            )
        return calls

    def logs(self) -> Iterator[dict[str, Any]]:
        """Describes how each log's time was read, for the result."""
        logs = (file.log for file in self._files.values())
        for log in {(each.path, each.times.tobytes()): each for each in logs}.values():
            yield {
                "file": log.path.name,
                "calls": len(log.times),
                "seconds": round(float(log.times[-1] - log.times[0]), 6),
                "time_column": log.arrivals.column,
                "time_unit": log.arrivals.unit,
                "first_call": _date(log.times[0]) if log.arrivals.dated else None,
            }

    def _read(
        self, path: Path, keys: Section, given: Mapping[str, Source], reserve: Mapping[str, Source]
    ) -> _File:
        ones = {limit.name: limit.per_call for limit in self._pool.limits}
        owner_titles = ("team", "agent") if self._pool.teams else ("agent", "team")
        log = read_call_log(path, keys, ones, given, reserve, owner_titles)
        dated = log.arrivals.dated and keys.get("keep_dates", flag) is not False
        if dated and self._start is not None and log.times[0] < self._start:
            raise InputError(f"its first call, at {_date(log.times[0])}, is before the scenario's start")
        if log.by is None:
            return _File(log, dated, {None: range(len(log.times))})
        names = list(map(self._name_for, log.owners))
        rows = defaultdict[str | None, "array[int]"](lambda: array("I"))
        for row, owner in enumerate(log.owner.data):
            rows[names[owner]].append(row)
        return _File(log, dated, dict(rows))

    def _name_for(self, owner: str) -> str:
        """A log may write a name in another case, unless the scenario has two names that differ only so."""
        names = self._spellings.get(_folded(owner), [])
        return names[0] if len(names) == 1 else owner

    def _check_all_replayed(self) -> None:
        for file in self._files.values():
            if left := [owner for owner in file.rows if owner not in self._replayed[file.log.path]]:
                count = f"{sum(len(file.rows[owner]) for owner in left):,} of {len(file.log.times):,}"
                raise InputError(
                    f"calls {quoted(file.log.path.name)}: no agent replays the {count} calls that are for "
                    f"{', '.join(map(quoted, left[:5]))}; add agents for them, or pick the rows to replay, "
                    f'as in calls = {{ file = "...", where = {{ {quoted(file.log.by)} = ["a", "b"] }} }}'
                )

    def _check_overlap(self) -> None:
        """Logs of different times may be meant to follow each other, or to be replayed together."""
        spans, end = _spans(file for file in self._files.values() if file.dated), None
        for path, (first, last) in sorted(spans.items(), key=lambda each: each[1]):
            if end is not None and first > end:
                raise InputError(
                    f"calls {quoted(path.name)}: it begins at {_date(first)}, after the earlier logs have "
                    f"ended; to keep the dates, put start = {_date(math.floor(self.start or 0))} at the "
                    "top of the scenario, or to replay the logs together, add keep_dates = false to calls"
                )
            end = last if end is None else max(end, last)

    def _rows_of(self, file: _File, name: str, team: str, implied: bool) -> Sequence[int]:
        replayed = self._replayed[file.log.path]
        if implied and None in file.rows and len(self._pool.teams) > 1:
            raise InputError(
                'no column says whose each call is; add a column "team", or name one with by = ...'
            )
        owners = [None, name, *filter(None, [team])]
        owner = next((each for each in owners if each in file.rows), "")
        if owner == "":
            if implied and file.rows.keys().isdisjoint(self._pool.teams):
                named = ", ".join(map(quoted, list(file.rows)[:5]))
                raise InputError(f"no call is for any of the teams; the log has {named}")
            if implied:
                return []
            known = choices(name, sorted(each or "" for each in file.rows))
            raise InputError(f"no call is for the agent {quoted(name)}{known}")
        if owner == team and owner in replayed:
            raise InputError(
                f"another agent already replays the calls of the team {quoted(team)}; to deal them among "
                "replicas, give one agent a count"
            )
        replayed.add(owner)
        return file.rows[owner]

    def _sources(self, value: object) -> dict[str, Source]:
        check_known("a key", given := table(value), self._resources)
        sources = {}
        for resource, source in given.items():
            with at(resource):
                sources[resource] = read_source(source)
        return sources

    def _endless(self, keys: Section, uses: list[bool], timeout: float) -> Calls:
        """Reads the one call that an agent without a log makes again and again."""

        def call(key: str, defaults: list[float]) -> list[float]:
            given = keys.get(key, self._sources) or {}
            amounts = [given.get(name, usual) for name, usual in zip(self._resources, defaults, strict=True)]
            if any(isinstance(amount, dict) for amount in amounts):
                raise keys.error(f'{key} names a column, so add the log, as in file = "calls.csv"')
            return (np.array(amounts) * uses).tolist()

        usual = busy_call(self._pool)
        if "amounts" in keys:
            usual = [
                1.0 if limit.per_call else each for limit, each in zip(self._pool.limits, usual, strict=True)
            ]
        amounts, duration = call("amounts", usual), keys.get("duration", seconds)
        reserved = [call("reserve", amounts)] if "reserve" in keys else []
        if not any(amounts) or (reserved and not any(reserved[0])):
            raise keys.error("a call must take something, as in amounts = { tokens = 1000 }")
        return Calls((), [amounts], timeout, [duration] if duration else (), reserved, endless=True)


def _listed(amounts: Floats) -> list[list[float]]:
    """Returns each call's amounts. Equal calls share one list, which saves most of a long log's memory."""
    shared = functools.cache(lambda *call: list(call))
    return list(map(shared, *(column.data for column in amounts.T)))


def _spans(files: Iterable[_File]) -> dict[Path, tuple[float, float]]:
    """Returns the first and last time of each path, from which agents may have picked different rows."""
    spans: dict[Path, tuple[float, float]] = {}
    for log in (file.log for file in files):
        first, last = spans.get(log.path, (math.inf, -math.inf))
        spans[log.path] = min(first, log.times[0]), max(last, log.times[-1])
    return spans


def _folded(name: str) -> str:
    return normalize("NFKC", name).casefold()


def _date(moment: float) -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat()
