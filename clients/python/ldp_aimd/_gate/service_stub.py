"""The calls of the agent service, for its Python clients."""

import contextlib
import logging
import math
import os
import secrets
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import Any, cast

import grpc

from ldp_aimd._gate.permits import (
    Amounts,
    Granted,
    Permit,
    check_amounts,
    check_resources,
    check_retry_after,
    give_back,
)
from ldp_aimd._gate.pool import Options, Pool
from ldp_aimd._once import Once
from ldp_aimd._session.alarms import set_alarm
from ldp_aimd._session.grants import clock
from ldp_aimd._session.waiting import forward, resolve
from ldp_aimd._wire.credentials import (
    FilePath,
    Tls,
    bearer,
    channel_credentials,
    check_address,
    open_channel,
)
from ldp_aimd.v1 import agent_pb2 as pb
from ldp_aimd.v1.agent_pb2_grpc import AgentServiceStub
from ldp_aimd_core.agents.checks import check_name
from ldp_aimd_core.model.errors import (
    Error,
    ExhaustedError,
    InputError,
    NoPermitError,
    RefusedError,
    printable,
)
from ldp_aimd_core.model.limit import Limit

log = logging.getLogger("ldp_aimd")
Code = grpc.StatusCode

_OPTIONS: list[tuple[str, Any]] = [
    ("grpc.enable_http_proxy", 0),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    # A frozen service is noticed while a call waits for it.
    ("grpc.keepalive_time_ms", 3000),
    ("grpc.http2.ping_timeout_ms", 3000),
    ("grpc.http2.max_pings_without_data", 0),
]
# For an answer that does not wait for the pool.
_ANSWER_SECONDS = 5.0
_RETRY_SECONDS, _REVISE_SECONDS = 0.1, 0.25
_WARN_SECONDS = 5.0
_LIMITS_SECONDS = 1.0  # the service tells nobody of a reload, so the limits are read again
_RENEWALS = 3  # of a permit within its `release_after`, so that one may be lost
_LONGEST = 1e8  # gRPC's deadlines overflow


