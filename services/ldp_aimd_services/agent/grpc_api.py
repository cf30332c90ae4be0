"""`AgentService` of agent.proto."""

from collections.abc import AsyncIterator
from contextlib import aclosing
from typing import Any

import grpc

from ldp_aimd.v1 import agent_pb2, agent_pb2_grpc
from ldp_aimd_core.errors import InputError
from ldp_aimd_services.agent.guard import NO_TOKEN, Guard
from ldp_aimd_services.agent.served import ServedAgent
from ldp_aimd_services.bearer import authorization_of

SERVICE = agent_pb2.DESCRIPTOR.services_by_name["AgentService"].full_name


class GrpcApi(agent_pb2_grpc.AgentServiceServicer):
    """The agent service over gRPC."""

    def __init__(self, agent: ServedAgent, guard: Guard) -> None:
        self._agent, self._guard = agent, guard

    async def GetGrant(self, request: agent_pb2.GetGrantRequest, context: Any) -> agent_pb2.GetGrantResponse:
        await self._admit(context)
        return agent_pb2.GetGrantResponse(**self._agent.view()._asdict())

    async def WatchGrant(
        self, request: agent_pb2.WatchGrantRequest, context: Any
    ) -> AsyncIterator[agent_pb2.WatchGrantResponse]:
        async with aclosing(self._agent.watch()) as views:
            async for view, elapsed in views:
                await self._admit(context)
                yield agent_pb2.WatchGrantResponse(**view._asdict(), elapsed_seconds=elapsed)
        await context.abort(grpc.StatusCode.UNAVAILABLE, "the agent is stopping")

    async def Update(self, request: agent_pb2.UpdateRequest, context: Any) -> agent_pb2.UpdateResponse:
        await self._admit(context)
        try:
            self._agent.update(request.cost if request.HasField("cost") else None, request.min, request.max)
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        return agent_pb2.UpdateResponse()

    async def _admit(self, context: Any) -> None:
        if not self._guard.admits(authorization_of(context)):
            await context.abort(grpc.StatusCode.UNAUTHENTICATED, NO_TOKEN)
