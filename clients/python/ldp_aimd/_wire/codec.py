"""The core's messages to and from their protobuf form."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

from ldp_aimd.v1 import aggregator_pb2 as pb
from ldp_aimd_core.model.params import FEATURES, Feature, Kind, PoolParams, RuleName
from ldp_aimd_core.protocol.messages import (
    Answer,
    Cut,
    Hello,
    Leave,
    PoolState,
    Profile,
    Report,
    Welcome,
)

SERVICE = pb.DESCRIPTOR.services_by_name["AggregatorService"].full_name
METHOD = "Participate"
MAX_MESSAGE_BYTES = 512 * 1024  # a hello for a pool with the most resources and the longest names fits

_KINDS: dict[Kind, pb.Kind.ValueType] = {
    "load": pb.KIND_LOAD,
    "supply": pb.KIND_SUPPLY,
}
_RULES: dict[RuleName, pb.Rule.ValueType] = {
    "paper": pb.RULE_PAPER,
    "adaptive": pb.RULE_ADAPTIVE_V1,
}
_FEATURES = {feature: pb.Feature.Value(f"FEATURE_{feature.upper()}") for feature in FEATURES}
_RELIED_ON = {pb.FEATURE_SWITCHING, pb.FEATURE_PINNED, pb.FEATURE_PRIORITY}  # our members use these unasked
_KIND_NAMES = {number: name for name, number in _KINDS.items()}
_RULE_NAMES = {number: name for name, number in _RULES.items()}

Response = Welcome | Answer | Cut


def encode_request(message: Hello | Report | Leave) -> bytes:
    request = pb.ParticipateRequest()
    if isinstance(message, Report):
        request.report.demand.extend(message.demand)
        if message.holds:
            request.report.holds.extend(message.holds)
        if message.profile is not None:
            request.report.profile.CopyFrom(_encode_profile(message.profile))
    elif isinstance(message, Leave):
        request.leave.no_agents = message.no_agents
    else:
        hello = pb.Hello(
            pool=message.pool,
            name=message.name,
            session=message.session,
            profile=_encode_profile(message.profile),
            memory=_encode_state(message.memory) if message.memory else None,
            understands=_encode_features(message.understands),
            relay=message.relay,
        )
        request.hello.CopyFrom(hello)
    return request.SerializeToString()


def encode_response(message: Response) -> bytes:
    if isinstance(message, Answer):
        answer = pb.Answer(bits=message.bits, state=_encode_state(message.state) if message.state else None)
        response = pb.ParticipateResponse(answer=answer)
    elif isinstance(message, Cut):
        response = pb.ParticipateResponse(
            cut=pb.Cut(
                capacity=message.capacity,
                below=message.below,
                above=message.above,
                on=_encode_ids(message.on),
                pinned=message.pinned,
                restarts_handover=message.restarts_handover,
            )
        )
    else:
        welcome = pb.Welcome(
            state=_encode_state(message.state), max_share=message.max_share, reserve=message.reserve
        )
        response = pb.ParticipateResponse(welcome=welcome)
    return response.SerializeToString()


def answer_size(packed: int) -> int:
    """Return the bytes of an answer that holds so many bytes of bits, and nothing else."""
    for _ in range(1 + bool(packed)):  # each of two nested fields has a tag and a length
        packed += 1 + max(math.ceil(packed.bit_length() / 7), 1)
    return packed


def decode_hello(hello: pb.Hello) -> Hello:
    try:
        memory = _decode_state(hello.memory) if hello.HasField("memory") else None
    except ValueError:
        memory = None  # of a rule that this release lacks: of no use here, and no fault
    profile = (
        _decode_profile(hello.profile)
        if hello.HasField("profile")
        else Profile(changed=1, floors=pb.FEATURE_FLOORS in hello.understands)
    )
    return Hello(
        hello.pool,
        hello.name,
        hello.session,
        profile,
        memory,
        _decode_features(hello.understands),
        hello.relay,
    )


def decode_report(report: pb.Report) -> Report:
    decoded = Report(
        report.demand[:], _decode_profile(report.profile) if report.HasField("profile") else None
    )
    if report.holds:
        decoded.holds = report.holds[:]
    return decoded


def decode_response(data: bytes) -> Response | None:
    """None for a message of an unknown kind. Raises ValueError for a pool that we cannot follow."""
    return _decode_short(data) if len(data) <= _SHORT else _decode_response(data)


def _decode_response(data: bytes) -> Response | None:
    response = pb.ParticipateResponse.FromString(data)
    kind = response.WhichOneof("message")
    if kind == "answer":
        answer = response.answer
        state = _decode_state(answer.state) if answer.HasField("state") else None
        return Answer(answer.bits, state)
    if kind == "welcome":
        welcome = response.welcome
        if not _RELIED_ON.issubset(welcome.state.offers):
            raise ValueError("it, or the aggregator above it, is older than 0.2.0; upgrade that first")
        return Welcome(_decode_state(welcome.state), welcome.max_share, tuple(welcome.reserve))
    if kind != "cut":
        return None
    cut = response.cut
    factors = tuple(cut.below), tuple(cut.above)
    return Cut(tuple(cut.capacity), *factors, _decode_ids(cut), tuple(cut.pinned), cut.restarts_handover)


# Nearly every answer is one of a few, with one step's bits and no state.
_SHORT, _decode_short = 8, lru_cache(256)(_decode_response)


def _encode_features(features: frozenset[Feature]) -> list[pb.Feature.ValueType]:
    return sorted(_FEATURES[feature] for feature in features)


def _decode_features(numbers: Sequence[int]) -> frozenset[Feature]:
    return frozenset(feature for feature, number in _FEATURES.items() if number in numbers)


def _encode_ids(ids: frozenset[int] | None) -> pb.Ids | None:
    return None if ids is None else pb.Ids(ids=ids)


def _decode_ids(holder: pb.Cut | pb.PoolState) -> frozenset[int] | None:
    return frozenset(holder.on.ids) if holder.HasField("on") else None


def _encode_profile(profile: Profile) -> pb.Profile:
    # A relay adds up whatever its members claim.
    agents, changed = (min(count, 2**32 - 1) for count in (profile.agents, profile.changed))
    return pb.Profile(
        agents=agents,
        minimum=profile.minimum,
        changed=changed,
        minimum_part=profile.minimum_part,
        switched={
            key: pb.Minimum(by_resource=each, priority=profile.priority.get(key, 0))
            for key, each in profile.switched.items()
        },
        floors=profile.floors,
        pinned=profile.pinned,
    )


def _decode_profile(profile: pb.Profile) -> Profile:
    return Profile(
        profile.agents,
        dict(profile.minimum),
        profile.changed,
        dict(profile.minimum_part),
        {key: dict(profile.switched[key].by_resource) for key in sorted(profile.switched)},
        profile.floors,
        pinned=dict(profile.pinned),
        priority={key: each.priority for key, each in profile.switched.items() if each.priority},
    )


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
        relief=params.minimum_scale,
        signal=state.signal,
        per_seconds=params.per,
        minimum=params.minimum,
        reserved=params.reserved,
        pinned=params.pinned,
        floors=params.floors,
        longer_lease_seconds=params.longer_lease,
        handover_seconds=params.handover,
        handover_unstated=params.handover_unstated,
        on=_encode_ids(params.on),
        offers=_encode_features(FEATURES),
    )


def _decode_state(state: pb.PoolState) -> PoolState:
    if state.kind not in _KIND_NAMES or state.rule not in _RULE_NAMES:
        raise ValueError("the pool has a kind or rule that this release does not know; upgrade ldp-aimd")
    optional = state.per_seconds, state.minimum, state.reserved, state.pinned, state.floors
    numbers = chain(
        state.capacity, *optional, (state.lease_seconds, state.longer_lease_seconds, state.handover_seconds)
    )
    sound = all(0 <= number < math.inf for number in numbers) and state.lease_seconds > 0
    sized = all(len(each) in (0, len(state.capacity)) for each in optional)
    if not (sound and sized and 0 < len(state.resources) == len(state.capacity)):
        raise ValueError("the pool's state is malformed")
    params = PoolParams(
        kind=_KIND_NAMES[state.kind],
        rule=_RULE_NAMES[state.rule],
        resources=tuple(state.resources),
        capacity=tuple(state.capacity),
        constants=tuple(state.constants),
        agents=state.agents,
        lease=state.lease_seconds,
        minimum_scale=tuple(state.relief),
        per=tuple(state.per_seconds),
        minimum=tuple(state.minimum),
        reserved=tuple(state.reserved),
        pinned=tuple(state.pinned),
        floors=tuple(state.floors),
        longer_lease=state.longer_lease_seconds,
        handover=state.handover_seconds,
        handover_unstated=state.handover_unstated,
        on=_decode_ids(state),
    )
    return PoolState(params, tuple(state.signal))
