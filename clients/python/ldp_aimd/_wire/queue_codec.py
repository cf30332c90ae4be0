"""The messages of the stream of calls, to and from their protobuf form. Decoding raises ValueError."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

from ldp_aimd._wire import codec
from ldp_aimd.v1 import queue_pb2 as pb
from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.model.limits import LARGEST_QUANTITY, NAME_LENGTH
from ldp_aimd_core.model.percent import Percent
from ldp_aimd_core.model.teams import TeamSpec
from ldp_aimd_core.protocol.leases import Fault
from ldp_aimd_core.protocol.messages import Answer, Welcome
from ldp_aimd_core.quota import messages as m

SERVICE = pb.DESCRIPTOR.services_by_name["QueueService"].full_name
METHOD = "Queue"
MAX_REPLY_BYTES = 2**27  # the refusals of all the calls that a process may have waiting fit

_REASONS = {
    reason: pb.RefusalReason.Value(f"REFUSAL_REASON_{reason.upper()}") for reason in get_args(m.Reason)
}
_REASON_NAMES = {number: reason for reason, number in _REASONS.items()}


def encode_requests(requests: Sequence[m.Request]) -> list[bytes]:
    """Return as many messages as it takes to keep each within the limit."""
    message = pb.QueueRequest()
    add = message.items.add
    for request in requests:
        if type(request) is m.Ask:
            _put_ask(add().ask, request)
        elif type(request) is m.Settle:
            _put_settle(add().settle, request)
        else:
            _put_request(add(), request)
    data = message.SerializeToString()
    if len(data) <= codec.MAX_MESSAGE_BYTES or len(requests) == 1:
        return [data]
    half = len(requests) // 2
    return encode_requests(requests[:half]) + encode_requests(requests[half:])


def decode_requests(data: bytes) -> list[m.Request]:
    requests: list[m.Request] = []
    for item in pb.QueueRequest.FromString(data).items:
        kind = item.WhichOneof("item")
        if kind == "ask":
            requests.append(_ask(item.ask))
        elif kind == "settle":
            requests.append(_settle(item.settle))
        elif kind is not None:
            requests.append(_request(kind, item))
    return requests


def encode_replies(replies: Iterable[m.Reply]) -> bytes:
    """Two of these, one after the other, are also one message."""
    message = pb.QueueResponse()
    add = message.items.add
    for reply in replies:
        match reply:
            case m.Grant():
                grant = add().grant
                grant.id, grant.waited_seconds, grant.time, needs = reply
                _put_needs(grant.needs, needs)
            case m.Counted(sequences):
                add().counted.sequences.extend(sequences)
            case m.Refusal():
                add(refusal=_encode_refusal(reply))
            case m.Pong(time):
                add(pong=time)
            case m.Standing():
                _put_standing(add().standing, reply)
            case m.Unseated(seat, fault, text):
                add(unseated=pb.Unseated(seat=seat, fault=fault.name, message=text))
            case m.Step(seat, response):
                add(step=pb.Step(seat=seat)).step.response.ParseFromString(codec.encode_response(response))
    return message.SerializeToString()


def decode_replies(data: bytes) -> list[m.Reply]:
    replies: list[m.Reply] = []
    for item in pb.QueueResponse.FromString(data).items:
        match item.WhichOneof("item"):
            case "grant":
                grant = item.grant
                replies.append(m.Grant(grant.id, grant.waited_seconds, grant.time, _needs(grant.needs)))
            case "counted":
                replies.append(m.Counted(item.counted.sequences[:]))
            case "refusal":
                replies.append(_refusal(item.refusal))
            case "pong":
                replies.append(m.Pong(item.pong))
            case "standing":
                replies.append(_standing(item.standing))
            case "unseated":
                fault = Fault.__members__.get(item.unseated.fault, Fault.DENIED)
                replies.append(m.Unseated(item.unseated.seat, fault, item.unseated.message))
            case "step":
                response = codec.decode_response(item.step.response.SerializeToString())
                if isinstance(response, Welcome | Answer):
                    replies.append(m.Step(item.step.seat, response))
    return replies


def _put_needs(field: Any, needs: Sequence[m.Need]) -> None:
    for seat, agent, amounts in needs:
        need = field.add()
        need.seat, need.agent, by_name = seat, agent, need.amounts
        for name, amount in amounts.items():
            by_name[name] = amount


def _needs(field: Sequence[pb.Need]) -> list[m.Need]:
    needs = []
    for need in field[:]:
        by_name, amounts = need.amounts, {}
        for name in by_name:
            if not 0 <= (amount := by_name[name]) <= LARGEST_QUANTITY:
                raise ValueError(f"an amount must be a number from 0 to {LARGEST_QUANTITY:g}")
            amounts[name] = amount
        needs.append(m.Need(need.seat, need.agent, amounts))
    return needs


def _put_ask(message: pb.Ask, ask: m.Ask) -> None:
    message.id = ask.id
    _put_needs(message.needs, ask.needs)
    if ask.timeout < math.inf:
        message.timeout_seconds = ask.timeout
    if any(ask[3:]):
        message.priority, message.caller, message.label = ask.priority, _name(ask.caller), _name(ask.label)
        message.worst_case, message.unbounded, message.block, message.replaces = ask[6:10]
        message.least.update(ask.least)


def _ask(ask: pb.Ask) -> m.Ask:
    timeout = ask.timeout_seconds if ask.HasField("timeout_seconds") else math.inf
    if not (ask.id and timeout >= 0 and math.isfinite(ask.priority)):
        raise ValueError("an ask needs an id above 0, a timeout of 0 or more, and a finite priority")
    names = ask.caller[:NAME_LENGTH], ask.label[:NAME_LENGTH]
    flags = ask.worst_case, ask.unbounded, ask.block
    return m.Ask(ask.id, _needs(ask.needs), timeout, ask.priority, *names, *flags, ask.replaces, ask.least)


def _put_settle(message: pb.Settle, settle: m.Settle) -> None:
    message.sequence, message.id, message.age_seconds = settle.sequence, settle.id, settle.age
    _put_needs(message.reserved, settle.reserved)
    _put_needs(message.used, settle.used)
    if settle.label or settle.estimated or settle.calls:
        message.label, message.estimated, message.calls = _name(settle.label), settle.estimated, settle.calls


def _settle(settle: pb.Settle) -> m.Settle:
    needs = _needs(settle.reserved), _needs(settle.used)
    age, label = _seconds(settle.age_seconds), settle.label[:NAME_LENGTH]
    return m.Settle(settle.sequence, settle.id, *needs, age, label, settle.estimated, settle.calls)


def _put_request(item: pb.MemberItem, request: m.Request) -> None:
    match request:
        case m.Hello(session):
            item.session = session
        case m.Ping(hurry):
            item.ping.hurry = hurry
        case m.Cancel(number):
            item.cancel = number
        case m.Release(number):
            item.release = number
        case m.Leave(seat):
            item.leave = seat
        case m.Running(ask):
            _put_ask(item.running, ask)
        case m.Stated(seat, model, amounts):
            item.stated.CopyFrom(
                pb.Stated(per_minute=pb.Need(seat=seat, amounts=amounts), model=_name(model))
            )
        case m.Throttled(seat, seconds):
            item.throttled.CopyFrom(pb.Throttled(seat=seat, seconds=seconds))
        case m.Bounds(seat, agent, bounds):
            item.bounds.CopyFrom(
                pb.Bounds(seat=seat, agent=agent, min=_encode(bounds.min), max=_encode(bounds.max))
            )
        case m.Bid(seat, demands):
            item.bid.seat = seat
            for agent, demand in demands.items():
                item.bid.demands[agent].amounts.extend(demand)
        case m.Join():
            join = item.join
            join.seat, join.pool, join.name, join.team, join.agents, join.bids = request[:6]
            join.floors.extend(pb.Bounds(min=_encode(each.min)) for each in request.floors)
            join.returning, join.census, join.census_version = request[7:]


def _request(kind: str, item: pb.MemberItem) -> m.Request:
    match kind:
        case "ping":
            return m.Ping(item.ping.hurry)
        case "cancel":
            return m.Cancel(item.cancel)
        case "release":
            return m.Release(item.release)
        case "leave":
            return m.Leave(item.leave)
        case "session":
            return m.Hello(item.session)
        case "running":
            return m.Running(_ask(item.running))
        case "stated":
            [(seat, _, amounts)] = _needs([item.stated.per_minute])
            return m.Stated(seat, item.stated.model[:NAME_LENGTH], amounts)
        case "throttled":
            return m.Throttled(item.throttled.seat, _seconds(item.throttled.seconds))
        case "bounds":
            return m.Bounds(item.bounds.seat, item.bounds.agent, _bounds(item.bounds))
        case "bid":
            demands = {agent: each.amounts[:] for agent, each in sorted(item.bid.demands.items())}
            if not all(0 <= amount <= LARGEST_QUANTITY for each in demands.values() for amount in each):
                raise ValueError("a demand is negative, infinite or NaN")
            return m.Bid(item.bid.seat, demands)
    join = item.join
    who = join.seat, join.pool, join.name, join.team, join.agents or 1
    floors = [_bounds(each) for each in join.floors]
    return m.Join(*who, join.bids, floors, join.returning, join.census, join.census_version)


def _encode(bounds: Mapping[str, float]) -> dict[str, pb.Bound]:
    return {name: pb.Bound(amount=each, percent=isinstance(each, Percent)) for name, each in bounds.items()}


def _bounds(bounds: pb.Bounds) -> TeamSpec:
    low, high = (
        {name: Percent(each.amount) if each.percent else each.amount for name, each in given.items()}
        for given in (bounds.min, bounds.max)
    )
    if not (
        all(0 <= each <= LARGEST_QUANTITY for each in low.values())
        and all(each >= 0 for each in high.values())
    ):
        raise ValueError("a floor or a cap is negative or NaN, or a floor is infinite")
    return TeamSpec(min=low, max=high)


def _encode_refusal(refusal: m.Refusal) -> pb.Refusal:
    return pb.Refusal(
        id=refusal.id,
        reason=_REASONS[refusal.reason],
        message=refusal.message,
        retry_after_seconds=refusal.retry_after,
        seat=refusal.seat,
        resource=refusal.resource,
    )


def _refusal(refusal: pb.Refusal) -> m.Refusal:
    reason = _REASON_NAMES.get(refusal.reason, "pool_full")
    return m.Refusal(
        refusal.id, reason, refusal.message, refusal.retry_after_seconds, refusal.seat, refusal.resource
    )


def _put_standing(message: pb.Standing, standing: m.Standing) -> None:
    message.seat, message.lease_seconds = standing.seat, standing.lease
    message.teams, message.census = standing.teams, standing.census
    message.census_version = standing.census_version
    if standing.held_up is not None:
        message.held_up.CopyFrom(_encode_refusal(standing.held_up))
    for limit, left, full_in, alone, reserve, floors in standing.resources:
        each = message.resources.add(name=limit.name, capacity=limit.capacity, per_seconds=limit.per)
        each.burst, each.window, each.in_flight, each.resets = (
            limit.burst,
            limit.window,
            limit.in_flight,
            limit.resets,
        )
        each.left, each.full_in_seconds, each.alone, each.reserve, each.floors = (
            left,
            full_in,
            alone,
            reserve,
            floors,
        )


def _standing(standing: pb.Standing) -> m.Standing:
    if not (standing.resources and 0 < standing.lease_seconds < math.inf):
        raise ValueError("the pool's standing is malformed")
    figures = [
        m.Figures(
            Limit(
                each.name,
                each.capacity,
                each.per_seconds,
                each.burst,
                each.window,
                each.in_flight,
                each.resets,
            ),
            *(each.left, each.full_in_seconds, each.alone, each.reserve, each.floors),
        )
        for each in standing.resources
    ]
    held_up = _refusal(standing.held_up) if standing.HasField("held_up") else None
    return m.Standing(
        standing.seat,
        figures,
        standing.lease_seconds,
        standing.teams,
        standing.census,
        held_up,
        standing.census_version,
    )


def _seconds(seconds: float) -> float:
    if not 0 <= seconds < math.inf:
        raise ValueError("a time is negative, infinite or NaN")
    return seconds


def _name(text: str) -> str:
    """Callers choose these, and protobuf refuses a lone surrogate."""
    return text[:NAME_LENGTH].encode(errors="replace").decode()
