"""The token that callers of the agent service must show."""

from pathlib import Path

from ldp_aimd._runtime.credentials import read_tokens
from ldp_aimd_core.errors import InputError
from ldp_aimd_services import bearer
from ldp_aimd_services.listening import log

NO_TOKEN = "send a token from the agent's service_token_file, as in authorization: Bearer TOKEN"


class Guard:
    """Without a file it admits everyone. The file is read at each call, so a change counts at once."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._tokens = read_tokens(path) if path else []
        self._unreadable = False

    def admits(self, authorization: str) -> bool:
        if self._path is None:
            return True
        try:
            self._tokens, self._unreadable = read_tokens(self._path), False
        except InputError as error:
            if not self._unreadable:
                log.error("the earlier service tokens stay in force: %s", error)
            self._unreadable = True
        return bearer.shown(authorization) in set(map(bearer.digest, self._tokens))
