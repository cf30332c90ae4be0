"""One thread that runs this process's timers. It starts with the first of them."""

import logging
import math
import os
import threading
from collections.abc import Callable

from ldp_aimd._session.grants import clock
from ldp_aimd_core.model.ranking import Ranking

log = logging.getLogger("ldp_aimd")


class _Alarms:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._due: Ranking[Callable[[], None]] = Ranking()
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._wakes_at = -math.inf

    def set(self, time: float, action: Callable[[], None]) -> None:
        """Have `action`, which must be quick, called at that time and at no other. Infinity cancels it."""
        with self._changed:
            if time == math.inf:
                self._due.discard(action)
                return
            self._due.put(action, time)
            if self._thread is None:
                self._thread = threading.Thread(target=self._run, name="ldp-aimd timers", daemon=True)
                self._thread.start()
            elif time < self._wakes_at:
                self._changed.notify()

    def _run(self) -> None:
        while True:
            try:
                self._next()()
            except Exception:
                log.exception("a timer failed")

    def _next(self) -> Callable[[], None]:
        with self._changed:
            due = self._due
            while True:
                self._wakes_at = due.entries[due.first()][0] if due else math.inf
                if (pause := self._wakes_at - clock()) <= 0:
                    due.discard(action := due.first())
                    return action
                self._changed.wait(min(pause, threading.TIMEOUT_MAX))


_alarms = _Alarms()
set_alarm = _alarms.set
os.register_at_fork(after_in_child=_alarms.reset)
