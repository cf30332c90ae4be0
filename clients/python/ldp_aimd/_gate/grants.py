"""What stands behind the permits of an agent in this process."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ldp_aimd._gate.permits import Amounts, Granted, Permit, check_resources

if TYPE_CHECKING:
    from ldp_aimd._gate.gate import Gate
    from ldp_aimd._session.call_stream import CallStream
    from ldp_aimd_core.quota.member.blocks import Blocks
    from ldp_aimd_core.quota.member.seat import Call
    from ldp_aimd_core.quota.messages import Refusal


class Grant:
    """A call that the root has granted, in all its pools."""

    def __init__(self, stream: CallStream, call: Call) -> None:
        self._stream, self._call = stream, call

    def __del__(self) -> None:
        if self._call.state == "running":
            self._stream.member.calls.dropped.append(self._call)  # no lock, since this may run at any moment

    def settle(self, used: Sequence[Amounts], label: str, estimated: bool) -> None:
        with self._stream as member:
            if not any(agent.seat.leaving for agent in self._call.agents):
                member.settle(self._call, used, self._stream.clock(), label, estimated)

    def release(self) -> None:
        if self._call.holds:
            with self._stream as member:
                member.release(self._call, self._stream.clock())


class ShadowGrant(Grant):
    """A call that has gone ahead, while a stand-in shows how long it would have waited."""

    def __init__(self, stream: CallStream, call: Call) -> None:
        super().__init__(stream, call)
        call.done = self._answered

    def _answered(self, call: Call, refusal: Refusal | None) -> None:
        """Nobody waits for it. Until now the call has kept this grant alive, so that its end is noticed."""

    def settle(self, used: Sequence[Amounts], label: str, estimated: bool) -> None:
        with self._stream:
            if self._call.state == "waiting":
                self._amend(used)
            elif self._call.state != "over":
                super().settle(used, label, estimated)

    def release(self) -> None:
        with self._stream:
            if self._call.state == "waiting":
                self._amend(self._call.amounts)
            super().release()

    def _amend(self, used: Sequence[Amounts]) -> None:
        """The call has ended before its turn came, so its stand-in needs what it took, and no slot."""
        call = self._call
        amounts = [{**before, **after} for before, after in zip(call.amounts, used, strict=True)]
        for agent, each in zip(call.agents, amounts, strict=True):
            each.update(
                {name: 0.0 for name, limit in agent.seat.limits.items() if limit.in_flight and name in each}
            )
        call.revise, call.ask = None, call.ask._replace(worst_case=False)
        self._stream.member.calls.amend(call, amounts, self._stream.clock())


class JointGrant(Granted):
    """One pool's part of a grant. The call is settled when all its parts are."""

    __slots__ = ("_gate", "_grant", "_place", "_used")

    def __init__(self, grant: Grant, gate: Gate, place: int, used: list[Amounts | None]) -> None:
        self._grant, self._gate, self._place, self._used = grant, gate, place, used

    @staticmethod
    def permits(grant: Grant, amounts: Sequence[Amounts], gates: Sequence[Gate]) -> list[Permit]:
        used: list[Amounts | None] = [None] * len(gates)
        return [
            Permit(amounts[place], JointGrant(grant, gate, place, used)) for place, gate in enumerate(gates)
        ]

    def settle(self, reserved: Amounts, used: Amounts, label: str, estimated: bool) -> None:
        if self._gate.session.running:
            check_resources(used.keys() - reserved.keys(), self._gate.limits)  # a reload may drop one
            self._used[self._place] = used
            if None not in self._used:
                self._grant.settle([each or {} for each in self._used], label, estimated)

    def release(self) -> None:
        if self._gate.session.running:
            self._grant.release()


class BlockGrant:
    """An agent's blocks, from which calls are served without a round trip."""

    def __init__(self, stream: CallStream, blocks: Blocks, gate: Gate) -> None:
        self.stream, self.blocks, self.gate = stream, blocks, gate

    def take(self, amounts: Amounts) -> Permit | None:
        stream = self.stream
        with stream.lock:
            if not self.blocks.take(amounts, now := stream.clock()):
                return None
            if stream.member.calls.urgent:  # the next block has been asked for
                stream.follow_up()
        return Permit(amounts, _FromBlock(self, now))


class _FromBlock(Granted):
    __slots__ = ("_blocks", "_served_at")

    def __init__(self, blocks: BlockGrant, served_at: float) -> None:
        self._blocks, self._served_at = blocks, served_at

    def settle(self, reserved: Amounts, used: Amounts, label: str, estimated: bool) -> None:
        stream, gate = self._blocks.stream, self._blocks.gate
        if gate.session.running:
            check_resources(used.keys() - reserved.keys(), gate.limits)
            with stream:
                self._blocks.blocks.correct(reserved, used, self._served_at, stream.clock())
