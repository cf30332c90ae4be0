"""Works with either `httpx2`, which today's SDKs use, or `httpx`, which earlier ones do.

The two have the same interface but different classes, so a transport answers each request with the classes
of the library that made it.
"""

import functools
import importlib
import sys
import weakref
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

_NAMES = ("httpx2", "httpx")
# What the `openai` and `anthropic` SDKs give their own clients. httpx's own defaults are 100 and 20.
_CONNECTIONS, _IDLE_CONNECTIONS = 1000, 100
_covered: "weakref.WeakSet[type]" = weakref.WeakSet()


def library_of(request: object) -> Any:
    names = (kind.__module__.partition(".")[0] for kind in type(request).__mro__)
    return sys.modules[next(name for name in names if name in _NAMES)]


def default_client(library: Any, name: str) -> Any:
    """Make a client only for its transports: one for each of the environment's proxies, and a direct one."""
    limits = library.Limits(max_connections=_CONNECTIONS, max_keepalive_connections=_IDLE_CONNECTIONS)
    return getattr(library, name)(limits=limits)


def cover_proxies(ours: type[Any], client_name: str) -> None:
    """Make `Client(proxy=..., transport=ours)` use both.

    httpx sends such a client's requests straight to the proxy, and never tells the transport. The quota
    would be bypassed in silence, and there is no hook to prevent it. So this wraps the method in which a
    client picks its transport. A client that does not have one of our transports is not affected.
    """
    for name in filter(find_spec, _NAMES):
        client = getattr(importlib.import_module(name), client_name, None)
        if client is not None and client not in _covered and hasattr(client, "_transport_for_url"):
            _covered.add(client)
            client._transport_for_url = _through(ours, client._transport_for_url)


def _through(ours: type[Any], pick: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    @functools.wraps(pick)
    def pick_ours(client: Any, url: Any) -> Any:
        picked, own = pick(client, url), client._transport
        if picked is own or not isinstance(own, ours) or isinstance(picked, ours):
            return picked
        # A mount for one host is the user's own exception to the quota. A proxy is mounted for all hosts.
        for_all_hosts = any(each is picked and not pattern.host for pattern, each in client._mounts.items())
        return own._sending_through(picked) if for_all_hosts else picked

    return pick_ours
