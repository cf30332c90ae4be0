"""Agents' metrics, read from their sessions when scraped. None depends on a cost except through a release."""

import threading
import weakref
from collections.abc import Iterable, Iterator

from prometheus_client.core import CollectorRegistry, CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ldp_aimd._runtime.grants import clock
from ldp_aimd._runtime.session import Session
from ldp_aimd_core.protocol.agent_batch import AgentBatch

_LABELS = ["pool", "agent"]
_collectors: "weakref.WeakKeyDictionary[CollectorRegistry, _Agents]" = weakref.WeakKeyDictionary()
_registering = threading.Lock()


def export(session: Session, registry: CollectorRegistry) -> None:
    """A registry takes each name once, so its agents share a collector."""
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
        def gauge(name: str, text: str, *more: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"ldp_aimd_agent_{name}", text, labels=[*_LABELS, *more])

        connected = gauge("connected", "1 while there is a stream to the aggregator.")
        grant = gauge("grant", "What the agent may use now; for a fleet, the sum.", "resource")
        demand = gauge("demand", "What the agent last reported; for a fleet, the sum.", "resource")
        spent = gauge("epsilon_spent", "Privacy spent in all time; for a fleet, the most by any agent.")
        remaining = gauge("epsilon_remaining", "Budget left in this period; for a fleet, the least.")
        budget = gauge("epsilon_budget", "A period's budget; for a fleet, of the agent with the least left.")
        steps = CounterMetricFamily("ldp_aimd_agent_steps", "Steps taken part in.", labels=_LABELS)
        reconnects = CounterMetricFamily(
            "ldp_aimd_agent_reconnects", "Streams after the first.", labels=_LABELS
        )
        running = {
            (each.pool, each.name): each for each in self._sessions if each.started and not each.closed
        }
        for labels, session in running.items():
            connected.add_metric(labels, session.connected)
            steps.add_metric(labels, session.steps)
            reconnects.add_metric(labels, session.reconnects)
            with session.stepping:
                if (member := session.member) is None:
                    continue
                batches, usable = member.batches.values(), clock() < session.grants.expires
                for column, resource in enumerate(member.params.resources):
                    if any(batch.costs.uses[:, column].any() for batch in batches):
                        held = sum(batch.grant[:, column].sum() for batch in batches) if usable else 0.0
                        grant.add_metric([*labels, resource], held)
                        demand.add_metric(
                            [*labels, resource], sum(c.reported[:, column].sum() for c in batches)
                        )
                if noisy_gradients := [
                    batch.noisy_gradient for batch in batches if batch.noisy_gradient is not None
                ]:
                    spent.add_metric(
                        labels, max(noisy_gradient.spent().max() for noisy_gradient in noisy_gradients)
                    )
                if lifetimes := list(_least_left(batches)):
                    left, epsilon = min(lifetimes)
                    remaining.add_metric(labels, left)
                    budget.add_metric(labels, epsilon)
        yield from (connected, grant, demand, spent, remaining, budget, steps, reconnects)


def _least_left(batches: Iterable[AgentBatch]) -> Iterator[tuple[float, float]]:
    """For each batch with lifetime budgets, the least that an agent has left, and that agent's epsilon."""
    for batch in batches:
        if batch.noisy_gradient is not None and batch.noisy_gradient.scope == "lifetime":
            left = batch.noisy_gradient.remaining()
            row = int(left.argmin())
            privacy = list(batch.specs.values())[row].privacy
            assert privacy is not None
            yield float(left[row]), privacy.epsilon
