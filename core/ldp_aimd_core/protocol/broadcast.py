"""What all members of a pool are told: its parameters, its price state, and the bits of each step."""

from collections import deque
from collections.abc import Sequence

from ldp_aimd_core.model.params import PoolParams
from ldp_aimd_core.protocol.leases import MemberRecord
from ldp_aimd_core.protocol.messages import Answer, PoolState, pack
from ldp_aimd_core.protocol.price_state import PriceState

# A member that has missed more steps than this is sent the pool's state in place of their bits.
MISSED_STEPS = 256


class Broadcast:
    """Keeps the shared state, and works out what each member lacks of it."""

    def __init__(self, params: PoolParams, price_state: PriceState) -> None:
        self.params, self.price_state = params, price_state
        self.steps = self.broadcast_bits = self.delivered_bits = 0
        self.events = [0] * len(params.resources)  # the number of 1 bits, by resource
        self._history: deque[bytes] = deque(maxlen=MISSED_STEPS)
        self.version = 0  # goes up whenever the state moves by something other than the bits
        self._signal = price_state.state()  # as members of this version have it

    def state(self) -> PoolState:
        return PoolState(self.params, self.price_state.state())

    def restate(self, params: PoolParams | None = None) -> None:
        """If the state has moved by more than the bits, every member's next answer must carry it."""
        params, signal = params or self.params, self.price_state.state()
        self.version += signal != self._signal or (params is not self.params and params != self.params)
        self.params, self._signal = params, signal

    def add_step(self, bits: Sequence[bool]) -> None:
        self.restate()
        self.price_state.advance(bits)
        self._signal = self.price_state.state()
        self._history.append(pack(bits))
        self.broadcast_bits += len(bits)
        self.steps += 1
        for column, bit in enumerate(bits):
            self.events[column] += bit

    def mark_current(self, record: MemberRecord) -> None:
        """The member is being sent the whole state."""
        record.sent_state(self.params, self.steps, self.version)

    def answers(self, records: Sequence[MemberRecord], stepped: bool) -> list[tuple[MemberRecord, Answer]]:
        """Make an answer for each record: with the last step's bits if `stepped`, or else a mere renewal.

        Members that are up to date share one `Answer` object, so that it is serialized only once.
        """
        latest = self._history[-1] if stepped else b""
        plain, full = Answer(latest), None
        answers, delivered = [], stepped * len(records)
        for record in records:
            behind = self.steps - record.step
            if record.version == self.version and behind == stepped:
                answer = plain
            elif record.version == self.version and stepped and behind <= MISSED_STEPS:
                answer = Answer(b"".join(list(self._history)[-behind:]))
                delivered += behind - 1
            else:
                answer = full = full or Answer(latest, self.state())
                self.mark_current(record)
            answers.append((record, answer))
        self.delivered_bits += delivered * len(self.events)
        return answers