class ServiceStub:
    """A `Pool` behind an agent service, over blocking gRPC.

    The channel is opened with a process's first call, so each worker of a pre-fork server gets its own.
    """

    def __init__(self, address: str, pool: str | None, token_file: FilePath | None, tls: Tls | None) -> None:
        check_address("agent service", address)
        bearer(token_file)  # a bad file shows now, in the caller
        if tls is not None:
            channel_credentials(tls)
        self.address, self._token_file, self._tls = address, token_file, tls
        if pool is not None:
            check_name("pool", pool)
        self.pool = pool or ""
        self.name = pool or f"at {address}"
        self.limits: Mapping[str, Limit] = {}
        self._limits_read_at, self.shadow = -math.inf, False
        self.outage = Once()
        self._pid: int | None = None
        self._pending: set[Future[Any]] = set()  # calls that nobody waits for
        self._opening = threading.Lock()
        self._closed = False

    @property
    def knows_limits(self) -> bool:
        return bool(self.limits) and clock() < self._limits_read_at + _LIMITS_SECONDS

    def reach(self, options: Options) -> "Future[list[Permit]]":
        """Only a call can wait for the service to join its pool, so one is made and given back if need be."""
        reached: Future[list[Permit]] = Future()

        def ask_unless_known(status: "Future[list[Permit]]") -> None:
            if self.limits:
                resolve(reached, [])
                return
            try:
                asked = self.ask([(self, {})], options)
            except Exception as error:
                resolve(reached, error)
            else:
                reached.add_done_callback(lambda _: asked.cancel())
                asked.add_done_callback(read_status)

        def read_status(permits: "Future[list[Permit]]") -> None:
            if permits.cancelled() or permits.exception():
                forward(permits, reached, give_back)
            else:
                give_back(permits.result())
                forward(self._read_limits(), reached, id)

        self._read_limits().add_done_callback(ask_unless_known)
        return reached

    def joins(self, other: Pool) -> bool:
        if not isinstance(other, ServiceStub) or other.name == self.name:
            return False
        return (other.address, other._token_file) == (self.address, self._token_file)

    def ask(self, needs: Sequence[tuple[Pool, Amounts]], options: Options) -> "Future[list[Permit]]":
        """While the service is away this keeps trying."""
        stubs = [cast("ServiceStub", pool) for pool, _ in needs]
        return _Asking(stubs, [check_amounts(amounts) for _, amounts in needs], options).future

    def stated(self, model: str, per_minute: Amounts) -> None:
        """The agent service has no request for these."""

    def throttled(self, retry_after: float | None) -> None:
        request = pb.ThrottledRequest(retry_after_seconds=check_retry_after(retry_after), pool=self.pool)
        self._send("a 429", self._stub().Throttled, request)

    def close(self) -> None:
        if self._pid == os.getpid() and not self._closed:
            wait(self._pending.copy())
            self._closed = True
            self._channel.close()
        self._closed = True

    def ask_once(
        self, needs: Sequence[tuple["ServiceStub", Amounts]], timeout: float, options: Options
    ) -> "Future[list[Permit]]":
        """The future fails with TimeoutError, ConnectionError or an error of ours."""
        stub, seconds = self._stub(), None if timeout == math.inf else min(max(timeout, 0.0), _LONGEST)
        request = pb.AcquireRequest(
            amounts=needs[0][1],
            also=[pb.PoolAmounts(pool=other.pool, amounts=amounts) for other, amounts in needs[1:]],
            timeout_seconds=seconds,
            priority=options.priority,
            caller=self._caller,
            pool=self.pool,
            label=options.label.encode(errors="replace").decode(),
            worst_case=options.worst_case,
            unbounded=options.unbounded,
            least=options.least,
        )

        def permits(response: pb.AcquireResponse) -> list[Permit]:
            if response.permit:
                return [
                    Permit(
                        each.amounts or amounts,
                        _Remote(own, each.permit, each.holds_slots, each.release_after_seconds),
                    )
                    for (own, amounts), each in zip(needs, [response, *response.also], strict=True)
                ]
            cause, reason = printable(response.message), pb.WaitReason.Name(response.reason)
            details = (
                response.retry_after_seconds,
                reason.removeprefix("WAIT_REASON_").lower(),
                cause,
                printable(response.pool) or self.name,
            )
            if response.reason == pb.WAIT_REASON_EXHAUSTED:
                raise ExhaustedError(cause, *details)
            if response.reason == pb.WAIT_REASON_TOO_LARGE:
                raise NoPermitError(cause, *details)
            raise NoPermitError(f"timed out waiting for a permit: {cause}", *details)

        deadline = None if seconds is None else seconds + _ANSWER_SECONDS
        return self._call(stub.Acquire.future, request, deadline, permits, give_back)

    def release(self, permit: str) -> None:
        if not self._closed:
            self._send("a release", self._stub().Release, pb.ReleaseRequest(permit=permit))

    def renew(self, permit: str) -> None:
        if not self._closed:
            self._send("a renewal", self._stub().Renew, pb.RenewRequest(permit=permit))

    def settle(self, permit: str, reserved: Amounts, used: Amounts, estimated: bool) -> None:
        if self._closed:
            return
        if not used.keys() <= reserved.keys():
            if not self.limits:
                with contextlib.suppress(ConnectionError):
                    self._read_limits().result()
            check_resources(used, self.limits)
        request = pb.SettleRequest(permit=permit, amounts=used, estimated=estimated)
        self._send("a settlement", self._stub().Settle, request)

    def _read_limits(self) -> "Future[list[Permit]]":
        def read(status: pb.GetStatusResponse) -> list[Permit]:
            self.name = status.pool or self.name
            self.limits = {
                name: Limit(
                    name, each.capacity, each.per_seconds, each.burst, False, each.in_flight, each.resets
                )
                for name, each in status.limits.items()
            } or self.limits  # a service that has just started has none
            return []

        self._limits_read_at = clock()
        return self._call(
            self._stub().GetStatus.future, pb.GetStatusRequest(pool=self.pool), _ANSWER_SECONDS, read
        )

    def _send(self, what: str, method: Any, request: Any) -> None:
        """The vendor's call has been made by now, so its caller is neither held up nor failed.

        The request waits out a short break in the connection, or the call would stay at its reservation.
        """

        def finished(call: "Future[Any]") -> None:
            self._pending.discard(call)
            if (error := call.exception()) is not None:
                log.warning("%s did not reach the agent: %s", what, error)

        patiently = partial(method.future, wait_for_ready=True)
        self._pending.add(call := self._call(patiently, request, _ANSWER_SECONDS, id))
        call.add_done_callback(finished)

    def _call(
        self,
        method: Any,
        request: Any,
        timeout: float | None,
        read: Callable[[Any], Any],
        unwanted: Callable[[Any], object] = id,
    ) -> "Future[Any]":
        result: Future[Any] = Future()

        def finished(call: Any) -> None:
            if call.cancelled():
                return
            try:
                if call.exception() is not None:
                    raise self._error(call.code(), printable(call.details() or ""))
                value = read(call.result())
            except Exception as error:
                resolve(result, error)
            else:
                if not resolve(result, value):
                    unwanted(value)

        call = method(request, timeout=timeout, metadata=bearer(self._token_file))
        result.add_done_callback(lambda _: call.cancel())
        call.add_done_callback(finished)
        return result

    def _error(self, code: grpc.StatusCode, details: str) -> Exception:
        if code == Code.INVALID_ARGUMENT:
            return InputError(details)
        if code in (Code.UNAUTHENTICATED, Code.NOT_FOUND, Code.UNIMPLEMENTED):
            return RefusedError(f"the agent service at {self.address} refused: {details}")
        return ConnectionError(f"the agent service at {self.address} does not answer ({details})")

    def _stub(self) -> AgentServiceStub:
        if self._closed:
            raise Error("the client is closed")
        if self._pid != os.getpid():
            with self._opening:
                if self._pid != os.getpid():
                    self._channel = open_channel(self.address, self._tls, _OPTIONS)
                    self._methods, self._caller = AgentServiceStub(self._channel), secrets.token_hex(8)
                    self._pending, self._pid = set(), os.getpid()
        return self._methods


