"""Logs a trouble once, however often it recurs."""

import logging

log = logging.getLogger("ldp_aimd")

# Messages may quote what a caller sent, so their number needs a bound.
_MOST_MESSAGES = 100


class Once:
    """Logs each different message once. The owner of a trouble that can end calls `clear` when it has."""

    def __init__(self, level: int = logging.WARNING) -> None:
        self._level = level
        self._said: set[str] = set()

    def log(self, message: str) -> None:
        if message not in self._said and len(self._said) < _MOST_MESSAGES:
            self._said.add(message)
            log.log(self._level, "%s", message)

    def clear(self) -> bool:
        """Let each message be logged again, and return whether any had been logged."""
        said, self._said = self._said, set()
        return bool(said)
