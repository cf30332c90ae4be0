"""Implements `OperatorService` of operator.proto."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from typing import Any

import grpc

from ldp_aimd._wire.connection import STANDBY
from ldp_aimd.v1 import operator_pb2 as pb
from ldp_aimd.v1 import operator_pb2_grpc
from ldp_aimd_core.model.error_text import choices, quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.model.limits import LARGEST_QUANTITY, NAME_LENGTH
from ldp_aimd_core.model.stored import StoredBill
from ldp_aimd_core.quota import figures
from ldp_aimd_core.quota.budget import Budget, bill_of
from ldp_aimd_services.aggregator.doorway import Doorway
from ldp_aimd_services.aggregator.driver import RootDriver
from ldp_aimd_services.aggregator.past_bills import Packed
from ldp_aimd_services.aggregator.queue_driver import QuotaDriver
from ldp_aimd_services.aggregator.served_pool import ServedPool
from ldp_aimd_services.aggregator.state import StateWriter
from ldp_aimd_services.aggregator.state_format import unpack_bill
from ldp_aimd_services.aggregator.stream import Ending
from ldp_aimd_services.config.periods import period_name
from ldp_aimd_services.store.store import StoreError

SERVICE = pb.DESCRIPTOR.services_by_name["OperatorService"].full_name
_STORE_SECONDS = 5.0

Code = grpc.StatusCode
Bills = dict[tuple[float, str, str], StoredBill]  # by the end of the period, the pool and the resource


class OperatorApi(operator_pb2_grpc.OperatorServiceServicer):
    """The calls that take an operator's token."""

    def __init__(
        self, doorway: Doorway, drivers: Mapping[str, ServedPool], state: Callable[[], StateWriter | None]
    ) -> None:
        self._doorway, self._drivers, self._state = doorway, drivers, state

    async def GetUsage(self, request: pb.GetUsageRequest, context: Any) -> pb.GetUsageResponse:
        async with self._authorized(context, "the bill"):
            state = self._loaded_state()
            try:
                past = await state.past.read() if request.period else {}
            except (StoreError, InputError) as error:
                raise Ending(Code.FAILED_PRECONDITION, f"its store can't be used: {error}") from None
            return await asyncio.to_thread(_usage, past, self._recent_bills(state), request.period)

    async def Adjust(self, request: pb.AdjustRequest, context: Any) -> pb.AdjustResponse:
        async with self._authorized(context, "an adjustment"):
            driver = self._doorway.find(request.pool)
            budgets, state, team = _budgets(driver, request), self._loaded_state(), request.team
            assert isinstance(driver, QuotaDriver)
            now = driver.loop.time()
            if driver.pool.is_new_settlement(f"adjust {request.id}", 1, now):
                for name, amount in request.amounts.items():
                    driver.queue.root.adjust(budgets[name], team, amount, request.reason, now)
                    whose = f"the team {team}" if team else "the pool"
                    what = f"an operator adds {amount:g} to what {whose} has spent of {name}"
                    driver.note(logging.INFO, None, f"{what}, because of {request.reason!r}")
                driver.queue.poke()
            response = pb.AdjustResponse()
            for name, budget in budgets.items():
                response.spent[name] = budget.spent(team or None)
                share = driver.pool.teams[team].shares[name] if team else None
                response.left[name] = budget.left(share, now) if share else budget.available(now)
            if await state.flush(_STORE_SECONDS):
                return response
            if not state.loaded:  # the caller repeats it to the next leader
                raise Ending(Code.UNAVAILABLE, STANDBY)
            cause = "the adjustment is in force, but until the store takes it a crash would lose it"
            raise Ending(Code.FAILED_PRECONDITION, f"{cause}: {state.trouble or 'it is slow'}")

    async def Evict(self, request: pb.EvictRequest, context: Any) -> pb.EvictResponse:
        async with self._authorized(context, "an eviction"):
            driver = self._doorway.find(request.pool)
            if not (isinstance(driver, RootDriver) and driver.spec.params.is_site):
                cause = (
                    f"the pool {request.pool} is no supply with a handover, so its members go by themselves"
                )
                raise Ending(Code.INVALID_ARGUMENT, cause)
            state = self._loaded_state()
            freed = driver.evict(request.member)
            await state.flush(
                _STORE_SECONDS
            )  # if that fails, the member is only counted again after a restart
            return pb.EvictResponse(freed=freed)

    @asynccontextmanager
    async def _authorized(self, context: Any, what: str) -> AsyncIterator[None]:
        """Admit only an operator, and only at the leader."""
        async with self._doorway.answering(context, what) as proof:
            self._doorway.access.authorize_operator(proof)
            if not self._doorway.leads():
                raise Ending(Code.UNAVAILABLE, STANDBY)
            yield

    def _loaded_state(self) -> StateWriter:
        if (state := self._state()) is None:
            raise Ending(Code.FAILED_PRECONDITION, "it serves no budget, and so keeps no bill")
        if not state.loaded:
            raise Ending(Code.FAILED_PRECONDITION, f"its store can't be used: {state.trouble}")
        return state

    def _recent_bills(self, state: StateWriter) -> Bills:
        """Return the last two periods of each budget. Only the store knows of those that are retired."""
        pairs = {
            (pool, resource): (bill_of(calendar), calendar.last)
            for pool, record in state.pools.items()
            for resource, calendar in record.calendars.items()
        }
        for pool, driver in self._drivers.items():
            if isinstance(driver, QuotaDriver):
                served = figures.bills(driver.pool, driver.loop.time())
                pairs |= {(pool, resource): pair for resource, pair in served.items()}
        return {(bill.ends_at, *key): bill for key, pair in pairs.items() for bill in pair if bill}


