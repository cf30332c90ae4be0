"""What every stream and call passes before it is served, and the count of those that are refused."""

import asyncio
import math
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from typing import Any

import grpc

from ldp_aimd._wire.connection import STANDBY
from ldp_aimd_core.model.error_text import quoted, suggestion
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.protocol.leases import MemberError
from ldp_aimd_services.aggregator.access import UNTRUSTED, Access, Proof
from ldp_aimd_services.aggregator.driver import CODES
from ldp_aimd_services.aggregator.served_pool import ServedPool, log
from ldp_aimd_services.aggregator.stream import Ending, Outlet, Stream
from ldp_aimd_services.serving.logs import Throttle

HELLO_SECONDS = 5.0
MOST_UNADMITTED = 4096  # streams that have not been welcomed yet
_SESSION_LENGTH = 64

Code = grpc.StatusCode
REFUSALS = Ending, MemberError, InputError


class Doorway:
    """Authenticates a peer, waits for its first message, and finds its pool."""

    def __init__(
        self,
        drivers: Mapping[str, ServedPool],
        access: Access,
        leads: Callable[[], bool],
        upstream: str | None,
    ) -> None:
        self.access, self.leads = access, leads
        self.refused: Counter[str] = Counter()  # by status code
        self._drivers, self._upstream = drivers, upstream
        self._unadmitted = 0
        self._throttle = Throttle("refusals")

    @asynccontextmanager
    async def admitting(self, stream: Stream) -> AsyncIterator[tuple[Proof, bytes]]:
        """Give the peer's proof and its first message. One of `REFUSALS` in the block ends the call."""
        self._unadmitted += 1
        try:
            if self._unadmitted > MOST_UNADMITTED:
                raise Ending(Code.RESOURCE_EXHAUSTED, "too many streams are waiting to join")
            proof = Proof.of(stream.context)
            self.access.identify(proof)
            if (seconds := self.access.seconds_left(proof)) < math.inf:
                stream.end_after(seconds, Ending(Code.UNAVAILABLE, UNTRUSTED))
            # Cancelling a read cancels the call, and the member would not learn why.
            first = asyncio.ensure_future(stream.read())
            await asyncio.wait([first], timeout=HELLO_SECONDS)
            if not first.done():
                raise Ending(Code.DEADLINE_EXCEEDED, f"no hello within {HELLO_SECONDS:g} s")
            if (data := first.result()) is None:
                raise InputError("the stream ended before its hello")
            yield proof, data
        except REFUSALS as error:
            await self._abort(stream.context, error, stream)
        finally:
            self._unadmitted -= 1

    @asynccontextmanager
    async def answering(self, context: Any, what: str) -> AsyncIterator[Proof]:
        """Give the proof of a single call. One of `REFUSALS` in the block ends the call."""
        try:
            yield Proof.of(context)
        except REFUSALS as error:
            await self._abort(context, error, None, f"{what} for {context.peer()}")

    async def _abort(self, context: Any, error: Exception, stream: Stream | None, what: str = "") -> None:
        ending = ending_of(error)
        if self.leads() and ending.is_refusal:  # members try a standby as a matter of course
            self.note_refusal(ending, stream, what)
        await context.abort(ending.code, str(ending))

    def find(self, pool: str) -> ServedPool:
        if not self.leads():
            raise Ending(Code.UNAVAILABLE, STANDBY)
        if (driver := self._drivers.get(pool)) is not None:
            return driver
        if self.access.has_pool(pool):
            cause = (
                "a relay serves only rate pools, and no supply with a handover, so join the pool "
                f"{quoted(pool)} at {self._upstream}"
            )
            raise Ending(Code.FAILED_PRECONDITION, cause)
        raise Ending(Code.NOT_FOUND, f"there is no pool {quoted(pool)}{suggestion(pool, self._drivers)}")

    def note_refusal(self, ending: Ending, stream: Outlet | None, what: str = "") -> None:
        self.refused[ending.code.name] += 1
        if self._throttle.allows((stream.who if stream else "", str(ending))):
            log.warning("refused %s: %s", f"{stream.who} from {stream.peer}" if stream else what, ending)


def ending_of(error: Exception) -> Ending:
    if isinstance(error, Ending):
        return error
    return Ending(CODES[error.fault] if isinstance(error, MemberError) else Code.INVALID_ARGUMENT, str(error))


def check_session(session: str) -> None:
    if not 0 < len(session) <= _SESSION_LENGTH:
        raise InputError(f"a hello needs a session of 1 to {_SESSION_LENGTH} characters")
