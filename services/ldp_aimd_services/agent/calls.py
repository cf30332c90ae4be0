"""Takes permits in one quota pool for callers in other processes, and explains a refusal to them."""

import asyncio
import json
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from ldp_aimd._gate.gate import Gate
from ldp_aimd._gate.permits import Amounts, Permit, check_amounts, check_wait, give_back
from ldp_aimd._gate.pool import Options, ask_all
from ldp_aimd._session.session import Session
from ldp_aimd._session.waiting import result_async
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError, NoPermitError
from ldp_aimd_core.quota.messages import Figures

_LONGEST_HOLDUP = 60.0  # seconds; as long as a proxied call waits by default


class Refusal(NamedTuple):
    """Why a call got no permit in its time, and in how many seconds another try is worth it."""

    reason: str  # a WaitReason of agent.proto, in lower case
    message: str
    retry_after: int  # 0 if waiting would not help
    resource: str  # that of the limit which it met, if that is known
    pool: str

    @classmethod
    def of(cls, error: NoPermitError) -> "Refusal":
        for_good = error.reason == "too_large" or (error.reason == "exhausted" and not error.retry_after)
        retry_after = 0 if for_good else max(math.ceil(error.retry_after), 1)
        return cls(error.reason, error.cause, retry_after, error.resource, error.pool)


class Calls(Gate):
    """One agent's calls, from all of a team's replicas. It is used on one event loop."""

    def __init__(self, session: Session, release_after: float) -> None:
        super().__init__(session, session.name, release_after)
        self.paused_until = 0.0

    async def started(self) -> None:
        while not (self.session.started or self.session.closed):  # the service listens just before it joins
            await asyncio.sleep(0.01)

    def pause(self, seconds: float) -> None:
        """Hold back the permits that this process gives the team, for a 429 that only the team has seen."""
        self.paused_until = max(self.paused_until, time.monotonic() + min(seconds, _LONGEST_HOLDUP))

    def check_debt(self, amounts: Amounts) -> None:
        """Refuse a call so far above a burst that its debt would hold other teams up for long."""
        for name, limit in self.limits.items():
            if limit.rate and amounts.get(name, 0.0) > (most := limit.burst + limit.rate * _LONGEST_HOLDUP):
                raise InputError(f"amounts: one call may take up to {most:g} of {name}; ask for it in parts")

    def check_excess(self, reserved: Amounts, used: Amounts) -> None:
        """Refuse a settlement that would take other teams' turns, or their part of a budget."""
        for name, figures in self.figures().items():
            before = reserved.get(name, 0.0)
            most = before + max(before, figures.left if figures.limit.resets else figures.limit.most)
            if used.get(name, 0.0) > most:
                raise InputError(
                    f"amounts: a permit for {before:g} of {name} can be settled at up to {most:g}; settle "
                    "it at that, and acquire the rest"
                )

    def holds_slots(self, permit: Permit) -> bool:
        return any(limit.in_flight and permit.amounts.get(name) for name, limit in self.limits.items())

    def figures(self) -> dict[str, Figures]:
        """Return how the agent stands in each of its resources."""
        figures = self.session.seating.figures() if self.session.seating else {}
        return {name: figures[name] for name in self.limits if name in figures}

    def status(self) -> dict[str, Any]:
        """The keys are the fields of GetStatusResponse in agent.proto."""
        session, figures = self.session, self.figures()
        reason, message = self._why_calls_wait() if session.stats.waiting else (None, None)
        return {
            "resources": session.resources(session.name),
            "waiting_calls": session.stats.waiting,
            "reason": reason,
            "message": message,
            "pool": session.pool,
            "limits": {
                name: {
                    "capacity": limit.capacity,
                    "per_seconds": limit.per,
                    "burst": limit.burst,
                    "in_flight": limit.in_flight,
                    "resets": limit.resets,
                }
                for name, limit in self.limits.items()
            },
            "left": {name: each.left for name, each in figures.items()},
        }

    def headers(self, refusal: Refusal | None = None) -> dict[str, str]:
        """Return Retry-After for a refusal, and the IETF's RateLimit headers with one policy a resource."""
        refusal = refusal if refusal and refusal.retry_after else None
        headers = {"Retry-After": str(refusal.retry_after)} if refusal else {}
        policies, states = [], []
        for resource, figures in self.figures().items():
            limit, name = figures.limit, json.dumps(resource)
            if limit.in_flight:
                policies.append(f'{name};q={int(limit.capacity)};qu="concurrent-requests"')
            elif limit.per:
                window = max(round(limit.per), 1)
                policies.append(f"{name};q={int(limit.capacity * window / limit.per)};w={window}")
            else:
                policies.append(f"{name};q={int(limit.capacity)}")
            if refusal and refusal.resource in (resource, ""):
                left = figures.left if limit.resets else 0.0  # the refusal is newer than the figures
                states.append(f"{name};r={int(left)};t={refusal.retry_after}")
            else:
                states.append(f"{name};r={int(figures.left)}")
        if policies:
            headers |= {"RateLimit-Policy": ", ".join(policies), "RateLimit": ", ".join(states)}
        return headers

    def _why_calls_wait(self) -> tuple[str, str]:
        standing = self.session.seating and self.session.seating.seat.standing
        if not (standing and self.session.connected):
            return "no_aggregator", self.session.trouble
        if standing.held_up is None:
            return "pool_full", "the calls have only just begun to wait"
        return standing.held_up.reason, standing.held_up.message


async def permits_or_refusal(
    needs: Sequence[tuple[Calls, Amounts]], options: Options, trusted: bool = True
) -> list[Permit] | Refusal:
    """Take a permit in each of these pools, or in none."""
    if options.timeout is not None and not options.timeout >= 0:
        raise InputError(f"timeout_seconds: must be 0 or more, not {quoted(options.timeout)}")
    check_wait(options.timeout, options.priority)
    if len({calls.name for calls, _ in needs}) < len(needs):
        raise InputError("also: a pool is named twice")
    for calls, _ in needs:
        await calls.started()
        if (pause := calls.paused_until - time.monotonic()) > 0:
            if options.timeout is not None and options.timeout < pause:
                cause = "the team has reported a vendor's 429"
                return Refusal("throttled", cause, math.ceil(pause), "", calls.name)
            await asyncio.sleep(pause)
            options = options._replace(timeout=options.timeout and options.timeout - pause)
    try:
        for calls, amounts in () if trusted else needs:
            if not calls.limits:
                give_back(await result_async(calls.reach(options), give_back))
            calls.check_debt(check_amounts(amounts))
        return await result_async(ask_all(needs, options._replace(whole=True)), give_back)
    except NoPermitError as error:
        return Refusal.of(error)