class _Remote(Granted):
    """A permit that the service keeps under an id. It is renewed for as long as it lives."""

    __slots__ = ("__weakref__", "_holds_slots", "_id", "_renew", "_stub")

    def __init__(self, stub: ServiceStub, permit: str, holds_slots: bool, release_after: float) -> None:
        self._stub, self._id, self._holds_slots = stub, permit, holds_slots
        alive, pause = weakref.ref(self), release_after / _RENEWALS

        def renew() -> None:
            if (remote := alive()) is not None and remote._holds_slots:
                stub.renew(permit)
                set_alarm(clock() + pause, remote._renew)

        self._renew = renew
        if pause:
            set_alarm(clock() + pause, renew)

    def settle(self, reserved: Amounts, used: Amounts, label: str, estimated: bool) -> None:
        self._stub.settle(self._id, reserved, used, estimated)
        self._let_go()

    def release(self) -> None:
        if self._let_go():
            self._stub.release(self._id)

    def _let_go(self) -> bool:
        held, self._holds_slots = self._holds_slots, False
        if held:
            set_alarm(math.inf, self._renew)
        return held


class _Asking:
    """One call's attempts.

    It asks again when the service is back, and when the call's amounts have changed.
    """

    def __init__(self, stubs: Sequence[ServiceStub], amounts: Sequence[Amounts], options: Options) -> None:
        self._stub, self._stubs = stubs[0], stubs
        self._amounts, self._options, self._away = amounts, options, 0.0
        self._deadline = math.inf if options.timeout is None else clock() + options.timeout
        self.future: Future[list[Permit]] = Future()
        self._ask()
        self.future.add_done_callback(lambda _: self._attempt.cancel())
        if options.revise is not None:
            set_alarm(clock() + _REVISE_SECONDS, self._revise)

    def _ask(self) -> None:
        self._began = clock()
        needs = list(zip(self._stubs, self._amounts, strict=True))
        self._attempt = self._stub.ask_once(needs, self._deadline - self._began, self._options)
        self._attempt.add_done_callback(self._answered)

    def _ask_again(self) -> None:
        try:
            if not self.future.done():
                self._ask()
        except Exception as error:
            resolve(self.future, error)

    def _answered(self, attempt: "Future[list[Permit]]") -> None:
        if attempt.cancelled():
            return
        error, now = attempt.exception(), clock()
        if not isinstance(error, ConnectionError):
            self._stub.outage.clear()
            forward(attempt, self.future, give_back)
            return
        self._away += now - self._began + _RETRY_SECONDS
        if now + _RETRY_SECONDS >= self._deadline:
            resolve(
                self.future,
                NoPermitError(f"timed out waiting for a permit: {error}", 0.0, "no_aggregator", str(error)),
            )
        elif self._away > self._options.patience:
            resolve(self.future, error)
        else:
            if self._away > _WARN_SECONDS:
                self._stub.outage.log(
                    f"calls are waiting, because the agent service at {self._stub.address} does not answer"
                )
            set_alarm(now + _RETRY_SECONDS, self._ask_again)

    def _revise(self) -> None:
        if (
            not self.future.done()
            and self._options.revise
            and (amounts := self._options.revise()) is not None
        ):
            if list(amounts) != list(self._amounts) and self._attempt.cancel():
                self._amounts = amounts
                self._ask_again()
            set_alarm(clock() + _REVISE_SECONDS, self._revise)
