"""Records a run's grants and bits at every step, as arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ldp_aimd_core.model.arrays import Bools, Floats
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.simulation.quota_runner import QuotaRunner
from ldp_aimd_core.simulation.run import Run
from ldp_aimd_core.simulation.simulator import Simulation

_MOST_NUMBERS = 250_000_000  # 2 GB in each array


class Trajectory(NamedTuple):
    """The arrays of a run. The agents are in the order of `Scenario.names`."""

    grants: Floats  # steps by agents by resources
    averages: Floats  # likewise
    bits: Bools  # steps by resources


def record(run: Run, steps: int | None) -> Callable[[], Trajectory]:
    """Plays the run, and returns a function that gives its arrays.

    A quota pool's arrays are built only on demand, from its logs, because a long log has millions of steps.
    """
    if isinstance(run, QuotaRunner):
        run.run(steps or 1)
        while steps is None and not run.finished:
            run.run(run.stride)
        return lambda: _of_calls(run)
    assert isinstance(run, Simulation) and steps is not None
    trajectory, place = _empty(run, steps), {name: row for row, name in enumerate(run.scenario.names)}
    changes = {0, *(change.step for change in run.scenario.changes)}
    events = list(run.pool.roster.broadcast.events)
    for step in range(steps):
        run.run(1)
        if step in changes:
            rows, origin = np.array([place[name] for name in run.names], np.intp), run.origin
        trajectory.grants[step, rows] = run.grant + origin
        trajectory.averages[step, rows] = run.average + origin
        before, events = events, list(run.pool.roster.broadcast.events)
        trajectory.bits[step] = np.not_equal(events, before)
    return lambda: trajectory


def _of_calls(run: QuotaRunner) -> Trajectory:
    trajectory, interval = _empty(run, run.ticks), run.scenario.pool.step_interval

    def steps_of(times: Floats) -> np.ndarray:
        return np.clip(np.ceil(times / interval - 1e-6).astype(np.intp) - 1, 0, run.ticks - 1)

    for row, name in enumerate(run.scenario.names):
        if name in run.replays and (log := run.replays[name].log()).size:
            np.add.at(trajectory.grants[:, row], steps_of(log[:, 0]), log[:, 2:])
    for column, times in enumerate(run.ones):
        trajectory.bits[steps_of(np.array(times)), column] = True
    np.cumsum(trajectory.grants, axis=0, out=trajectory.averages)
    trajectory.averages[:] /= np.arange(1, run.ticks + 1)[:, None, None]
    return trajectory


def _empty(run: Run, steps: int) -> Trajectory:
    shape = steps, sum(spec.count for spec in run.scenario.joining), len(run.scenario.pool.params.resources)
    if shape[0] * shape[1] * shape[2] > _MOST_NUMBERS:
        raise InputError(
            "{:,} steps x {:,} agents x {:,} resources".format(*shape)
            + f" is past the limit of {_MOST_NUMBERS:,} numbers in an array; run fewer steps"
        )
    return Trajectory(np.zeros(shape), np.zeros(shape), np.zeros((steps, shape[2]), np.bool_))
