"""JSON over HTTP, as etcd's gateway speaks it."""

import contextlib
import json
import math
import ssl
from typing import Any

import aiohttp

from ldp_aimd_core.model.errors import InputError, printable
from ldp_aimd_services.store.store import StoreError

Json = dict[str, Any]


class JsonClient:
    """Sends requests over connections that it keeps open, and turns every failure into a StoreError."""

    def __init__(self, context: ssl.SSLContext | None, timeout: float) -> None:
        self.scheme, self._context = "https" if context else "http", context
        self._timeout = aiohttp.ClientTimeout(total=timeout, ceil_threshold=math.inf)
        self._session: aiohttp.ClientSession | None = None

    async def post(self, url: str, body: object, headers: dict[str, str]) -> tuple[int, Json]:
        """Return the answer's status and body. A body that is no JSON object comes back as its `message`."""
        if self._session is None:
            self._session = aiohttp.ClientSession(timeout=self._timeout)
        try:
            async with self._session.post(
                url, json=body, headers=headers, ssl=self._context or True, allow_redirects=False
            ) as response:
                status, data = response.status, await response.read()
        except TimeoutError:
            raise StoreError(f"{url} does not answer within {self._timeout.total:g} s") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise StoreError(printable(f"{url}: {error}")) from None
        with contextlib.suppress(ValueError):
            if isinstance(answer := json.loads(data), dict):
                return status, answer
        return status, {"message": data[:500].decode(errors="replace").strip()}

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()


def client_context(ca: str | None, cert: str | None = None, key: str | None = None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        files = ", ".join(filter(None, (ca, cert, key)))
        raise InputError(f"cannot use {files}: {error.strerror}") from None
    return context
