"""Decides who may call the agent service.

Any web page can make its browser call a loopback port, and the service is not meant for pages. It therefore
refuses a request that a browser marks as a page's. Where loopback is the only protection it also refuses a
foreign Host header, which is the sign of DNS rebinding.
"""

import functools
import ipaddress
import time
from collections.abc import Mapping
from pathlib import Path

from ldp_aimd._wire.credentials import read_token_ends
from ldp_aimd_services.agent.watched import Watched
from ldp_aimd_services.serving import bearer


class Guard:
    """Tells callers' teams by their tokens. A token's file is checked at each call."""

    def __init__(self, own_host: str | None = None) -> None:
        """If `own_host` is given, a request without a token must have that host or loopback as its Host."""
        self._own_host = own_host
        self._tokens: dict[str, Watched[dict[bytes, float]]] = {}  # each with its end
        self._last_owners: dict[bytes, str] = {}  # so that a good token costs a look at only one file

    @property
    def active(self) -> bool:
        return bool(self._tokens)

    def use(self, files: Mapping[str, Path]) -> None:
        """Take each team's file of tokens. The agent service has one team, "". With no file, all pass."""
        self._tokens, self._last_owners = {team: _watched(path) for team, path in files.items()}, {}

    def team_of(self, authorization: str) -> str | None:
        if not self._tokens:
            return ""
        if (shown := bearer.shown(authorization)) is None:
            return None
        if (team := self._last_owners.get(shown)) is not None and self._has(team, shown):
            return team
        for team in self._tokens:
            if self._has(team, shown):
                self._last_owners[shown] = team
                return team
        return None

    def admits(self, authorization: str) -> bool:
        return self.team_of(authorization) is not None

    def how_to_authenticate(self, place: str = "as in authorization: Bearer TOKEN") -> str:
        token = "a token from the agent's service_token_file" if "" in self._tokens else "your team's token"
        return f"send {token}, {place}"

    def forbids(self, headers: Mapping[str, str]) -> str | None:
        """Return why an HTTP request is refused whatever its token, or None."""
        if "Origin" in headers or headers.get("Sec-Fetch-Site", "none") != "none":
            return "this API does not answer web pages"
        if self._own_host and not (
            self.active or _is_local(headers.get("Host", "localhost"), self._own_host)
        ):
            return "the Host header must be localhost or a loopback address"
        return None

    def _has(self, team: str, token: bytes) -> bool:
        return self._tokens[team].value().get(token, 0.0) > time.time()


def _watched(path: Path) -> Watched[dict[bytes, float]]:
    def read() -> dict[bytes, float]:
        return {bearer.digest(token): end for token, end in read_token_ends(path).items()}

    return Watched(read, [path], "service tokens", nothing={})


@functools.lru_cache(16)
def _is_local(header: str, own_host: str) -> bool:
    host = header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() in ("localhost", own_host.lower())
