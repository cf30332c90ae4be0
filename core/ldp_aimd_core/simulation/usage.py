"""Works out what some agents of a quota pool were served, from their replays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ldp_aimd_core.model.arrays import Floats
from ldp_aimd_core.simulation.replay import Replay


class Usage:
    """The served calls of one agent, one team or the whole pool, as arrays."""

    def __init__(self, replays: Sequence[Replay], resources: int) -> None:
        log = np.concatenate([np.zeros((0, 2 + resources)), *(replay.log() for replay in replays)])
        self.starts, self.waits, self.amounts = log[:, 0], log[:, 1], log[:, 2:]
        self._ends = self.starts + np.concatenate([[], *(replay.durations for replay in replays)])
        # An agent that is always busy makes up its own queue, so its waits say nothing.
        self.endless = any(replay.endless for replay in replays)
        self._replays = replays

    def taken_by(self, times: Floats, column: int) -> Floats:
        """Returns how much of a resource the calls had taken by each of these times."""
        return _sums(self.starts, self.amounts[:, column], times)

    def held_by(self, times: Floats, column: int) -> Floats:
        """Returns the slot-seconds for which the calls had held a resource by each of these times."""
        slots = self.amounts[:, column]
        begun, ended = (
            times * _sums(each, slots, times) - _sums(each, slots * each, times)
            for each in (self.starts, self._ends)
        )
        return begun - ended

    def most_held(self, column: int) -> float:
        slots = self.amounts[:, column]
        held = self.taken_by(self.starts, column) - _sums(self._ends, slots, self.starts * (1 + 1e-12))
        return float(held.max(initial=0.0))

    def counts(self) -> dict[str, Any]:
        waits = None
        if len(self.waits) and not self.endless:
            median, p99, most = np.quantile(self.waits, [0.5, 0.99, 1]).tolist()
            waits = {"mean": float(self.waits.mean()), "p50": median, "p99": p99, "max": most}
        return {
            "served": len(self.starts),
            "refused": sum(replay.refused for replay in self._replays),
            "exhausted": sum(replay.exhausted for replay in self._replays),
            "waiting": None if self.endless else sum(replay.waiting for replay in self._replays),
            "wait_seconds": waits,
        }


def _sums(times: Floats, values: Floats, until: Floats) -> Floats:
    """Returns, for each time in `until`, the sum of the values whose times are not later."""
    order = np.argsort(times, kind="stable")
    return np.concatenate([[0.0], values[order].cumsum()])[np.searchsorted(times[order], until, side="right")]
