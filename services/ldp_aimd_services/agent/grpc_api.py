"""Implements `AgentService` of agent.proto."""

from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing, asynccontextmanager
from typing import Any

import grpc

from ldp_aimd.v1 import agent_pb2 as pb
from ldp_aimd.v1 import agent_pb2_grpc
from ldp_aimd_core.model.errors import Error, InputError, RefusedError
from ldp_aimd_services.agent.calls import Refusal
from ldp_aimd_services.agent.guard import Guard
from ldp_aimd_services.agent.handlers import Acquired, Handlers, Request
from ldp_aimd_services.agent.permits import UnknownPermitError
from ldp_aimd_services.agent.served import ServedAgents
from ldp_aimd_services.serving.bearer import authorization_of

SERVICE = pb.DESCRIPTOR.services_by_name["AgentService"].full_name
_CODES = {
    InputError: grpc.StatusCode.INVALID_ARGUMENT,
    RefusedError: grpc.StatusCode.FAILED_PRECONDITION,
    UnknownPermitError: grpc.StatusCode.NOT_FOUND,
}


class GrpcApi(agent_pb2_grpc.AgentServiceServicer):
    """The agent service over gRPC."""

    def __init__(self, agents: ServedAgents, guard: Guard) -> None:
        self._agents, self._handlers, self._guard = agents, Handlers(agents), guard

    async def GetGrant(self, request: pb.GetGrantRequest, context: Any) -> pb.GetGrantResponse:
        async with guarded(self._guard, context):
            return pb.GetGrantResponse(**self._agents.to_read(request.pool).view()._asdict())

    async def WatchGrant(
        self, request: pb.WatchGrantRequest, context: Any
    ) -> AsyncIterator[pb.WatchGrantResponse]:
        async with guarded(self._guard, context):
            agent = self._agents.to_read(request.pool)
        async with aclosing(agent.watch()) as views:
            async for view, elapsed in views:
                await _admit(self._guard, context)
                yield pb.WatchGrantResponse(**view._asdict(), elapsed_seconds=elapsed)
        await context.abort(grpc.StatusCode.UNAVAILABLE, "the agent is stopping")

    async def Update(self, request: pb.UpdateRequest, context: Any) -> pb.UpdateResponse:
        async with guarded(self._guard, context):
            self._handlers.update(_fields(request))
        return pb.UpdateResponse()

    async def Acquire(self, request: pb.AcquireRequest, context: Any) -> pb.AcquireResponse:
        async with guarded(self._guard, context):
            return _response(await self._handlers.acquire(_fields(request), context.peer()))

    async def Settle(self, request: pb.SettleRequest, context: Any) -> pb.SettleResponse:
        async with guarded(self._guard, context):
            self._handlers.settle(_fields(request))
        return pb.SettleResponse()

    async def Release(self, request: pb.ReleaseRequest, context: Any) -> pb.ReleaseResponse:
        async with guarded(self._guard, context):
            self._handlers.release(_fields(request))
        return pb.ReleaseResponse()

    async def Renew(self, request: pb.RenewRequest, context: Any) -> pb.RenewResponse:
        async with guarded(self._guard, context):
            self._handlers.renew(_fields(request))
        return pb.RenewResponse()

    async def Throttled(self, request: pb.ThrottledRequest, context: Any) -> pb.ThrottledResponse:
        async with guarded(self._guard, context):
            self._handlers.throttled(_fields(request))
        return pb.ThrottledResponse()

    async def GetStatus(self, request: pb.GetStatusRequest, context: Any) -> pb.GetStatusResponse:
        async with guarded(self._guard, context):
            status = self._agents.status(request.pool)
        status["reason"] = _reason(status["reason"])
        return pb.GetStatusResponse(**status)


@asynccontextmanager
async def guarded(guard: Guard, context: Any) -> AsyncIterator[None]:
    """Check the caller's token, and end the call with the status code of any error of ours.

    An error that has no code of its own means that the agent is starting or stopping.
    """
    await _admit(guard, context)
    try:
        yield
    except Error as error:
        codes = (code for kind, code in _CODES.items() if isinstance(error, kind))
        await context.abort(next(codes, grpc.StatusCode.UNAVAILABLE), str(error))


async def _admit(guard: Guard, context: Any) -> None:
    if guard.active and not guard.admits(authorization_of(context)):
        await context.abort(grpc.StatusCode.UNAUTHENTICATED, guard.how_to_authenticate())


def _fields(request: Any) -> Request:
    fields = {}
    for field in request.DESCRIPTOR.fields:
        if not field.has_presence or request.HasField(field.name):
            value = getattr(request, field.name)
            if field.name == "also":
                value = [_fields(each) for each in value]
            fields[field.name] = dict(value) if isinstance(value, Mapping) else value
    return fields


def _response(acquired: Acquired) -> pb.AcquireResponse:
    if isinstance(outcome := acquired.outcome, Refusal):
        return pb.AcquireResponse(
            reason=_reason(outcome.reason),
            message=outcome.message,
            retry_after_seconds=outcome.retry_after,
            pool=outcome.pool,
        )
    also = map(_response, acquired.also)
    return pb.AcquireResponse(
        permit=outcome,
        holds_slots=bool(acquired.release_after),
        release_after_seconds=acquired.release_after,
        amounts=acquired.amounts,
        also=also,
    )


def _reason(reason: str | None) -> pb.WaitReason.ValueType:
    return pb.WaitReason.Value(f"WAIT_REASON_{(reason or 'unspecified').upper()}")
