"""Waiting, on a thread or on an event loop. Whatever is waited for is a `Future`, which asyncio wraps."""

from __future__ import annotations

import asyncio
import contextlib
import math
from collections.abc import AsyncGenerator, Callable, Generator
from concurrent.futures import Future, InvalidStateError
from typing import TYPE_CHECKING, Any, TypeVar

from ldp_aimd_core.model.errors import Error

if TYPE_CHECKING:
    from ldp_aimd._session.session import Session

T = TypeVar("T")


def resolve(future: Future[T], outcome: T | BaseException) -> bool:
    """Give a future its result or its error. Returns False if it has one already, or has been cancelled."""
    try:
        future.set_exception(outcome) if isinstance(outcome, BaseException) else future.set_result(outcome)
    except InvalidStateError:
        return False
    return True


def result(future: Future[T], give_back: Callable[[T], object] = id) -> T:
    """Wait for a future. If the wait is interrupted it is cancelled, or else its result is given back."""
    try:
        return future.result()
    except BaseException:
        _abandon(future, give_back)
        raise
    finally:
        del future  # its error's traceback would hold it in a cycle


async def result_async(future: Future[T], give_back: Callable[[T], object] = id) -> T:
    try:
        return future.result() if future.done() else await asyncio.wrap_future(future)
    except BaseException:
        _abandon(future, give_back)
        raise
    finally:
        del future


def forward(source: Future[Any], target: Future[T], give_back: Callable[[Any], object]) -> None:
    """Pass one future's outcome on to another, and a cancellation the other way."""

    def passed(_: object) -> None:
        if not source.cancelled() and not resolve(target, source.exception() or source.result()):
            _abandon(source, give_back)

    target.add_done_callback(lambda _: source.cancel())
    source.add_done_callback(passed)


def events(session: Session, timeout: float | None = None) -> Generator[None, None, None]:
    """Yield at once and after each event, until the session is over or the time is up."""
    with contextlib.closing(_next_events(session, timeout)) as futures:
        for future in futures:
            yield
            future.result()


async def async_events(session: Session, timeout: float | None = None) -> AsyncGenerator[None, None]:
    with contextlib.closing(_next_events(session, timeout)) as futures:
        for future in futures:
            yield
            await asyncio.wrap_future(future)


def no_grant(session: Session) -> Exception:
    """Return the error that says why a wait for a grant has ended without one."""
    if session.error is not None:
        return session.error
    if session.closed or not session.started:
        return Error(f"{session.name} {'is closed' if session.closed else 'has not been started'}")
    if not session.connected:
        cause = session.trouble
    elif session.steps or session.seating is not None:
        cause = "the pool has given it none so far"
    else:
        cause = "the pool has made no step yet (after its start, an aggregator waits for one lease)"
    return TimeoutError(f"{session.name} has no grant: {cause}")


def _abandon(future: Future[T], give_back: Callable[[T], object]) -> None:
    if not future.cancel() and future.exception() is None:
        give_back(future.result())


def _next_events(session: Session, timeout: float | None) -> Generator[Future[None], None, None]:
    """Yield a future of the session's next event, again and again. The end of a lease counts as one."""
    deadline = math.inf if timeout is None else session.clock() + timeout
    event: Future[None] = Future()

    def wake() -> None:
        resolve(event, None)

    stop = session.watch(wake)
    try:
        while True:
            event, now = Future(), session.clock()
            if session.closed or session.error is not None or now >= deadline:
                wake()
                yield event
                return
            expires = session.grants.expires
            session.host.set_alarm(min(deadline, expires if expires > now else math.inf), wake)
            yield event
    finally:
        stop()
        session.host.set_alarm(math.inf, wake)
