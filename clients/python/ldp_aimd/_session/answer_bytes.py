"""A member's own check of the paper's bound, on the bytes that it receives."""

from collections.abc import Callable
from copy import deepcopy

from ldp_aimd._wire import codec
from ldp_aimd_core.protocol.messages import Answer, Cut, unpack
from ldp_aimd_core.rate.member import RateMember


class AnswerBytes:
    """Counts the bytes of answers, and the bytes that their bits need.

    A welcome, a cut and a state that tells of a change are outside the bound. A state that the member could
    have worked out from the bits is counted, and so is a message of an unknown kind.
    """

    def __init__(self, member: Callable[[], RateMember | None]) -> None:
        self.received = self.allowed = 0
        self._member, self._was_cut = member, False

    def decode(self, data: bytes) -> codec.Response | None:
        """Decode and count a message that the member has yet to take in."""
        message = codec.decode_response(data)
        if isinstance(message, Cut):
            self._was_cut = True
        elif message is None:
            self.received += len(data)
        elif isinstance(message, Answer) and not (message.state and self._is_news(message)):
            self.received += len(data)
            self.allowed += codec.answer_size(len(message.bits))
        else:
            self._was_cut = False
        return message

    def _is_news(self, answer: Answer) -> bool:
        assert answer.state is not None
        if (member := self._member()) is None or self._was_cut or answer.state.params != member.params:
            return True
        own = deepcopy(member.pool.price_state)
        for bits in unpack(answer.bits, len(member.params.resources)):
            own.advance(bits)
        return tuple(own.state()) != tuple(answer.state.signal)
