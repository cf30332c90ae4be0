"""Runs of the paper's AIMD, watched at every step, and the tables that follow one over time."""

from collections.abc import Mapping

import numpy as np

from ldp_aimd_core.costs.batch import Costs
from ldp_aimd_core.model.arrays import Floats, Ints
from ldp_aimd_core.privacy.budget import Budget
from ldp_aimd_services.reproduce.experiment import COSTS, RESOURCES, exact
from ldp_aimd_services.reproduce.lockstep import Lockstep, Setting
from ldp_aimd_services.reproduce.table import Table

# The paper leaves "the initial few" derivatives out of its largest sensitivity.
SKIPPED_EVENTS = 5


class Trace:
    """One run's state at each step."""

    def __init__(self, noise: str, averages: Floats, events: Ints) -> None:
        """Row k of each array is the state after k steps."""
        self._noise, self._scorer = noise, exact()
        self._averages, self._events = averages, events
        self._steps = _samples(len(events) - 1)
        self.average = averages[-1]

    def shares(self) -> Table:
        averages, best = self._averages[self._steps], self._scorer.optimum
        ratios = [self._scorer.costs.value(average).sum() / best.cost for average in averages]
        return Table(
            noise=self._noise,
            step=self._steps[:, None, None],
            agent=np.array(list(COSTS))[:, None],
            resource=RESOURCES,
            average=averages,
            optimum=best.shares,
            error=np.abs(averages - best.shares),
            derivative=_derivatives(averages),
            optimal_price=best.price,
            cost_ratio=np.array(ratios)[:, None, None],
        )

    def sensitivity(self, used: dict[str, float]) -> Table:
        """How far a derivative moves from one event to the next, for the agent where it moves most."""
        moves = np.abs(np.diff(_derivatives(self._averages), axis=0)).max(axis=1)
        parts = []
        for column, resource in enumerate(RESOURCES):
            at_events = moves[np.diff(self._events[:, column]) > 0, column][SKIPPED_EVENTS:]
            rows = _samples(len(at_events)) - 1
            part = Table(
                noise=self._noise,
                resource=resource,
                event=rows + 1 + SKIPPED_EVENTS,
                sensitivity=at_events[rows],
                largest_so_far=np.maximum.accumulate(at_events)[rows],
                papers_value=used[resource],
            )
            parts.append(part)
        return Table.of(parts)

    def communication(self) -> Table:
        events, bits = self._events[self._steps].T, self._steps * len(RESOURCES)
        by_resource = {f"events_{name}": count for name, count in zip(RESOURCES, events, strict=True)}
        return Table(step=self._steps, **by_resource, events=sum(events), broadcast_bits=bits)


def traces(noises: Mapping[str, Budget | None], steps: int, seed: int) -> list[Trace]:
    """Makes a run with each noise, which is given by its label."""
    runs = Lockstep([Setting(privacy, seed) for privacy in noises.values()])
    averages = np.zeros((steps + 1, *runs.averages.shape))
    events = np.zeros((steps + 1, *runs.events.shape), dtype=np.intp)
    for step in range(1, steps + 1):
        runs.run(1)
        averages[step], events[step] = runs.averages, runs.events
    return [Trace(label, averages[:, run], events[:, run]) for run, label in enumerate(noises)]


def _samples(last: int) -> Ints:
    """Picks enough steps from 1 to `last` to draw on either a linear or a logarithmic axis."""
    spread = np.concatenate([np.geomspace(1, last, 250), np.linspace(1, last, 100)])
    return np.unique(spread.round().astype(np.intp))


def _derivatives(averages: Floats) -> Floats:
    """Returns the true derivatives at an array of averages, which is steps by agents by resources."""
    steps, agents, resources = averages.shape
    costs = Costs(list(COSTS.values()), RESOURCES, np.tile(np.arange(agents), steps))
    return costs.marginal(averages.reshape(-1, resources)).reshape(averages.shape)
