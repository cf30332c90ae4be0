"""The aggregator's metrics, read from the drivers when scraped. No label names a member."""

import math
from collections.abc import Iterator, Sequence
from typing import Protocol

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ldp_aimd_core.protocol.snapshot import LimitSnapshot, Snapshot
from ldp_aimd_services.aggregator import team_metrics
from ldp_aimd_services.aggregator.campaign import Campaign
from ldp_aimd_services.aggregator.doorway import Doorway
from ldp_aimd_services.aggregator.served_pool import ServedPool
from ldp_aimd_services.aggregator.settings import Settings
from ldp_aimd_services.aggregator.state import StateWriter
from ldp_aimd_services.serving.reloads import Reloads

STEP_BUCKETS = (0.001, 0.005, 0.025, 0.05, 0.1, 0.11, 0.15, 0.25, 0.5, 1, 1.25, 2.5, 5, 10, 30, 120)

_MESSAGES = [
    *(("received", kind) for kind in ("hello", "report", "leave")),
    *(("sent", kind) for kind in ("welcome", "answer", "notice")),
]
_POOL, _RESOURCE = ["pool"], ["pool", "resource"]
_COUNTERS = {
    "steps": (_POOL, "Steps closed: K."),
    "broadcast_bits": (_POOL, "Bits put into broadcasts, each counted once: m x K."),
    "delivered_bits": (_POOL, "The same bits, counted for each member that was sent them: up to n x m x K."),
    "reports": (_POOL, "Reports received, of m numbers each: up to n x K."),
    "capacity_events": (_RESOURCE, "1 bits: steps at which the demands did not fit the capacity."),
    "message_bytes": (["pool", "direction", "kind"], "Serialized bytes on all streams, without framing."),
    "allowed_answer_bytes": (_POOL, "Bytes that m bits a step need on each stream: the most for answers."),
    "paid": (_RESOURCE, "What a quota pool has granted, and what calls have settled above that."),
    "returned": (_RESOURCE, "What calls settled below their grants. Paid less returned is what was used."),
    "throttles": (_POOL, "Times that a quota pool has backed off after a vendor's 429."),
    "expired_members": (_POOL, "Members whose lease ended without a leave."),
    "refused_streams": (["code"], "Streams refused, or ended for a member's fault."),
    "store_writes": ([], "Successful writes of the aggregator's record to its store."),
    **team_metrics.COUNTERS,
}
_GAUGES = {
    "agents": (_POOL, "Agents counted, those in fleets and behind relays included."),
    "members": (_POOL, "Members counted: agents, fleets and relays that hold a lease."),
    "late_members": (_POOL, "Members that missed a deadline or lost their stream, and are still counted."),
    "missing_members": (_POOL, "A site's members that have no lease, and whose devices are still counted."),
    "waiting": (
        _POOL,
        "1 while nothing new is granted: after a start or a 429, or while a relay has no upstream.",
    ),
    "step_interval_seconds": (_POOL, "The step_interval in force."),
    "capacity": (_RESOURCE, "The capacity in force."),
    "demand": (_RESOURCE, "The sum of demands at the last step."),
    "price": (_RESOURCE, "What the last unit of the resource is worth to the agents."),
    "quota_rate": (_RESOURCE, "What a quota pool gains a second: its capacity, or less while backed off."),
    "quota_available": (_RESOURCE, "What is in a quota pool's bucket."),
    "quota_burst": (_RESOURCE, "The depth of a quota pool's bucket."),
    "leader": ([], "Under an election: 1 on the aggregator that leads, and 0 on a standby."),
    "in_flight": (_RESOURCE, "The slots that calls in flight hold."),
    "limit_left": (_RESOURCE, "What is left in this period of a limit that resets."),
    "limit_reset_timestamp_seconds": (_RESOURCE, "When this period of a limit that resets ends."),
    "store_ok": ([], "0 while the last read or write of the store has failed."),
    **team_metrics.GAUGES,
}


