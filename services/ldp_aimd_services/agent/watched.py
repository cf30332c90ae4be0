"""Reloads tokens and certificates, whose files may be replaced at any time.

It looks at the files whenever their value is used, so a revoked token fails on the very next call. Libraries
that watch files report a change only some time later, from a thread of their own.
"""

import logging
import math
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from ldp_aimd._once import Once
from ldp_aimd_core.model.errors import InputError

T = TypeVar("T")

# A file younger than this may change again without getting a new time stamp, so it is read again.
_SETTLED_SECONDS = 0.05
_REWRITE_SECONDS = 1.0  # a file that is being rewritten may be empty or missing for this long


class Watched(Generic[T]):
    """A value that is read again when its files change. While they are invalid, the last value is kept."""

    def __init__(
        self, read: Callable[[], T], paths: Sequence[Path], what: str, nothing: T | None = None
    ) -> None:
        """If `nothing` is given, it takes the last value's place once the files have stayed invalid."""
        self._read, self._paths, self._what = read, list(map(str, paths)), what
        self._nothing, self._lapses_at = nothing, math.inf
        self._stamps, self._value = self._file_stamps(), read()
        self._errors = Once(logging.ERROR)

    def value(self) -> T:
        if (stamps := self._file_stamps()) is None or stamps != self._stamps:
            self._stamps = stamps
            try:
                self._value, self._lapses_at = self._read(), math.inf
                self._errors.clear()
            except InputError as error:
                self._lapses_at = min(self._lapses_at, time.monotonic() + _REWRITE_SECONDS)
                fate = "stay in force" if self._nothing is None else "end in a second"
                self._errors.log(f"the earlier {self._what} {fate}: {error}")
        return (
            self._nothing if self._nothing is not None and time.monotonic() > self._lapses_at else self._value
        )

    def _file_stamps(self) -> list[tuple[int, float]] | None:
        try:
            stamps = [(status.st_ino, status.st_ctime) for status in map(os.stat, self._paths)]
        except OSError:
            return None
        return None if any(abs(time.time() - changed) < _SETTLED_SECONDS for _, changed in stamps) else stamps
