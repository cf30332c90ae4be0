"""Log lines for operators, plain or JSON. Whatever text a peer chose stays on its line."""

import json
import logging
from datetime import UTC, datetime

from ldp_aimd_core.wording import printable


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        trace = self.formatException(record.exc_info) if record.exc_info else None
        if self._as_json:
            fields = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
            more = {
                "pool": getattr(record, "pool", None),
                "member": getattr(record, "member", None),
                "trace": trace,
            }
            return json.dumps(fields | {key: value for key, value in more.items() if value is not None})
        line = f"{time} {record.levelname:<7} {printable(record.getMessage())}"
        return f"{line}\n{trace}" if trace else line


def log_to_stderr(form: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("ldp_aimd").setLevel(level.upper())
    # aiohttp logs a traceback for each malformed request, and quotes it: tokens and all.
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and type(record.exc_info[1]).__module__ == "aiohttp.http_exceptions")
