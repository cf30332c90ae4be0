"""Prepares a request for one upstream: its address, its headers and its key."""

import ipaddress
import urllib.request
from collections.abc import Mapping
from urllib.parse import unquote

from multidict import CIMultiDict, CIMultiDictProxy
from yarl import URL

from ldp_aimd._wire.credentials import read_tokens
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.agent.guard import Guard
from ldp_aimd_services.agent.watched import Watched
from ldp_aimd_services.config.upstreams import Upstream

TOKEN_HEADER = "x-ldp-aimd-token"
_KEY_HEADERS = ("authorization", "x-api-key", "api-key", "x-goog-api-key")
_VENDOR_KEY_HEADERS = {"openai": "authorization", "azure": "api-key", "anthropic": "x-api-key"}
# These describe one connection, and each side of the proxy has its own.
_HOP_HEADERS = frozenset(
    {"connection", "keep-alive", "te", "trailer", "transfer-encoding", "upgrade", "expect", "host"}
    | {"proxy-authenticate", "proxy-authorization", "proxy-connection", "alt-svc"}
    | {"content-length", "accept-encoding"}
)
_DECODED = ("gzip", "deflate", "br", "zstd")  # aiohttp takes these off a body, and leaves any other on


class Forwarding:
    """Without `api_key_file` the caller's key passes through. With it, the caller's key is our token."""

    def __init__(self, upstream: Upstream, guard: Guard) -> None:
        self.upstream, self._guard, self._vendor = upstream, guard, upstream.counting.vendor
        url = URL(upstream.url)
        self.origin = f"{url.scheme}://{url.host}"
        self.outbound_proxy = _outbound_proxy(url)
        path = upstream.api_key_file
        self._key = path and Watched(lambda: read_tokens(path)[0], [path], "API keys")

    def url(self, path: str, query: str) -> URL:
        """Append a path to the upstream's address. The result is never outside that address."""
        if ".." in unquote(path).replace("\\", "/").split("/"):
            raise InputError('the path must not contain ".."')
        query = "&".join(pair for pair in query.split("&") if not self._is_our_key(pair))
        return URL(self.upstream.url + path + (query and f"?{query}"), encoded=True)

    def team_of(self, given: CIMultiDictProxy[str], query: str) -> str | None:
        """Return the team whose token the caller shows, or None."""
        shown = [given.get(name, "") for name in (TOKEN_HEADER, *_KEY_HEADERS)]
        teams = map(self._owner, [*shown, *map(_key_in, query.split("&"))])
        return next((team for team in teams if team is not None), None) if self._guard.active else ""

    def headers(self, given: CIMultiDictProxy[str], query: str) -> CIMultiDict[str]:
        """Return the headers to send. The vendor never sees a token of ours."""
        headers = passed_on(given)
        keys = [name for name in _KEY_HEADERS if name in given]
        in_query = any(map(_key_in, query.split("&")))
        for name in keys:
            if self._key or any(map(self._is_token, given.getall(name))):
                headers.popall(name, None)
        if self._key:
            callers_place = next(iter(keys), "x-goog-api-key" if in_query else "authorization")
            name = _VENDOR_KEY_HEADERS.get(self._vendor or "", callers_place)
            headers[name] = f"Bearer {self._key.value()}" if name == "authorization" else self._key.value()
        return headers

    def how_to_authenticate(self) -> str:
        place = "as the API key" if self._key else f"in the header {TOKEN_HEADER}"
        return self._guard.how_to_authenticate(place)

    def _is_our_key(self, pair: str) -> bool:
        """Whether a pair of the query holds our token, or a key in whose place the file's goes."""
        key = _key_in(pair)
        return bool(key and (self._key or self._is_token(key)))

    def _is_token(self, value: str) -> bool:
        return self._guard.active and self._owner(value) is not None

    def _owner(self, value: str) -> str | None:
        return self._guard.team_of(value if " " in value else f"Bearer {value}") if value else None


def passed_on(headers: Mapping[str, str]) -> CIMultiDict[str]:
    """Return the headers of a request or an answer that are meant for the far side."""
    listed = headers.get("Connection", "").lower().replace(" ", "").split(",")
    return CIMultiDict(
        (name, value)
        for name, value in headers.items()
        if (lower := name.lower()) not in _HOP_HEADERS
        and lower not in listed
        and not lower.startswith("x-ldp-aimd-")
        and not (lower == "content-encoding" and value.lower() in _DECODED)
    )


def _key_in(pair: str) -> str:
    """Gemini also takes its API key in the query."""
    return unquote(pair.removeprefix("key=")) if pair.startswith("key=") else ""


def _outbound_proxy(url: URL) -> str | None:
    """Read HTTPS_PROXY and NO_PROXY once. aiohttp would read them on a thread for every request."""
    host = url.host or ""
    try:
        local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        local = host == "localhost"
    proxies = urllib.request.getproxies()
    if local or urllib.request.proxy_bypass(f"{host}:{url.port}"):
        return None
    proxy = proxies.get(url.scheme) or proxies.get("all")
    return proxy if proxy is None or "://" in proxy else f"http://{proxy}"
