"""The aggregator's check of the paper's bound, on the bytes that it sends."""

from ldp_aimd._wire.codec import answer_size
from ldp_aimd_core.protocol.broadcast import MISSED_STEPS, Broadcast
from ldp_aimd_core.protocol.leases import MemberRecord
from ldp_aimd_core.protocol.messages import Answer, Cut, Welcome


class AnswerBound:
    """Adds up the bytes that m bits a step need, on each stream. It goes by the steps, not by the answers."""

    def __init__(self) -> None:
        self.allowed = 0
        self._told: dict[MemberRecord, tuple[int, int]] = {}  # the step and the version that each last got

    def kind_of(self, message: Welcome | Answer | Cut, record: MemberRecord, broadcast: Broadcast) -> str:
        """Note a message that is being sent. Return its kind, of which only "answer" is within the bound."""
        if isinstance(message, Cut):
            return "notice"
        step, version = self._told.get(record, (0, 0))
        self._told[record] = broadcast.steps, broadcast.version
        if isinstance(message, Welcome):
            return "welcome"
        behind = broadcast.steps - step
        needs_state = version != broadcast.version or behind > (MISSED_STEPS if message.bits else 0)
        if message.state and needs_state:
            return "notice"
        self.allowed += answer_size(behind * ((len(broadcast.events) + 7) // 8))
        return "answer"

    def forget(self, record: MemberRecord) -> None:
        self._told.pop(record, None)
