"""The two streams to an aggregator, as far as a connection has to tell them apart."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ldp_aimd._wire import codec, queue_codec
from ldp_aimd_core.protocol.messages import Cut
from ldp_aimd_core.quota.messages import Ping, Reply, Standing


class Dialect(NamedTuple):
    """How to write and read one stream's messages."""

    method: str
    encode: Callable[[Any], Sequence[bytes]]
    decode: Callable[[bytes], Any]  # None for a message of an unknown kind. It may raise ValueError.
    awaits_reply: Callable[[Any], bool]  # whether silence after this message means that the stream is dead
    is_reply: Callable[[Any], bool]
    lease_in: Callable[[Any], float | None]
    urgent: bool  # callers wait for each reply, so a silent stream is soon given up
    most_bytes: int  # in a reply


def _shortest_lease(replies: Sequence[Reply]) -> float | None:
    return min((reply.lease for reply in replies if type(reply) is Standing), default=None)


STEPS = Dialect(
    f"/{codec.SERVICE}/{codec.METHOD}",
    lambda message: [codec.encode_request(message)],
    codec.decode_response,
    lambda _: True,
    lambda message: not isinstance(message, Cut),
    lambda message: message.state and message.state.params.lease,
    urgent=False,
    most_bytes=codec.MAX_MESSAGE_BYTES,
)
CALLS = Dialect(
    f"/{queue_codec.SERVICE}/{queue_codec.METHOD}",
    queue_codec.encode_requests,
    queue_codec.decode_replies,
    lambda requests: Ping in map(type, requests),
    lambda _: True,
    _shortest_lease,
    urgent=True,
    most_bytes=queue_codec.MAX_REPLY_BYTES,
)
