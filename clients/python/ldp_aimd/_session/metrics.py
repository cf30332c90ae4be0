"""Agents' metrics, read from their sessions when scraped. None depends on a cost except through a release."""

import math
import threading
import weakref
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import accumulate, islice

from prometheus_client.core import (
    CollectorRegistry,
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from ldp_aimd._session.grants import clock
from ldp_aimd._session.session import Session
from ldp_aimd_core.privacy.mechanism import NoisyGradient
from ldp_aimd_core.protocol.call_stats import WAIT_BUCKETS
from ldp_aimd_core.rate.agent_batch import AgentBatch

_LABELS = ["pool", "agent"]
_COUNTERS: dict[str, tuple[list[str], str]] = {
    "steps": ([], "Steps taken part in."),
    "received_bits": ([], "Broadcast bits that came on its streams: at most m x K."),
    "answer_bytes": ([], "Bytes of the answers that it received, without those that told of a change."),
    "allowed_answer_bytes": ([], "Bytes that the bits in those answers need."),
    "reconnects": ([], "Streams after the first."),
    "calls": (["outcome"], "Calls that were served at once, served after a wait, or refused."),
    "taken": (["resource"], "What calls reserved, and what they settled above that."),
    "refunded": (["resource"], "What calls settled below their reservation."),
}
_GAUGES: dict[str, tuple[list[str], str]] = {
    "connected": ([], "1 while there is a stream to the aggregator."),
    "grant": (["resource"], "What the agent may use now; for a fleet, the sum."),
    "demand": (["resource"], "What the agent last reported; for a fleet, the sum."),
    "average": (["resource"], "The mean of its demands at capacity events; for a fleet, the sum."),
    "waiting_calls": ([], "Calls that wait now."),
    "shadow": ([], "1 if every call is let through, and the counts say what would have happened."),
    "epsilon_spent": ([], "Privacy spent in all time; for a fleet, the most by any agent."),
    "epsilon_remaining": ([], "Budget left in this period; for a fleet, the least."),
    "epsilon_budget": ([], "A period's budget; for a fleet, of the agent with the least left."),
}
_collectors: "weakref.WeakKeyDictionary[CollectorRegistry, _Agents]" = weakref.WeakKeyDictionary()
_registering = threading.Lock()


def export(session: Session, registry: CollectorRegistry) -> None:
    """Export the session's metrics. A registry takes each name once, so its agents share a collector."""
    with _registering:
        if registry not in _collectors:
            collector = _Agents()
            registry.register(collector)
            _collectors[registry] = collector
        _collectors[registry].add(session)


class _Agents(Collector):
    """Collects the metrics of all the sessions in one registry."""

    def __init__(self) -> None:
        self._sessions: list[Session] = []

    def add(self, session: Session) -> None:
        self._sessions = [*(other for other in self._sessions if not other.closed), session]

    def collect(self) -> Iterator[Metric]:
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {}
        for kind, table in (CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES):
            for name, (more, text) in table.items():
                families[name] = kind(f"ldp_aimd_agent_{name}", text, labels=[*_LABELS, *more])
        waits = HistogramMetricFamily(
            "ldp_aimd_agent_wait_seconds", "How long served calls waited.", labels=_LABELS
        )
        running: dict[tuple[str, str], Session] = {}
        for each in self._sessions:
            if each.started and not each.closed:  # replicas of a team in one process must differ in a label
                taken = (each.pool, each.name) in running
                running[each.pool, each.member_name if taken else each.name] = each

        def read(labels: tuple[str, str], session: Session) -> None:
            for name, more, value in _samples(session):
                families[name].add_metric([*labels, *more], value)
            stats = session.stats
            counts = islice(accumulate(stats.waits, initial=stats.immediate), 1, None)
            bounds = map(floatToGoString, (*WAIT_BUCKETS, math.inf))
            waits.add_metric(labels, list(zip(bounds, counts, strict=True)), stats.waited)

        for labels, session in running.items():
            session.between_steps(partial(read, labels, session))
        yield from (*families.values(), waits)


def _samples(session: Session) -> Iterator[tuple[str, list[str], float]]:
    stats = session.stats
    yield "connected", [], session.connected
    yield "steps", [], session.steps
    yield "received_bits", [], session.received_bits
    yield "answer_bytes", [], session.answer_bytes.received
    yield "allowed_answer_bytes", [], session.answer_bytes.allowed
    yield "reconnects", [], session.reconnects
    yield "shadow", [], any(spec.shadow for spec in list(session.specs.values()))
    yield "waiting_calls", [], stats.waiting
    for outcome in "immediate", "delayed", "refused":
        yield "calls", [outcome], getattr(stats, outcome)
    if (member := session.member) is None:
        return
    batches, demand = member.batches.values(), member.demand()
    # In a quota pool every agent's grant is the same, which is what is left for all of them.
    grants = (
        [(rows, part[:1]) for rows, part in session.grants.batches[:1]]
        if session.in_quota
        else member.grants()
    )
    usable = clock() < session.grants.expires
    for column, resource in enumerate(member.params.resources):
        if any(batch.costs.uses[:, column].any() for batch in batches):
            yield "grant", [resource], sum(part[:, column].sum() for _, part in grants) if usable else 0.0
            yield "demand", [resource], demand[column]
            if not session.in_quota:
                yield "average", [resource], sum(batch.average.value[:, column].sum() for batch in batches)
            yield "taken", [resource], stats.taken[resource]
            yield "refunded", [resource], stats.refunded[resource]
    if spent := [batch.mechanism.spent().max() for batch in batches if batch.mechanism is not None]:
        yield "epsilon_spent", [], max(spent)
    if lifetimes := list(_least_left(batches)):
        left, epsilon = min(lifetimes)
        yield "epsilon_remaining", [], left
        yield "epsilon_budget", [], epsilon


def _least_left(batches: Iterable[AgentBatch]) -> Iterator[tuple[float, float]]:
    """Yield, for each batch with lifetime budgets, the least that an agent has left and its epsilon.

    The budget of a factor is meant to be spent at once, and is left out.
    """
    for batch in batches:
        if type(batch.mechanism) is NoisyGradient and batch.mechanism.scope == "lifetime":
            left = batch.mechanism.remaining()
            row = int(left.argmin())
            privacy = list(batch.specs.values())[row].privacy
            assert privacy is not None
            yield float(left[row]), privacy.epsilon