def _usage(past: Packed, recent: Bills, wanted: str) -> pb.GetUsageResponse:
    response = pb.GetUsageResponse()
    for key in sorted(past.keys() | recent.keys()):
        (ends_at, pool, resource), bill = key, recent.get(key) or unpack_bill(past[key])
        period = period_name(bill.period, bill.timezone, ends_at)
        if wanted == "all" or (period.startswith(wanted) if wanted else time.time() < ends_at):
            for team, label, kind, exact in sorted(bill.lines):
                if amount := round(exact, 9):
                    line = response.lines.add(period=period, pool=pool, team=team, resource=resource)
                    line.amount, line.kind = amount, kind
                    line.model, line.reason = ("", label) if kind == "adjusted" else (label, "")
    return response


def _budgets(driver: ServedPool, request: pb.AdjustRequest) -> dict[str, Budget]:
    """Return the budgets that an adjustment names, or raise `Ending` if it is not valid."""
    resources = driver.pool.resources if isinstance(driver, QuotaDriver) else {}
    budgets = {name: each for name, each in resources.items() if isinstance(each, Budget)}
    if unknown := sorted(request.amounts.keys() - budgets.keys()):
        cause = f"the pool {request.pool} has no budget {quoted(unknown[0])}{choices(unknown[0], budgets)}"
    elif request.team and request.team not in (teams := driver.spec.teams):
        cause = f"the pool {request.pool} has no team {quoted(request.team)}{choices(request.team, teams)}"
    elif not (request.amounts and all(abs(each) <= LARGEST_QUANTITY for each in request.amounts.values())):
        cause = f"give an amount from -{LARGEST_QUANTITY:g} to {LARGEST_QUANTITY:g} for some budget"
    elif len(request.reason) > NAME_LENGTH:
        cause = f"the reason may have at most {NAME_LENGTH} characters"
    elif not 0 < len(request.id) <= NAME_LENGTH:
        cause = f"an adjustment needs an id of 1 to {NAME_LENGTH} characters"
    else:
        return {name: budgets[name] for name in request.amounts}
    raise Ending(Code.INVALID_ARGUMENT, cause)
