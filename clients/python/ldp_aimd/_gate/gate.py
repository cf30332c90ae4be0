"""One agent's calls in a quota pool, through this process's stream of calls."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import TYPE_CHECKING, cast

from ldp_aimd._gate.grants import BlockGrant, Grant, JointGrant, ShadowGrant
from ldp_aimd._gate.permits import (
    Amounts,
    Granted,
    Permit,
    check_amounts,
    check_resources,
    check_retry_after,
    check_wait,
    give_back,
)
from ldp_aimd._gate.pool import Options, Pool
from ldp_aimd._session.waiting import no_grant, resolve, result, result_async
from ldp_aimd_core.model.errors import Error, ExhaustedError, InputError, NoPermitError, printable
from ldp_aimd_core.model.limit import Limit
from ldp_aimd_core.quota.member.calls import correct
from ldp_aimd_core.quota.member.seat import Call
from ldp_aimd_core.quota.messages import Ask, Refusal, Stated

if TYPE_CHECKING:
    from ldp_aimd._session.seating import Seating
    from ldp_aimd._session.session import Session

# In shadow mode no caller waits, so only these limit the queue of calls that would have waited.
_SHADOW_QUEUE_LIMIT, _SHADOW_TIMEOUT = 10_000, 60.0


class Gate:
    """A `Pool` behind one agent of a session. It is safe to use from any thread or event loop."""

    def __init__(self, session: Session, name: str, release_after: float = math.inf) -> None:
        self.session, self.name, self._agent, self.release_after = session, session.pool, name, release_after
        self._spec = session.spec(name)  # for what an update cannot change
        self.shadow = self._spec.shadow
        self._blocks: BlockGrant | None = None
        self._all_limits: Mapping[str, Limit] = {}
        self._limits: Mapping[str, Limit] = {}
        self._ones: dict[str, float] = {}  # what a call takes unless it says otherwise

    @property
    def limits(self) -> Mapping[str, Limit]:
        seating = self.session.seating
        if seating is not None and seating.seat.limits is not self._all_limits:
            limits = seating.seat.limits
            own = {name: limit for name, limit in limits.items() if self._spec.counts(limit)}
            self._ones = {name: 1.0 for name, limit in own.items() if limit.per_call}
            self._limits, self._all_limits = own, limits  # last, since other threads go by them
        return self._limits

    @property
    def knows_limits(self) -> bool:
        return bool(self.limits)

    def acquire(self, amounts: Amounts, timeout: float | None = None, priority: float = 0.0) -> Permit:
        check_wait(timeout, priority)
        if permit := self.take(self._whole(amounts)):
            return permit
        return result(self._ask([(self, amounts)], Options(timeout, priority, whole=True)), give_back)[0]

    async def acquire_async(self, amounts: Amounts, options: Options) -> Permit:
        check_wait(options.timeout, options.priority)
        if permit := self.take(self._whole(amounts)):
            return permit
        return (await result_async(self._ask([(self, amounts)], options._replace(whole=True)), give_back))[0]

    def try_acquire(self, amounts: Amounts) -> Permit | None:
        try:
            return self.acquire(amounts, 0)
        except NoPermitError:
            return None

    def take(self, amounts: Amounts) -> Permit | None:
        """Serve just these amounts from the agent's block, if it has one. That needs no round trip."""
        blocks = self._blocks
        # The session is checked first, since a fork may have left the lock held.
        if blocks is not None and self.session.running and type(amounts) is dict:
            return blocks.take(amounts)
        return None

    def reach(self, options: Options) -> Future[list[Permit]]:
        return self.ask([(self, {})], options)

    def joins(self, other: Pool) -> bool:
        if not isinstance(other, Gate) or other.name == self.name or other.shadow != self.shadow:
            return False
        own, others = self.session.seating, other.session.seating
        return own is not None and others is not None and own.stream is others.stream

    def ask(self, needs: Sequence[tuple[Pool, Amounts]], options: Options) -> Future[list[Permit]]:
        amounts = self._whole(needs[0][1]) if options.whole else needs[0][1]
        if len(needs) == 1 and amounts and (permit := self.take(amounts)):
            future: Future[list[Permit]] = Future()
            future.set_result([permit])
            return future
        return self._ask(needs, options)

    def _whole(self, amounts: Amounts) -> Amounts:
        """Add 1 of `requests` and of each slot, where the amounts leave them out."""
        if self.limits and self._ones and (type(amounts) is dict or isinstance(amounts, Mapping)):
            return {**self._ones, **amounts}
        return amounts

    def _ask(self, needs: Sequence[tuple[Pool, Amounts]], options: Options) -> Future[list[Permit]]:
        gates = [cast(Gate, pool) for pool, _ in needs]
        future: Future[list[Permit]] = Future()
        amounts: list[Amounts] = [gate._checked(each) for gate, (_, each) in zip(gates, needs, strict=True)]
        complete = None
        if options.whole:
            complete = None if all(gate.limits for gate in gates) else partial(_complete, gates)
            amounts = _complete(gates, amounts)
        if self.shadow and (not self.session.running or self.session.stats.waiting >= _SHADOW_QUEUE_LIMIT):
            self.session.stats.refuse()
            future.set_result([Permit(each, Granted()) for each in amounts])
            return future
        seatings = [gate._seating() for gate in gates]
        timeout = (
            options.timeout if options.timeout is not None else _SHADOW_TIMEOUT if self.shadow else math.inf
        )
        ask = Ask(0, (), max(timeout, 0.0), *options[1:6], least=options.least)
        with (stream := seatings[0].stream) as member:
            agents = [seating.agent(gate._agent) for seating, gate in zip(seatings, gates, strict=True)]
            if any(agent.seat.leaving for agent in agents):
                raise _ended(gates)
            call = Call(
                agents,
                amounts,
                partial(_answered, gates, future),
                ask,
                options.revise,
                self.release_after,
                complete,
            )
            if self.shadow:
                shadow = ShadowGrant(stream, call)
                future.set_result(JointGrant.permits(shadow, amounts, gates))
            member.ask(call, now := stream.clock())
            if len(agents) == 1 and not self.shadow and any(amounts[0].values()):
                self._note_single(seatings[0], amounts[0], now)
        future.add_done_callback(partial(_cancel_if_abandoned, seatings[0], call))
        return future

    def correct(self, differences: Amounts) -> None:
        """Count what a call took without a permit, or with negative amounts give that back."""
        seating = self._seating()
        with seating.stream as member:
            self.session.stats.settled(
                {name: -each for name, each in differences.items()}, dict.fromkeys(differences, 0.0)
            )
            now, agent = seating.stream.clock(), seating.agent(self._agent)
            correct(member.calls, agent, differences, now, now)
            member.blocks(agent).end_if_spending(differences, now)

    def throttled(self, retry_after: float | None) -> None:
        self.session.throttled(check_retry_after(retry_after))

    def stated(self, model: str, per_minute: Amounts) -> None:
        if self.session.running and (seating := self.session.seating) is not None:
            with seating.stream as member:
                member.calls.send(Stated(seating.seat.number, model, per_minute))

    def _checked(self, amounts: Amounts) -> dict[str, float]:
        amounts = check_amounts(amounts)
        check_resources(amounts, self.limits or self._spec.resources)
        return amounts

    def _seating(self) -> Seating:
        if not self.session.running or (seating := self.session.take_seat()) is None:
            raise _ended([self])
        return seating

    def _note_single(self, seating: Seating, amounts: Amounts, now: float) -> None:
        blocks = seating.stream.member.blocks(seating.agent(self._agent))
        if self._blocks is None or self._blocks.blocks is not blocks:
            self._blocks = BlockGrant(seating.stream, blocks, self)
        blocks.note_single(amounts, now)


