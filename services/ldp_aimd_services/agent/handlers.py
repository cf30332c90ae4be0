"""What the agent service does for each request, whether it came over HTTP or gRPC.

A request is a dict whose keys are the fields of its message in agent.proto. None counts as absent.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ldp_aimd._gate.permits import Amounts, check_amounts
from ldp_aimd._gate.pool import Options
from ldp_aimd_core.agents.checks import check_quantity
from ldp_aimd_core.agents.describe import by_resource
from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.agent.calls import Refusal, permits_or_refusal
from ldp_aimd_services.agent.served import ServedAgent, ServedAgents
from ldp_aimd_services.config.section import Section, flag, table

Request = Mapping[str, Any]


class Acquired(NamedTuple):
    """The id of a permit, or the reason for which there is none."""

    outcome: str | Refusal
    release_after: float  # 0 unless the permit holds something until it is released
    headers: Callable[[], dict[str, str]]  # worked out only for a caller over HTTP
    amounts: Amounts | None = None  # what has been granted, if the request does not say that
    also: Sequence["Acquired"] = ()  # the call's permits in other pools


class Handlers:
    """Checks each request that changes something, and carries it out."""

    def __init__(self, agents: ServedAgents) -> None:
        self.agents = agents

    def update(self, request: Request) -> None:
        fields = _fields(request, "cost", "weight", "min", "max", "uses", "priority")
        cost, weight, uses, priority = map(request.get, ("cost", "weight", "uses", "priority"))
        low, high = _bounds(request, "min", 0.0), _bounds(request, "max", math.inf)
        self._agent(fields).update(cost, weight, low, high, None if uses == {} else uses, priority)

    async def acquire(self, request: Request, peer: str) -> Acquired:
        waiting = "timeout_seconds", "priority", "caller", "release_after_seconds"
        fields = _fields(request, "amounts", "also", *waiting, "label", "worst_case", "unbounded", "least")
        needs = [
            (self._agent(part).calls, part.need("amounts", table, '{"tokens": 400}'))
            for part in (fields, *(fields.get("also", _other_pools) or ()))
        ]
        options = Options(
            fields.get("timeout_seconds", _timeout),
            fields.values.get("priority", 0),
            fields.get("caller", _string) or peer,
            fields.get("label", _string) or "",
            bool(fields.get("worst_case", flag)),
            bool(fields.get("unbounded", flag)),
            fields.get("least", check_amounts) or {},
        )
        release_after = fields.get("release_after_seconds", seconds)
        trusted = self.agents.file.trusted
        outcome = await permits_or_refusal(needs, options, trusted)
        if isinstance(outcome, Refusal):
            met = next((calls for calls, _ in needs if calls.name == outcome.pool), needs[0][0])
            return Acquired(outcome, 0.0, partial(met.headers, outcome))
        acquired = []
        for (calls, amounts), permit in zip(needs, outcome, strict=True):
            holds = options.worst_case or calls.holds_slots(permit)
            lease = (release_after or calls.release_after) if holds else 0.0
            granted = permit.amounts if permit.amounts != amounts else None
            key = self.agents.permits.add(permit, lease, None if trusted else calls.check_excess)
            acquired.append(Acquired(key, lease, calls.headers, granted))
        return acquired[0]._replace(also=acquired[1:])

    def settle(self, request: Request) -> None:
        fields = _fields(request, "permit", "amounts", "estimated")
        permit = fields.need("permit", _string, '"..."')
        amounts = fields.need("amounts", table, '{"tokens": 311}')
        self.agents.permits.settle(permit, amounts, bool(fields.get("estimated", flag)))

    def release(self, request: Request) -> None:
        self.agents.permits.release(_fields(request, "permit").need("permit", _string, '"..."'))

    def renew(self, request: Request) -> None:
        self.agents.permits.renew(_fields(request, "permit").need("permit", _string, '"..."'))

    def throttled(self, request: Request) -> None:
        fields = _fields(request, "retry_after_seconds")
        calls, pause = self._agent(fields).calls, fields.get("retry_after_seconds", check_quantity)
        if self.agents.file.trusted:
            calls.throttled(pause)
        else:
            calls.pause(pause or 1.0)

    def _agent(self, fields: Section) -> ServedAgent:
        return self.agents.to_change(fields.get("pool", _string))


def _fields(request: Request, *keys: str) -> Section:
    """Any request may name a pool, though a permit knows its own."""
    return Section({key: value for key, value in request.items() if value is not None}, (*keys, "pool"))


def _other_pools(value: object) -> list[Section]:
    if not isinstance(value, list):
        raise InputError(f"must be a list of pools with their amounts, not {quoted(value)}")
    return [_fields(table(each), "amounts") for each in value]


def _string(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"must be a string, not {quoted(value)}")
    return value


def _timeout(value: object) -> float | None:
    return None if value == math.inf else check_quantity(value)


def _bounds(request: Request, key: str, unbounded: float) -> dict[str, Any]:
    """JSON has no infinity, so null lifts a bound."""
    bounds = by_resource(key, request.get(key))
    return {resource: unbounded if bound is None else bound for resource, bound in bounds.items()}
