"""Follows one call to a model from its reservation to its settlement.

The proxy and the transport drive a `Call` in the same way:

1. `Meter.open` reads the request, and `admit` waits for a permit from each of the model's pools.
2. The request is sent. If it never left, `unsent` gives everything back.
3. `answered` takes the status and headers. The body goes through `feed`, and then `finish`. If the caller
   hangs up and the call `reads_on`, the rest of the body still does.
4. `close` settles, however the call ended.
"""

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future

from ldp_aimd._gate.permits import Amounts, Permit, give_back, settle
from ldp_aimd._gate.pool import Options, Pool, ask_all
from ldp_aimd._llm import vendors
from ldp_aimd._llm.ambiguity import check_unambiguous
from ldp_aimd._llm.answer import AnswerReader, reader_for
from ldp_aimd._llm.charges import Charge, Counting, Tariff
from ldp_aimd._llm.endpoints import Kind
from ldp_aimd._llm.forecast import Forecast, Recent
from ldp_aimd._llm.prices import Prices
from ldp_aimd._llm.request import ModelRequest, read_request
from ldp_aimd._llm.routes import RESOURCES, Routes, budgets_of
from ldp_aimd._llm.usage import Report, Usage
from ldp_aimd._llm.vendors import Vendor
from ldp_aimd._once import Once
from ldp_aimd._session.waiting import result, result_async
from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError

PRIORITY_HEADER = "x-ldp-aimd-priority"
# A vendor refuses these before it counts the request.
_UNCOUNTED_STATUSES = (401, 402, 403, 404, 413)
_NOTHING = dict.fromkeys(RESOURCES, 0.0)
_ERROR_BYTES = 2**14
# How long a call keeps trying to reach an agent service. It is the SDKs' own timeout for connecting.
_UNREACHABLE_SECONDS = 5.0
_RESTATE_SECONDS = 5.0  # a new leader has not heard the vendor's limits
_BACKGROUND_SECONDS = 3600.0  # how long a background response may go unfetched before it is charged in full


class Meter:
    """What the calls to one vendor share: routes, prices, and what has been learned from earlier answers."""

    def __init__(
        self,
        routes: Routes,
        counting: Counting,
        record: Callable[[str, Usage, float], None] | None = None,
        strict: bool = False,
    ) -> None:
        """`record` is given the route, the usage and the dollars of each call that may have been served.

        A `strict` meter refuses a request that the vendor might read as another call.
        """
        self._strict = strict
        self.routes, self.counting, self.record = routes, counting, record
        self.forecast, self.prices = Forecast(counting.expected_output), Prices(counting.prices)
        self.answering_models: Recent[str] = Recent()  # by the name in the request
        self._in_background: dict[str, tuple[float, Call]] = {}  # by the response's id, oldest first
        self._stated: Recent[object] = Recent()  # by model
        self.warn_once = Once().log

    def open(
        self, method: str, origin: str, path: str, headers: Mapping[str, str], body: bytes
    ) -> tuple["Call", bytes]:
        """Return the call, and the body to send. `origin` is the vendor's scheme and host."""
        self._give_up_on_background(time.monotonic() - _BACKGROUND_SECONDS)
        vendor = self.counting.vendor or vendors.vendor_at(origin.partition("://")[2], path)
        cache_matters = vendor in vendors.CACHE_IS_FREE or self.routes.has_rate("usd")
        request, body = read_request(
            method, path, headers, body, self.counting.stream_usage, self._strict, prefixes=cache_matters
        )
        if self._strict:
            check_unambiguous(request, bool(body), vendor, self.routes)
        return Call(self, request, vendor, origin, self.routes.pattern_for(request.model)), body

    def take_over(self, earlier: "Meter") -> None:
        """Go on from a meter with other settings, whose own calls end under those."""
        if earlier.counting.expected_output == self.counting.expected_output:
            self.forecast = earlier.forecast
        self.answering_models, self._in_background = earlier.answering_models, earlier._in_background

    def close(self) -> None:
        self._give_up_on_background(time.monotonic())

    def settle_later(self, response_id: str, call: "Call") -> None:
        self.fetched(response_id, None)  # a server may use an id twice
        self._in_background[response_id] = time.monotonic(), call

    def fetched(self, response_id: str, reader: AnswerReader | None) -> None:
        """Settle a background response from its result, or without one at its reservation."""
        if pending := self._in_background.pop(response_id, None):
            pending[1].served(reader or AnswerReader(pending[1].request))

    def follow_limits(self, pattern: str, model: str, limits: dict[str, float]) -> None:
        """Tell the pools of the limits that an answer states, unless they have just been told."""
        statement = limits, time.monotonic() // _RESTATE_SECONDS
        if not limits or self._stated.get(model) == statement:
            return
        self._stated.put(model, statement)
        for pool in self.routes.own_pools(pattern):
            for resource, limit in limits.items():
                # A pool is meant to stay a little under the vendor's limit.
                rate = pool.limits[resource].rate if resource in pool.limits else 0.0
                if rate and not 0.8 * limit <= rate * 60 <= 1.001 * limit:
                    self.warn_once(
                        f"pool {pool.name} allows {rate * 60:,.0f} {resource} a minute, but the vendor's "
                        f"headers give a limit of {limit:,.0f} for the models {quoted(pattern)}"
                    )
            pool.stated(model, limits)

    def _give_up_on_background(self, begun_by: float) -> None:
        for response_id, (began, _) in self._in_background.copy().items():  # other threads may change it
            if began > begun_by:
                return
            self.fetched(response_id, None)