def _complete(gates: Sequence[Gate], amounts: Sequence[Amounts]) -> list[Amounts]:
    return [gate._whole(each) for gate, each in zip(gates, amounts, strict=True)]


def _answered(
    gates: Sequence[Gate], future: Future[list[Permit]], call: Call, refusal: Refusal | None
) -> None:
    if refusal is not None:
        resolve(future, _error(gates, call, refusal))
    else:
        seating = cast("Seating", call.agents[0].seat.owner)
        resolve(future, JointGrant.permits(Grant(seating.stream, call), call.amounts, gates))


def _cancel_if_abandoned(seating: Seating, call: Call, future: Future[list[Permit]]) -> None:
    if future.cancelled():
        with seating.stream as member:
            member.calls.cancel(call, seating.stream.clock())


def _error(gates: Sequence[Gate], call: Call, refusal: Refusal) -> Exception:
    if not refusal.message:
        return _ended(gates)
    numbers = [agent.seat.number for agent in call.agents]
    place = numbers.index(refusal.seat) if refusal.seat in numbers else 0
    gate, cause = gates[place], printable(refusal.message)
    if refusal.reason == "invalid":
        return InputError(cause)
    if refusal.reason == "no_aggregator":
        cause = next((each.session.trouble for each in gates if not each.session.connected), cause)
    if refusal.reason in ("exhausted", "too_large"):
        message = f"{gate._agent}: {cause}"
    else:
        wanted = " and ".join(f"{amount:g} of {name}" for name, amount in call.amounts[place].items())
        message = f"{gate._agent}: timed out waiting for {wanted or 'its turn'}: {cause}"
    kind = ExhaustedError if refusal.reason == "exhausted" else NoPermitError
    return kind(message, refusal.retry_after, refusal.reason, cause, gate.name, refusal.resource)


def _ended(gates: Sequence[Gate]) -> Exception:
    """Return the error of a call whose agent can make none."""
    for gate in gates:
        session = gate.session
        if not session.running:
            return no_grant(session)
        if session.seating is None:
            kind = session.view.params.kind if session.view else "rate"
            return InputError(
                f"{session.pool} is a {kind} pool, which grants rates: use the agent's limiter, or give "
                'the pool kind = "quota"'
            )
    return Error(f"{gates[0]._agent} has been removed")
