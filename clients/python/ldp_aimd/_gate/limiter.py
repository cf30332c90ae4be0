"""Rate limiters: views of one resource of an agent's gate."""

from ldp_aimd._gate.permits import give_back
from ldp_aimd._gate.rates import RateQueue
from ldp_aimd._session.waiting import result, result_async


class _BaseLimiter:
    """The part of a limiter that does not wait."""

    def __init__(self, queue: RateQueue) -> None:
        self._queue = queue

    def try_acquire(self, weight: float = 1) -> bool:
        """Take `weight` if it is there now and nobody is waiting.

        In a quota pool that may take a round trip.
        """
        if (taken := self._queue.take(weight, False)) is not None:
            return taken
        try:
            result(self._queue.enqueue(weight, 0), give_back)
        except TimeoutError:
            return False
        return True


class Limiter(_BaseLimiter):
    """A rate limit on one resource, made by `Agent.limiter`. It is safe to use from any thread."""

    def acquire(self, weight: float = 1, timeout: float | None = None) -> None:
        """Wait in turn, and take `weight`. After a TimeoutError nothing has been taken."""
        if not self._queue.take(weight, True):
            result(self._queue.enqueue(weight, timeout), give_back)


class AsyncLimiter(_BaseLimiter):
    """A rate limit on one resource, made by `AsyncAgent.limiter`. It is safe to use from any event loop."""

    async def acquire(self, weight: float = 1, timeout: float | None = None) -> None:
        """Wait in turn, and take `weight`. After a TimeoutError or a cancellation nothing has been taken."""
        if not self._queue.take(weight, True):
            await result_async(self._queue.enqueue(weight, timeout), give_back)
