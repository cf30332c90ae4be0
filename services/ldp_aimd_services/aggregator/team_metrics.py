"""The metrics of teams. Their names come from the pools file, so the number of series is bounded."""

import math
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import HistogramMetricFamily
from prometheus_client.utils import floatToGoString

from ldp_aimd_core.protocol.call_stats import WAIT_BUCKETS
from ldp_aimd_core.protocol.snapshot import Snapshot

_TEAM, _RESOURCE = ["pool", "team"], ["pool", "team", "resource"]
COUNTERS = {
    "team_used": (_RESOURCE, "What a team's calls have used."),
    "team_refused_calls": (_TEAM, "A team's calls that timed out, were cancelled or were refused."),
}
GAUGES = {
    "team_weight": (_TEAM, "A team's weight in the pools file."),
    "team_members": (_TEAM, "A team's members that hold a lease."),
    "team_waiting_calls": (_TEAM, "A team's calls that are waiting."),
    "team_cap": (_RESOURCE, "A team's max, in the unit of the capacity."),
    "team_in_flight": (_RESOURCE, "The slots that a team's calls hold."),
    "team_spent": (_RESOURCE, "What a team has been charged in this period of a limit that resets."),
    "team_left": (
        _RESOURCE,
        "What a team may still spend in this period, under its cap and the pool's limit.",
    ),
}


def samples(pool: str, snapshot: Snapshot) -> Iterator[tuple[str, list[str], float]]:
    for name, team in snapshot.teams.items():
        yield "team_weight", [pool, name], team.spec.weight
        yield "team_members", [pool, name], team.members
        yield "team_waiting_calls", [pool, name], team.waiting
        yield "team_refused_calls", [pool, name], team.refused
        for resource, figures in snapshot.limits.items():
            labels = [pool, name, resource]
            yield "team_used", labels, team.used[resource]
            if (cap := team.spec.cap(resource, figures.limit.capacity)) < math.inf:
                yield "team_cap", labels, cap
            if figures.limit.in_flight:
                yield "team_in_flight", labels, team.gets[resource]
            if resource in team.left:
                yield "team_spent", labels, team.gets[resource]
                yield "team_left", labels, team.left[resource]


def waits(snapshots: dict[str, Snapshot]) -> HistogramMetricFamily:
    text = "How long a team's served calls waited."
    family = HistogramMetricFamily("ldp_aimd_team_wait_seconds", text, labels=_TEAM)
    bounds = list(map(floatToGoString, (*WAIT_BUCKETS, math.inf)))
    for pool, snapshot in snapshots.items():
        for name, team in snapshot.teams.items():
            family.add_metric(
                [pool, name], list(zip(bounds, accumulate(team.waits), strict=True)), team.waited
            )
    return family
