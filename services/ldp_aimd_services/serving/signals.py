"""How a service is told to stop."""

import asyncio
import signal


def finish_on_signal(done: "asyncio.Future[None] | None" = None) -> "asyncio.Future[None]":
    """Return `done`, or a new future, and resolve it on SIGTERM or SIGINT.

    Process 1 of a container ignores signals without a handler.
    """
    loop = asyncio.get_running_loop()
    future = done or loop.create_future()
    for number in signal.SIGTERM, signal.SIGINT:
        loop.add_signal_handler(number, lambda: future.done() or future.set_result(None))
    return future
