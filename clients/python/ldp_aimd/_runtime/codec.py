"""The core's messages to and from their protobuf form."""

import math

from ldp_aimd.v1 import aggregator_pb2 as pb
from ldp_aimd_core.params import Kind, PoolParams, RuleName
from ldp_aimd_core.protocol.messages import Answer, Cut, Hello, PoolState, Profile, Report, Welcome

SERVICE = pb.DESCRIPTOR.services_by_name["AggregatorService"].full_name
METHOD = "Participate"
MAX_MESSAGE_BYTES = 512 * 1024  # a hello for a pool with the most resources and the longest names fits

LEAVE = pb.ParticipateRequest(leave=pb.Leave()).SerializeToString()

_KINDS: dict[Kind, pb.Kind.ValueType] = {"load": pb.KIND_LOAD, "supply": pb.KIND_SUPPLY}
_RULES: dict[RuleName, pb.Rule.ValueType] = {"paper": pb.RULE_PAPER, "adaptive": pb.RULE_ADAPTIVE_V1}
_KIND_NAMES = {number: name for name, number in _KINDS.items()}
_RULE_NAMES = {number: name for name, number in _RULES.items()}

Response = Welcome | Answer | Cut


def encode_request(message: Hello | Report) -> bytes:
    request = pb.ParticipateRequest()
    if isinstance(message, Report):
        request.report.demand.extend(message.demand)
        if message.profile is not None:
            request.report.profile.CopyFrom(_encode_profile(message.profile))
    else:
        hello = pb.Hello(
            pool=message.pool,
            name=message.name,
            session=message.session,
            profile=_encode_profile(message.profile),
            memory=_encode_state(message.memory) if message.memory else None,
        )
        request.hello.CopyFrom(hello)
    return request.SerializeToString()


def encode_response(message: Response) -> bytes:
    if isinstance(message, Answer):
        answer = pb.Answer(bits=message.bits, state=_encode_state(message.state) if message.state else None)
        response = pb.ParticipateResponse(answer=answer)
    elif isinstance(message, Cut):
        response = pb.ParticipateResponse(cut=pb.Cut(capacity=message.capacity))
    else:
        welcome = pb.Welcome(state=_encode_state(message.state), max_share=message.max_share)
        response = pb.ParticipateResponse(welcome=welcome)
    return response.SerializeToString()


def decode_hello(hello: pb.Hello) -> Hello:
    try:
        memory = _decode_state(hello.memory) if hello.HasField("memory") else None
    except ValueError:
        memory = None  # of a rule that this release lacks: of no use here, and no fault
    profile = _decode_profile(hello.profile) if hello.HasField("profile") else Profile(changed=1)
    return Hello(hello.pool, hello.name, hello.session, profile, memory)


def decode_report(report: pb.Report) -> Report:
    return Report(report.demand[:], _decode_profile(report.profile) if report.HasField("profile") else None)


def decode_response(data: bytes) -> Response | None:
    """None for a message from a later release. Raises ValueError for a pool that we cannot follow."""
    response = pb.ParticipateResponse.FromString(data)
    kind = response.WhichOneof("message")
    if kind == "answer":
        answer = response.answer
        return Answer(answer.bits, _decode_state(answer.state) if answer.HasField("state") else None)
    if kind == "welcome":
        return Welcome(_decode_state(response.welcome.state), response.welcome.max_share)
    return Cut(tuple(response.cut.capacity)) if kind == "cut" else None


def _encode_profile(profile: Profile) -> pb.Profile:
    # A relay adds up whatever its members claim.
    agents, changed = (min(count, 2**32 - 1) for count in (profile.agents, profile.changed))
    return pb.Profile(agents=agents, minimum=profile.minimum, changed=changed)


def _decode_profile(profile: pb.Profile) -> Profile:
    return Profile(profile.agents, dict(profile.minimum), profile.changed)


def _encode_state(state: PoolState) -> pb.PoolState:
    params = state.params
    return pb.PoolState(
        kind=_KINDS[params.kind],
        rule=_RULES[params.rule],
        resources=params.resources,
        capacity=params.capacity,
        constants=params.constants,
        agents=params.agents,
        lease_seconds=params.lease,
        relief=params.relief,
        signal=state.signal,
    )


def _decode_state(state: pb.PoolState) -> PoolState:
    if state.kind not in _KIND_NAMES or state.rule not in _RULE_NAMES:
        raise ValueError("the pool has a kind or rule that this release does not know; upgrade ldp-aimd")
    positive = all(0 < value < math.inf for value in (*state.capacity, state.lease_seconds))
    if not (positive and 0 < len(state.resources) == len(state.capacity)):
        raise ValueError("the pool's state is malformed")
    params = PoolParams(
        kind=_KIND_NAMES[state.kind],
        rule=_RULE_NAMES[state.rule],
        resources=tuple(state.resources),
        capacity=tuple(state.capacity),
        constants=tuple(state.constants),
        agents=state.agents,
        lease=state.lease_seconds,
        relief=tuple(state.relief),
    )
    return PoolState(params, tuple(state.signal))
