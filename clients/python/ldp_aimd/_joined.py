"""What an agent and a fleet have in common: one session, and its life from start to close."""

from typing import TYPE_CHECKING, Self

from ldp_aimd._gate.permits import check_retry_after

if TYPE_CHECKING:
    from ldp_aimd._session.session import Session


class Joined:
    """All that does not wait."""

    _session: "Session"

    @property
    def connected(self) -> bool:
        """Whether it has a stream to the aggregator now."""
        return self._session.connected

    @property
    def error(self) -> Exception | None:
        """The error that has stopped it for good, or None. Every wait raises it."""
        return self._session.error

    def throttled(self, retry_after: float | None = None) -> None:
        """Report a vendor's 429. The pool pauses for `retry_after` seconds, slows down, and recovers."""
        self._session.throttled(check_retry_after(retry_after))


class Blocking(Joined):
    """Starting and closing, on a thread."""

    def start(self) -> Self:
        """Join the pool. A refusal raises; an aggregator that can't be reached is tried until it can."""
        self._session.start()
        return self

    def close(self) -> None:
        """Give up the grant and leave."""
        self._session.close()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.close()
