"""What agents and fleets have in common: a session that is started, watched and closed."""

from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry


class Party:
    def __init__(self, aggregator: str, registry: "CollectorRegistry | None", **settings: Any) -> None:
        # With protobuf and the rules, which a program that makes no agent need not wait for.
        from ldp_aimd._runtime.session import Session

        self._session = Session(aggregator, **settings)
        if registry is not None:
            from ldp_aimd._runtime.metrics import export

            export(self._session, registry)

    @property
    def connected(self) -> bool:
        return self._session.connected

    @property
    def error(self) -> Exception | None:
        """What has stopped it for good, if anything has. Every wait raises it."""
        return self._session.error


class BlockingParty(Party):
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
