"""Clients of `ldp-aimd agent`, through which a team's replicas share one agent."""

import asyncio
from concurrent.futures import Future
from typing import Self

from ldp_aimd._gate.permits import Amounts, Permit, check_wait, give_back
from ldp_aimd._gate.pool import Options
from ldp_aimd._session.waiting import result, result_async
from ldp_aimd._wire.credentials import FilePath, Tls


class _BaseClient:
    """What `AgentClient` and `AsyncAgentClient` have in common: all that does not wait."""

    def __init__(
        self,
        address: str = "127.0.0.1:7072",
        *,
        pool: str | None = None,
        token_file: FilePath | None = None,
        tls: Tls | None = None,
    ) -> None:
        """Nothing is opened until the first call.

        Args:
            address: The service's gRPC address, HOST:PORT.
            pool: Which of the service's pools to use, if it has several.
            token_file: A file with one of the service's tokens.
            tls: Connect with TLS.
        """
        from ldp_aimd._gate.service_stub import ServiceStub  # with protobuf

        self._stub = ServiceStub(address, pool, token_file, tls)

    def throttled(self, retry_after: float | None = None) -> None:
        """As `Agent.throttled`."""
        self._stub.throttled(retry_after)

    def _ask(self, amounts: Amounts, timeout: float | None, priority: float) -> Future[list[Permit]]:
        """Take the permit out of the result. A future may outlive its caller, and would keep it renewed."""
        check_wait(timeout, priority)
        return self._stub.ask([(self._stub, amounts)], Options(timeout, priority))


class AgentClient(_BaseClient):
    """`Agent`'s calls in a quota pool, made through an agent service. Safe to use from any thread."""

    def acquire(self, amounts: Amounts, timeout: float | None = None, *, priority: float = 0) -> Permit:
        """As `Agent.acquire`. While the service is away it keeps trying, until the timeout."""
        return result(self._ask(amounts, timeout, priority), give_back).pop()

    def try_acquire(self, amounts: Amounts) -> Permit | None:
        """As `Agent.try_acquire`."""
        try:
            return self.acquire(amounts, 0)
        except TimeoutError:
            return None

    def close(self) -> None:
        """Wait until all settlements have been sent."""
        self._stub.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AsyncAgentClient(_BaseClient):
    """`AgentClient` for asyncio."""

    async def acquire(self, amounts: Amounts, timeout: float | None = None, *, priority: float = 0) -> Permit:
        """As `AgentClient.acquire`. A call that is cancelled takes nothing."""
        return (await result_async(self._ask(amounts, timeout, priority), give_back)).pop()

    async def try_acquire(self, amounts: Amounts) -> Permit | None:
        """As `AgentClient.try_acquire`."""
        try:
            return await self.acquire(amounts, 0)
        except TimeoutError:
            return None

    async def close(self) -> None:
        """Wait until all settlements have been sent."""
        await asyncio.to_thread(self._stub.close)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