class Call:
    """One request, with its permits."""

    def __init__(
        self, meter: Meter, request: ModelRequest, vendor: Vendor, origin: str, pattern: str
    ) -> None:
        self.request, self.vendor, self.pattern = request, vendor, pattern
        self.pools = () if request.kind is Kind.COUNT else meter.routes.pools(pattern)
        self.usage, self.dollars = Usage(), 0.0  # what it has been charged for
        self._meter, self._tariff = meter, Tariff(request, vendor, origin, meter.counting, meter.prices)
        self.label = request.model or ""  # the call's line in the bill
        # Whether the worst case is only the most that the model can take. Such a call may run alone on what
        # is left of a budget.
        self.unbounded = self._tariff.unbounded
        self.estimated = False  # whether the settlement is an estimate. It is set before permits are settled.
        self._permits: list[tuple[Pool, Permit]] = []
        self._priced = self._budgeted = self._closed = self._learned_input = False
        self._seen = 0.0
        self._status: int | None = None
        self._headers: Mapping[str, str] = {}
        self._reader = AnswerReader(request)
        self._error = b""

    @property
    def reads_on(self) -> bool:
        """Whether to read the rest of the answer if the caller hangs up, since only its end has the bill.

        A vendor finishes and bills a whole answer anyway. It stops a stream that is broken off, so that one
        is read on only for a budget, which has to be exact.
        """
        if self._closed or self._reader.complete or not self.request.kind.calls_a_model:
            return False
        return self._budgeted or (self._priced and not self._reader.streams)

    def admit(self, timeout: float | None, priority: float) -> None:
        """Wait for a permit from each pool. After an error nothing has been taken."""
        with self._all_or_nothing():
            for future in self._admission(timeout, priority, ""):
                result(future, give_back)

    async def admit_async(self, timeout: float | None, priority: float, caller: str = "") -> None:
        with self._all_or_nothing():
            for future in self._admission(timeout, priority, caller):
                try:
                    await result_async(future, give_back)
                finally:
                    del future  # its error's traceback would hold the request's body in a cycle

    def unsent(self) -> None:
        self._closed = True
        self._settle(Charge(_NOTHING, _NOTHING))

    def answered(self, status: int, headers: Mapping[str, str]) -> None:
        self._status, self._headers = status, headers
        self._reader = reader_for(self.request, headers)
        if self.request.kind.calls_a_model and not vendors.has_its_own_limit(self.request):
            self._meter.follow_limits(self.pattern, self.label, dict(vendors.stated_limits(headers)))

    def feed(self, chunk: bytes) -> bytes:
        """Read a piece of the answer's body, and return what to pass on."""
        if not self._succeeded:
            self._error = (self._error + chunk)[:_ERROR_BYTES]
            return chunk
        reader, had_counts = self._reader, self._reader.has_counts
        passed = reader.feed(chunk)
        if reader.has_counts and not (had_counts or reader.complete):
            self._learn_input(reader.report())  # Anthropic's first event has it, long before the stream ends
        return passed

    def finish(self) -> bytes:
        """The body has ended. Return the last bytes to pass on."""
        return self._reader.finish() if self._succeeded else b""

    def close(self) -> None:
        """Settle. A call that got no answer may have been served, so it keeps its reservation."""
        if self._closed:
            return
        self._closed = True
        request, reader, meter = self.request, self._reader, self._meter
        if self._status is None:
            self.estimated = True
            self._record(Usage(), max((each.amounts.get("usd", 0.0) for _, each in self._permits), default=0))
            self._settle(Charge({}, {}))
        elif not self._succeeded:
            self._failed(self._status, self._error)
        elif not request.kind.calls_a_model:
            dollars = self._tariff.likely_dollars(Usage()) if self._priced else 0.0
            self.estimated = dollars > 0  # it is the user's price for the path
            self._settle(Charge({}, {}))
            self._record(Usage(), dollars)
            if reader.complete:  # it has fetched or cancelled a response, whose own call pays for it
                meter.fetched(reader.response_id or "", reader)
        elif reader.error and not (reader.text_tokens or reader.report()):
            self._failed(vendors.status_of(reader.error), json.dumps(reader.error).encode())
        elif request.background and not reader.complete and reader.response_id:
            for _, permit in self._permits:
                permit.release()
            self._reader = AnswerReader(request)
            meter.settle_later(reader.response_id, self)
        else:
            if reader.error:
                self._slow_down(vendors.status_of(reader.error), json.dumps(reader.error).encode())
            self.served(reader)

    def served(self, reader: AnswerReader) -> None:
        """Settle a call that the vendor has served, from its answer."""
        meter, request, tariff = self._meter, self.request, self._tariff
        report = reader.report()
        dollars = tariff.dollars(report) if report and self._priced else 0.0
        if report and not tariff.is_believable(report.total, dollars or 0.0):
            meter.warn_once(f"an answer of {quoted(self.label)} reports more than its request can have used")
            report = None
        self._learn_input(report)
        # An error before any output leaves nothing more to report.
        is_final = reader.complete or (reader.error and not reader.text_tokens)
        if report is None or dollars is None or not is_final:
            self._estimate(reader, report)
            return
        usage = report.total
        if request.generates_text and reader.complete:
            meter.forecast.learn_output(request, usage.output)
            if reader.streams and reader.text_tokens:
                meter.forecast.learn_text(request, reader.text_tokens, usage.output)
        if report.model:
            meter.answering_models.put(request.model, report.model)
        self._settle(tariff.counted(usage, dollars))
        self._record(usage, dollars)

    @property
    def _succeeded(self) -> bool:
        return self._status is not None and 200 <= self._status < 300

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.unsent()
            raise
        self._seen = self._meter.forecast.seen_share(self.request)

    def _admission(
        self, timeout: float | None, priority: float, caller: str
    ) -> Iterator[Future[list[Permit]]]:
        """Yield what to wait for: that each pool has been reached, and then a permit in all of them."""
        left, pools = _countdown(timeout), list[Pool]()
        for pool in self.pools:
            if not pool.knows_limits:
                yield pool.reach(Options(left(), patience=_UNREACHABLE_SECONDS))
            try:
                self._check(pool)
            except InputError as error:
                if not pool.shadow:
                    raise
                self._meter.warn_once(f"without shadow mode a call would be refused: {error}")
            else:
                pools.append(pool)
        reservations, guessed = self._reservations(pools)
        needs = [(pool, amounts) for pool, amounts in zip(pools, reservations, strict=True) if amounts]
        pools = [pool for pool, _ in needs]
        unbounded = self._budgeted and self.unbounded
        options = Options(
            left(),
            priority,
            caller,
            self.label,
            worst_case=self._budgeted,
            unbounded=unbounded,
            least=self._tariff.least(self._expected()[0].input) if unbounded else {},
            revise=self._reviser(pools) if guessed else None,
            patience=_UNREACHABLE_SECONDS,
        )
        yield (permits := ask_all(needs, options))
        self._permits = list(zip(pools, permits.result(), strict=True))

    def _check(self, pool: Pool) -> None:
        """Refuse a call that the pool could not count, and note what the pool needs to know of it."""
        request, resources = self.request, pool.limits
        for name, limit in resources.items():
            if name not in RESOURCES and not limit.in_flight:
                raise InputError(
                    f"pool {pool.name}: a call to a model cannot be counted in {quoted(name)}; give that "
                    f"resource one of the names {', '.join(RESOURCES)}, or a pool of its own"
                )
        budgeted = bool(budgets_of(pool) - {"requests"})
        if self._tariff.price is None and ("usd" in resources or (budgeted and request.kind is Kind.OTHER)):
            raise InputError(f"pool {pool.name}: {self._tariff.how_to_price()}")
        if budgeted and request.background and request.max_output is None:
            raise InputError(
                f"pool {pool.name}: a background response is charged its worst case unless its result is "
                "fetched, so it must state max_output_tokens"
            )
        self._budgeted |= budgeted
        self._priced |= "usd" in resources

    def _reservations(self, pools: Sequence[Pool]) -> tuple[list[Amounts], bool]:
        """Return what to reserve in each pool, and whether that is a guess."""
        if self.request.kind is Kind.FREE:
            return [_of_a_free_request(pool) for pool in pools], False
        usage, guessed = self._expected()
        return [self._reservation(pool, usage) for pool in pools], guessed

    def _reservation(self, pool: Pool, usage: Usage) -> Amounts:
        tariff, resources, budgets = self._tariff, pool.limits, budgets_of(pool)
        amounts = {name: 1.0 for name, limit in resources.items() if limit.per_call}
        if rates := resources.keys() - amounts.keys() - budgets:
            likely = tariff.held(usage, tariff.likely_dollars(usage) if "usd" in rates else 0.0)
            amounts |= {name: likely[name] for name in rates}
        if budgets:
            worst = tariff.worst_case(usage.input, self._meter.answering_models.get(self.request.model))
            amounts |= {name: worst[name] for name in budgets}
        return {name: amounts[name] for name in resources}

    def _expected(self) -> tuple[Usage, bool]:
        return self._meter.forecast.expected(self.request, self.vendor in vendors.CACHE_UNASKED)

    def _reviser(self, pools: list[Pool]) -> Callable[[], list[Amounts] | None]:
        """A call that waits with a guess takes the forecast as soon as the first answers have made one."""
        final = False

        def revise() -> list[Amounts] | None:
            nonlocal final
            if final:
                return None
            reservations, guessed = self._reservations(pools)
            final = not guessed
            return reservations

        return revise

    def _learn_input(self, report: Report | None) -> None:
        if report and report.total.input and self.request.kind.calls_a_model and not self._learned_input:
            self._learned_input = True
            self._meter.forecast.learn_input(self.request, report.total, self._seen)

    def _slow_down(self, status: int, error: bytes) -> bool:
        """Return whether an error says that the vendor's rate is reached, and if so tell the pools."""
        limited = status == 429 and vendors.is_about_the_rate(self._headers, error)
        if limited and not vendors.has_its_own_limit(self.request):
            for pool in self._meter.routes.own_pools(self.pattern):
                pool.throttled(vendors.retry_after(self._headers, error))
        return limited

    def _failed(self, status: int, error: bytes) -> None:
        used = dict(_NOTHING)
        if self._slow_down(status, error):
            used["requests"] = 1
        elif status not in (429, *_UNCOUNTED_STATUSES) and not vendors.is_turned_away(error):
            used["requests"] = 1
            if self.vendor in vendors.COUNT_ON_ARRIVAL:
                del used["tokens"]
        self._settle(Charge(used, _NOTHING | {"requests": used["requests"]}))

    def _estimate(self, reader: AnswerReader, report: Report | None) -> None:
        """Settle without a final count. Rates take what is likely, and budgets keep their worst case."""
        forecast, request, tariff = self._meter.forecast, self.request, self._tariff
        expected, reported = self._expected()[0], report.total if report else Usage()
        output = reported.output
        if request.generates_text and (reader.streams or not output):
            passed = forecast.output_of_text(request, reader.text_tokens)
            output = max(output, passed if passed or reader.streams else expected.output)
            if passed:
                forecast.learn_output(request, output)
        forecast.remember_prompt(request, self._seen)
        usage = (reported if reported.input else expected)._replace(output=output)
        rates = tariff.counted(usage, tariff.likely_dollars(usage) if self._priced else 0.0).rates
        budgets: dict[str, float] = {}  # a part of an answer may already show more than was reserved
        for pool, permit in self._permits:
            budgets |= {name: permit.amounts[name] for name in budgets_of(pool) & permit.amounts.keys()}
        shown = tariff.counted(reported, tariff.likely_dollars(reported) if self._priced else 0.0).budgets
        budgets = {name: max(amount, shown[name]) for name, amount in budgets.items()}
        self.estimated = True
        self._settle(Charge(rates, budgets))
        self._record(usage, budgets.get("usd", rates["usd"]))

    def _record(self, usage: Usage, dollars: float) -> None:
        self.usage, self.dollars = usage, dollars
        if self._meter.record:
            self._meter.record(self.pattern, usage, dollars)

    def _settle(self, charge: Charge) -> None:
        """A resource that the charge leaves out took what was reserved."""
        permits, self._permits = self._permits, []
        for pool, permit in permits:
            budgets, used = budgets_of(pool), {}
            for name, reserved in permit.amounts.items():
                used[name] = (charge.budgets if name in budgets else charge.rates).get(name, reserved)
            settle(permit, used, self.label, self.estimated)


def read_priority(header: str | None, default: float) -> float:
    if header is None:
        return default
    with contextlib.suppress(ValueError):
        if abs(priority := float(header)) < 1e15:
            return priority
    raise InputError(f"{PRIORITY_HEADER}: must be a number, not {quoted(header)}")


def _of_a_free_request(pool: Pool) -> Amounts:
    """It needs no slot, and it passes a budget of money that is spent."""
    if "requests" not in pool.limits:
        return {}
    return {name: float(name == "requests") for name, limit in pool.limits.items() if limit.per_call}


def _countdown(timeout: float | None) -> Callable[[], float | None]:
    began = time.monotonic()
    return lambda: None if timeout is None else max(began + timeout - time.monotonic(), 0.0)
