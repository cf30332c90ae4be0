"""Formats and rate-limits log lines. Text from a peer is escaped, so it cannot forge a line."""

import asyncio
import json
import logging
import re
from collections import Counter
from collections.abc import Hashable
from datetime import UTC, datetime

from ldp_aimd_core.model.errors import printable

log = logging.getLogger("ldp_aimd")

_WORD = re.compile(r"[\w.,:/@-]+", re.ASCII)


class _Formatter(logging.Formatter):
    """Formats each record as one line of plain text or JSON."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        trace = self.formatException(record.exc_info) if record.exc_info else None
        own: dict[str, object] = getattr(record, "fields", {})
        if self._as_json:
            fields = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
            more = {
                "pool": getattr(record, "pool", None),
                "member": getattr(record, "member", None),
                "trace": trace,
            }
            return json.dumps(fields | own | {key: value for key, value in more.items() if value is not None})
        line = f"{time} {record.levelname:<7} {printable(record.getMessage())}"
        line += "".join([f" {key}={_word(value)}" for key, value in own.items()])
        return f"{line}\n{trace}" if trace else line


def _word(value: object) -> str:
    """Text is quoted unless it is plainly one word."""
    if isinstance(value, int | float):
        return repr(value).lower()
    return value if isinstance(value, str) and _WORD.fullmatch(value) else json.dumps(value)


class Throttle:
    """A rate limit on log lines about peers, so that a peer that keeps reconnecting cannot flood the log."""

    SECONDS = 60.0
    _MAX_LINES, _MAX_PER_KIND = 200, 3

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._lines: Counter[Hashable] = Counter()
        self._suppressed = 0

    def allows(self, kind: Hashable) -> bool:
        if not self._lines:
            asyncio.get_running_loop().call_later(self.SECONDS, self._reset)
        allowed = self._lines[kind] < self._MAX_PER_KIND and self._lines.total() < self._MAX_LINES
        if allowed:
            self._lines[kind] += 1
        else:
            self._suppressed += 1
        return allowed

    def _reset(self) -> None:
        if self._suppressed:
            message = "%d more lines about %s were left out in the last %g s"
            log.warning(message, self._suppressed, self._subject, self.SECONDS)
        self._lines, self._suppressed = Counter(), 0


def log_to_stderr(form: str, level: str) -> None:
    # No line shows its source, thread or process, and a proxy writes one for each call.
    logging._srcfile, logging.logThreads, logging.logProcesses = None, False, False
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    log.setLevel(level.upper())
    # aiohttp logs a traceback for each malformed request, and quotes the request with its tokens.
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and type(record.exc_info[1]).__module__ == "aiohttp.http_exceptions")
