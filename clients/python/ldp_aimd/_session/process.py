"""What becomes of running sessions when their process exits, gets SIGTERM or forks."""

from __future__ import annotations

import atexit
import os
import signal
import threading
import weakref
from collections.abc import Callable
from typing import Protocol

_LEAVE_SECONDS = 1.0


class Running(Protocol):
    """What this module needs of a session."""

    @property
    def on_expiry(self) -> str: ...

    @property
    def in_quota(self) -> bool: ...

    def close(self) -> None: ...

    def forked(self) -> None: ...


running: weakref.WeakSet[Running] = weakref.WeakSet()


def leave_on_sigterm() -> None:
    """Close the sessions on SIGTERM, which by default ends Python without running any `with` block's exit.

    This has an effect only on the main thread.
    """
    _on_sigterm(_close_unless_holding)


def _close_unless_holding() -> None:
    """A rate that is held past its lease may be in use past the process too, so its member does not leave."""
    for session in list(running):
        if session.on_expiry != "hold" or session.in_quota:
            session.close()


def _close_quota_members() -> None:
    """Send the last settlements, and free the slots.

    A rate pool's member may leave a device running, so it stays.
    """
    for session in list(running):
        if session.in_quota:
            session.close()


def _after_fork_in_child() -> None:
    for session in list(running):
        session.forked()


def _on_sigterm(leave: Callable[[], None]) -> None:
    """Have `leave` called just before the process dies of SIGTERM. A program's own handler is left alone."""

    def handler(number: int, _: object) -> None:
        if signal.getsignal(number) is not handler:  # the program's own has called the one before it
            return
        # On a thread, since the interrupted code may hold a lock that leaving needs.
        thread = threading.Thread(target=leave, daemon=True)
        try:
            thread.start()
            thread.join(_LEAVE_SECONDS)
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    # Process 1 of a container would not die of it.
    mortal = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL and os.getpid() != 1
    if mortal and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, handler)


# Registered when the package is imported, so that a program's own exit handlers can still make calls.
atexit.register(_close_quota_members)
os.register_at_fork(after_in_child=_after_fork_in_child)
