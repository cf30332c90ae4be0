"""What a member's log says of its private agents. All of it follows from releases and public values."""

import time
from collections.abc import Iterable, Iterator

from ldp_aimd_core.agents.warnings import dominated_by_noise
from ldp_aimd_core.rate.agent_batch import AgentBatch

# Noise is judged once the price has had time to settle. Adding up an epsilon takes longer than a step does.
_NOISE_STEPS, _TOTAL_STEPS = 100, 10


class PrivacyLog:
    """Works out the warnings that are due at each report."""

    def __init__(self) -> None:
        self._noise_review, self._total_review = _NOISE_STEPS, 0
        self._next_total = 1.0
        self.logs_totals = True  # a rehearsal spends no real budget, and turns this off

    def warnings(self, batches: Iterable[AgentBatch], steps: int) -> Iterator[str]:
        private = [(batch, batch.mechanism) for batch in batches if batch.mechanism is not None]
        for batch, _ in private:
            yield from batch.unread_warnings(_in_utc)
        if steps >= self._noise_review:
            self._noise_review = steps + _NOISE_STEPS
            if names := [name for batch, _ in private for name in batch.noisy()]:
                yield dominated_by_noise(names)
        if self.logs_totals and steps >= self._total_review:
            self._total_review = steps + _TOTAL_STEPS
            total = max((each.spent().max() for _, each in private if each.scope == "event"), default=0.0)
            if total >= self._next_total:
                while self._next_total <= min(total, 1e300):
                    self._next_total *= 2
                yield (
                    f"event scope has spent a total epsilon of {total:.3g} at delta 1e-5, and it grows with "
                    'every capacity event. For a total that stays put, use scope = "lifetime"'
                )


def _in_utc(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(min(moment, 1e11)))
