"""Implements Envoy's rate limit service, so that Envoy enforces a quota pool with no code."""

import logging
import math
from collections.abc import Sequence
from typing import Any

import grpc

from ldp_aimd._gate.pool import Options
from ldp_aimd._llm.forecast import Recent
from ldp_aimd._once import Once
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.quota.messages import NEXT_TO_NOTHING
from ldp_aimd_services.agent import envoy_pb2 as pb
from ldp_aimd_services.agent.calls import Calls, Refusal, permits_or_refusal
from ldp_aimd_services.agent.grpc_api import guarded
from ldp_aimd_services.agent.guard import Guard
from ldp_aimd_services.agent.served import ServedAgents

SERVICE = "envoy.service.ratelimit.v3.RateLimitService"

# A call may wait for half of the time that Envoy gives its answer, and for this long if it sets no limit.
_DEFAULT_WAIT = 0.1
_UNITS = {1.0: 1, 60.0: 2, 3600.0: 3, 86400.0: 4}  # Envoy's numbers for these periods
_UINT32 = 2**32 - 1


class EnvoyApi:
    """Each descriptor names a resource, and its hits are the amount. The domain may name the pool."""

    def __init__(self, agents: ServedAgents, guard: Guard) -> None:
        self._agents, self._guard = agents, guard
        # Envoy Gateway asks with 0 hits, and later charges the same descriptor with nothing to show that
        # the call is over. These are the descriptors that have asked so.
        self._charged_later: Recent[bool] = Recent()
        self._errors = Once(logging.ERROR)

    def handler(self) -> grpc.GenericRpcHandler:
        method: Any = grpc.unary_unary_rpc_method_handler(
            self._should_rate_limit, pb.RateLimitRequest.FromString, pb.RateLimitResponse.SerializeToString
        )
        return grpc.method_handlers_generic_handler(SERVICE, {"ShouldRateLimit": method})

    async def _should_rate_limit(self, request: pb.RateLimitRequest, context: Any) -> pb.RateLimitResponse:
        async with guarded(self._guard, context):
            try:
                calls = self._agents.to_change(
                    request.domain if request.domain in self._agents.by_pool else None
                ).calls
                known = calls.session.resources(calls.session.name)
                resources = [_resource(each, known) for each in request.descriptors] if known else []
                refusal = await self._take(calls, request, resources, context)
            except InputError as error:
                # Envoy turns our error into a bare 500, or lets the call pass, so the cause is logged here.
                self._errors.log(f"a call from Envoy cannot be counted: {error}")
                raise
        if refusal is not None and refusal.reason == "no_aggregator":
            # That is no verdict on the call, so Envoy's `failure_mode_deny` decides.
            await context.abort(grpc.StatusCode.UNAVAILABLE, refusal.message)
        code = pb.OK if refusal is None else pb.OVER_LIMIT
        headers = calls.headers(refusal)
        return pb.RateLimitResponse(
            overall_code=code,
            statuses=_statuses(calls, resources, refusal)
            or [pb.Status(code=code)] * len(request.descriptors),
            response_headers_to_add=[
                pb.Entry(key=key.lower(), value=value) for key, value in headers.items()
            ],
        )

    async def _take(
        self, calls: Calls, request: pb.RateLimitRequest, resources: Sequence[str], context: Any
    ) -> Refusal | None:
        if not calls.limits:
            outcome = await permits_or_refusal([(calls, {})], Options(0))  # in shadow mode, even this passes
            return outcome if isinstance(outcome, Refusal) else None
        for name, limit in calls.limits.items():
            if limit.in_flight:
                raise InputError(
                    f"Envoy cannot release a slot, so it cannot keep the limit on {quoted(name)}; to go "
                    "without that, list the other resources under `resources` in the agent's file"
                )
        asked: dict[str, float] = {}
        charged: dict[str, float] = {}
        refunded: dict[str, float] = {}
        # Hits that may be the charge of a call which asked at another replica. They may overdraw.
        unsure: dict[str, float] = {}
        for descriptor, resource in zip(request.descriptors, resources, strict=False):
            entries = tuple((entry.key, entry.value) for entry in descriptor.entries)
            stated = descriptor.HasField("hits_addend")
            hits = descriptor.hits_addend.value if stated else request.hits_addend or 1
            key, amounts = hash((calls.name, entries)), asked
            if descriptor.is_negative_hits:
                amounts = refunded
            elif ("charge", "after") in entries:
                amounts = charged
            elif ("charge", "before") in entries or not stated:
                pass
            elif hits == 0:
                self._charged_later.put(key, True)
            elif self._charged_later.get(key):
                amounts = charged
            else:
                amounts = unsure
                asked.setdefault(resource, 0)
            # Descriptors are views of one call, so those of one resource do not add up.
            amounts[resource] = max(amounts.get(resource, 0), hits)
        if charged:
            calls.correct(charged)
        if refunded:
            calls.correct({resource: -amount for resource, amount in refunded.items()})
        if not asked:
            return None
        left = context.time_remaining()
        timeout = _DEFAULT_WAIT if left is None else max(left / 2, 0)
        asked = {resource: hits or NEXT_TO_NOTHING for resource, hits in asked.items()}
        outcome = await permits_or_refusal([(calls, asked)], Options(timeout, caller=context.peer()))
        if isinstance(outcome, Refusal):
            return outcome
        if unsure:
            calls.correct({resource: max(hits - asked[resource], 0) for resource, hits in unsure.items()})
        return None


def _resource(descriptor: pb.Descriptor, resources: Sequence[str]) -> str:
    """Return the descriptor's resource: its `resource` entry, or else a generic key or an entry's key."""
    for entry in descriptor.entries:
        if entry.key == "resource":
            if entry.value not in resources:
                raise InputError(
                    f"there is no resource {quoted(entry.value)}{choices(entry.value, resources)}"
                )
            return entry.value
    # Other entries may hold what a client sent, and it must not choose its resource by that.
    fixed = [entry.value for entry in descriptor.entries if entry.key == "generic_key"]
    fixed += [entry.key for entry in descriptor.entries]
    for word in *fixed, "requests", *(resources if len(resources) == 1 else ()):
        if word in resources:
            return word
    raise InputError(f'a descriptor names no resource; give it the entry ("resource", "{resources[0]}")')


def _statuses(calls: Calls, resources: Sequence[str], refusal: Refusal | None) -> list[pb.Status]:
    """Envoy makes its X-RateLimit headers from the one with the least remaining, if it is set to."""
    statuses, figures = [], calls.figures()
    for resource in resources:
        wait = refusal.retry_after if refusal and refusal.resource == resource else 0
        statuses.append(status := pb.Status(code=pb.OK if refusal is None else pb.OVER_LIMIT))
        if (each := figures.get(resource)) is None:
            continue
        status.current_limit.name = resource
        status.current_limit.requests_per_unit = min(int(each.limit.capacity), _UINT32)
        status.current_limit.unit = _UNITS.get(each.limit.per, 0)
        status.limit_remaining = 0 if wait else min(int(each.left), _UINT32)
        status.duration_until_reset.seconds = max(math.ceil(each.full_in), wait)
    return statuses
