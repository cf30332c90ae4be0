"""The Participate call: admit a member, then pass its reports to its driver until the stream ends.

Messages cross here as bytes, so that they are counted as they are and an answer is serialized once.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from ldp_aimd._wire import codec
from ldp_aimd._wire.connection import QUOTA
from ldp_aimd.v1.aggregator_pb2 import ParticipateRequest, SetCapacityRequest, SetCapacityResponse
from ldp_aimd_core.agents.checks import check_name
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.protocol.leases import Fault, LeaseTable, Limits, MemberError, MemberRecord
from ldp_aimd_core.protocol.messages import Hello, Leave
from ldp_aimd_services.aggregator.access import Proof
from ldp_aimd_services.aggregator.doorway import HELLO_SECONDS, REFUSALS, Doorway, check_session, ending_of
from ldp_aimd_services.aggregator.driver import PoolDriver
from ldp_aimd_services.aggregator.set_capacity import set_capacity
from ldp_aimd_services.aggregator.state import StateWriter
from ldp_aimd_services.aggregator.stream import Ending, Stream

_NAME_POLL_SECONDS = 0.1
# SetCapacity waits this long for its capacity to be stored. Callers give up on an attempt after a second.
_STORE_SECONDS = 0.5

Code = grpc.StatusCode


@dataclass(frozen=True, slots=True)
class _Admission:
    """A stream's place in a pool, and the proof that it showed."""

    driver: PoolDriver[Any]
    record: MemberRecord
    proof: Proof


class Participants:
    """All the streams of rate pools' members, from their hello to their end."""

    def __init__(self, doorway: Doorway, state: Callable[[], StateWriter | None]) -> None:
        self._doorway, self._state = doorway, state
        self._admitted: dict[Stream, _Admission] = {}

    def handler(self) -> grpc.GenericRpcHandler:
        method: Any = grpc.stream_stream_rpc_method_handler(self._participate)
        setter: Any = grpc.unary_unary_rpc_method_handler(
            self._set_capacity, SetCapacityRequest.FromString, SetCapacityResponse.SerializeToString
        )
        return grpc.method_handlers_generic_handler(
            codec.SERVICE, {codec.METHOD: method, "SetCapacity": setter}
        )

    def reauthorize(self) -> None:
        """End the streams of members whose rights have changed. Each may try again under the new ones."""
        access = self._doorway.access
        for each in self._admitted.values():
            try:
                if (
                    access.authorize(each.proof, each.driver.spec.name, each.record.name)
                    != each.record.limits
                ):
                    raise Ending(Code.UNAVAILABLE, "the identity's limits have changed")
            except Ending as ending:
                each.driver.note(logging.INFO, each.record.name, f"must join again: {ending}")
                each.driver.end(each.record, ending)
                each.driver.poke()

    async def _participate(self, _: object, context: "grpc.aio.ServicerContext[bytes, bytes]") -> None:
        stream = Stream(context)
        async with self._doorway.admitting(stream) as (proof, data):
            admitted = self._admitted[stream] = await self._admit(stream, proof, data)
        try:
            await stream.converse(
                self._read(stream, admitted), partial(admitted.driver.lose, admitted.record)
            )
        finally:
            del self._admitted[stream]

    async def _set_capacity(self, request: SetCapacityRequest, context: Any) -> SetCapacityResponse:
        async with self._doorway.answering(context, "to set a capacity") as proof:
            self._doorway.access.authorize_setter(proof, request.pool)
            response = set_capacity(self._doorway.find(request.pool), request)
            if (state := self._state()) is not None:
                await state.flush(_STORE_SECONDS)
            return response

    async def _admit(self, stream: Stream, proof: Proof, data: bytes) -> _Admission:
        hello = _hello(data)
        stream.who = f"{hello.name!r} in pool {hello.pool}"
        limits = self._doorway.access.authorize(proof, hello.pool, hello.name)
        await self._wait_for_name(hello, limits)
        limits = self._doorway.access.authorize(proof, hello.pool, hello.name)
        driver, _ = self._find(hello.pool)
        return _Admission(driver, driver.admit(hello, len(data), limits, stream), proof)

    async def _wait_for_name(self, hello: Hello, limits: Limits) -> None:
        """Another process has the name: it is alive if it reports, and gone once its lease has ended."""
        driver, leases = self._find(hello.pool)
        holder, deadline = leases.records.get(hello.name), driver.loop.time() + HELLO_SECONDS
        if (
            holder is None
            or holder.gone
            or holder.session == hello.session
            or leases.yields_name(hello, limits)
        ):
            return
        reports = holder.reports
        while leases.records.get(hello.name) is holder and holder.reports == reports:
            if (now := driver.loop.time()) > deadline:
                raise Ending(
                    Code.UNAVAILABLE, f"an earlier process named {hello.name!r} may still hold a grant"
                )
            await asyncio.sleep(min(_NAME_POLL_SECONDS, deadline - now))

    def _find(self, pool: str) -> tuple[PoolDriver[Any], LeaseTable]:
        if not isinstance(driver := self._doorway.find(pool), PoolDriver):
            raise Ending(Code.FAILED_PRECONDITION, QUOTA, is_refusal=False)  # every member tries this first
        if driver.pool is None:
            raise Ending(Code.UNAVAILABLE, "the pool is not being served at the moment")
        return driver, driver.pool.roster.leases

    async def _read(self, stream: Stream, admitted: _Admission) -> None:
        driver, record = admitted.driver, admitted.record
        try:
            while (data := await stream.read()) is not None and record.connected:
                request = _parse(data)
                kind = request.WhichOneof("message")
                if kind == "report":
                    driver.report(record, codec.decode_report(request.report), len(data))
                elif kind == "leave":
                    driver.leave(record, Leave(request.leave.no_agents), len(data))
                    break
                else:
                    raise MemberError(Fault.OUT_OF_TURN, "after the hello come only reports and a leave")
        except REFUSALS as error:
            self._doorway.note_refusal(ending := ending_of(error), stream)
            driver.end(record, ending)


def _parse(data: bytes) -> ParticipateRequest:
    try:
        return ParticipateRequest.FromString(data)
    except DecodeError:
        raise InputError("a message is not a ParticipateRequest") from None


def _hello(data: bytes) -> Hello:
    request = _parse(data)
    if request.WhichOneof("message") != "hello":
        raise Ending(Code.FAILED_PRECONDITION, "a stream must start with a hello")
    check_name("pool", request.hello.pool)
    check_name("member", request.hello.name)
    check_session(request.hello.session)
    return codec.decode_hello(request.hello)