class Observed(Protocol):
    """What the metrics and the status page read of an aggregator."""

    settings: Settings
    campaign: Campaign | None
    state: StateWriter | None
    drivers: dict[str, ServedPool]
    doorway: Doorway
    reloads: Reloads
    trusts_the_network: bool  # it takes tokens that have come without TLS


class AggregatorMetrics(Collector):
    """Collects an aggregator's metrics."""

    def __init__(self, aggregator: Observed) -> None:
        self._aggregator = aggregator

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for kind, table in (CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES):
            for name, (labels, text) in table.items():
                families[name] = kind(f"ldp_aimd_{name}", text, labels=labels)
        drivers = self._aggregator.drivers.items()
        snapshots = {name: snapshot for name, each in drivers if (snapshot := each.snapshot())}
        for name, values, value in self._samples(snapshots):
            families[name].add_metric(values, value)
        yield from (*families.values(), team_metrics.waits(snapshots))

    def _samples(self, snapshots: dict[str, Snapshot]) -> Iterator[tuple[str, list[str], float]]:
        aggregator = self._aggregator
        if aggregator.campaign is not None:
            yield "leader", [], aggregator.campaign.leads()
        if aggregator.state is not None:
            yield "store_ok", [], not aggregator.state.trouble
            yield "store_writes", [], aggregator.state.writes
        for code, count in aggregator.doorway.refused.items():
            yield "refused_streams", [code], count
        for pool, driver in aggregator.drivers.items():
            snapshot = snapshots.get(pool)
            yield "waiting", [pool], snapshot is None or snapshot.pause is not None
            if snapshot is not None:
                yield "reports", [pool], driver.reports
                yield "step_interval_seconds", [pool], driver.spec.step_interval
                for message in _MESSAGES:
                    yield "message_bytes", [pool, *message], driver.bytes[message]
                if driver.bound is not None:
                    yield "allowed_answer_bytes", [pool], driver.bound.allowed
                yield from _pool_samples(pool, snapshot)
                yield from team_metrics.samples(pool, snapshot)


def pool_counts(snapshot: Snapshot) -> dict[str, int]:
    """Return the counts that both the metrics and the status page show, by the metric's name."""
    return {
        "agents": sum(member.agents for member in snapshot.members),
        "members": len(snapshot.members),
        "late_members": sum(member.late for member in snapshot.members),
        "missing_members": sum(member.missing for member in snapshot.members),
        "expired_members": snapshot.expired,
        "steps": snapshot.steps,
        "broadcast_bits": snapshot.broadcast_bits,
    }


def _pool_samples(pool: str, snapshot: Snapshot) -> Iterator[tuple[str, list[str], float]]:
    for name, count in pool_counts(snapshot).items():
        yield name, [pool], count
    yield "delivered_bits", [pool], snapshot.delivered_bits
    by_resource: dict[str, Sequence[float]] = {
        "capacity_events": snapshot.events,
        "capacity": snapshot.params.capacity,
        "demand": snapshot.demand,
        "price": snapshot.price or (),
    }
    if snapshot.limits:
        yield "throttles", [pool], snapshot.throttles
    for resource, figures in snapshot.limits.items():
        for name, value in _limit_samples(figures).items():
            yield name, [pool, resource], value
    for name, values in by_resource.items():
        for resource, value in zip(snapshot.params.resources, values, strict=False):
            yield name, [pool, resource], value


def _limit_samples(figures: LimitSnapshot) -> dict[str, float]:
    samples = {"paid": figures.granted, "returned": figures.returned}
    if figures.limit.resets:
        resets_at = figures.resets_at or math.inf
        return samples | {"limit_left": figures.available, "limit_reset_timestamp_seconds": resets_at}
    if figures.limit.in_flight:
        return samples | {"in_flight": figures.used}
    return samples | {
        "quota_rate": figures.rate,
        "quota_available": figures.available,
        "quota_burst": figures.limit.burst,
    }
