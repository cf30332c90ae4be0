"""A store and an election in etcd, through its JSON gateway.

etcd keeps every revision of a key until it is told to compact, so a leader that renewed its lease by writing
would fill it up. The leader instead attaches the election's key to a lease of etcd's own and keeps that
alive, which makes no revision. etcd removes the key when the lease runs out.

The client is our own. The one that is kept up for asyncio, aetcd, has no TLS and takes a single endpoint.
"""

import json
import math
from base64 import b64decode, b64encode
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from ldp_aimd._wire.credentials import read_secret
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.protocol.election import Entry
from ldp_aimd_services.store.http import Json, JsonClient
from ldp_aimd_services.store.store import Lock, Record, Store, StoreError, failure

# An entry's `seconds` is how long it must stay unchanged before it may be taken over, which is never: one
# that is kept alive does not change. Its `ttl` is the length of the lease.
_FOREVER = 1e9
_UNLEASED_LEADER = (
    "an aggregator of 0.1.0 holds the key, and its standbys can't follow this version; stop them all, and "
    "delete the key if that leader was killed"
)


class Etcd:
    """Calls etcd, as a user if there is a login. After a failure, the next call goes to the next endpoint."""

    def __init__(self, endpoints: Sequence[str], client: JsonClient, login: tuple[str, Path] | None) -> None:
        self.name, self.close = f"etcd://{','.join(endpoints)}", client.close
        self._endpoints, self._client, self._login = deque(endpoints), client, login
        self._headers: dict[str, str] = {}

    async def get(self, key: str) -> Json | None:
        """Return the key's `value`, its `mod_revision`, and its `lease` if it has one."""
        for found in (await self.call("kv/range", {"key": _encoded(key)})).get("kvs", ()):
            return found | {"value": b64decode(found.get("value", "")).decode(errors="replace")}
        return None

    async def swap(self, key: str, value: str, revision: str | None, lease: str = "0") -> str | None:
        # A key that does not exist has the revision 0.
        same = {"key": _encoded(key), "target": "MOD", "result": "EQUAL", "mod_revision": revision or "0"}
        put = {"key": _encoded(key), "value": _encoded(value), "lease": lease}
        answer = await self.call("kv/txn", {"compare": [same], "success": [{"request_put": put}]})
        return str(answer["header"]["revision"]) if answer.get("succeeded") else None

    async def call(self, method: str, body: object) -> Json:
        endpoint = self._endpoints[0]
        base = f"{self._client.scheme}://{endpoint}/v3"
        try:
            if self._login and not self._headers:
                await self._log_in(base, *self._login)
            status, answer = await self._client.post(f"{base}/{method}", body, self._headers)
            if self._login and status == 401:  # the token has expired
                await self._log_in(base, *self._login)
                status, answer = await self._client.post(f"{base}/{method}", body, self._headers)
            answer = answer.get("result", answer)  # as a streaming method wraps it
            if status != 200 or "header" not in answer:
                self._headers = {}  # a change of users or roles outdates the token
                raise failure(f"{base}/{method}", status, _cause(answer))
        except StoreError:
            if self._endpoints[0] == endpoint:
                self._endpoints.rotate(-1)
            raise
        return answer

    async def _log_in(self, base: str, user: str, password_file: Path) -> None:
        try:
            body = {"name": user, "password": read_password(password_file)}
        except InputError as error:
            raise StoreError(str(error)) from None
        status, answer = await self._client.post(url := f"{base}/auth/authenticate", body, {})
        if "token" not in answer:
            raise failure(url, status, _cause(answer))
        self._headers = {"Authorization": answer["token"]}


class EtcdStore(Store):
    """Keeps each record under a prefix. Its version is the key's `mod_revision`."""

    def __init__(self, etcd: Etcd, prefix: str) -> None:
        self._etcd, self._prefix = etcd, prefix

    def __str__(self) -> str:
        return f"{self._etcd.name}/{self._prefix}"

    async def read(self, key: str) -> Record:
        found = await self._etcd.get(self._prefix + key)
        return Record(found["value"], found["mod_revision"]) if found else Record()

    async def write(self, key: str, value: str, version: str | None) -> str | None:
        return await self._etcd.swap(self._prefix + key, value, version)

    async def close(self) -> None:
        await self._etcd.close()


class EtcdLock(Lock):
    """Keeps the entry as JSON under one key."""

    def __init__(self, etcd: Etcd, key: str) -> None:
        self._etcd, self._key = etcd, key
        self._lease: str | None = None  # of the entry that was last read or written

    def store(self) -> Store:
        return EtcdStore(self._etcd, f"{self._key}/")

    async def read(self) -> Entry:
        # After a read that fails, the lease may no longer be that of the latest entry.
        lease, self._lease = self._lease, None
        if (found := await self._etcd.get(self._key)) is None:
            # If the lease lives on, the key was deleted under a leader that may not know it yet.
            left = lease and (await self._etcd.call("lease/timetolive", {"ID": lease})).get("TTL")
            return Entry(None, timed_by_store=left == "-1")
        try:
            value = json.loads(found["value"])
            holder, seconds = str(value["holder"]), float(value.get("ttl", value["seconds"]))
        except (KeyError, TypeError, ValueError):
            holder, seconds = "", math.nan
        if not 0 <= seconds < math.inf:
            raise StoreError("the key holds something other than an election; name another")
        if holder and "ttl" not in value:
            raise StoreError(_UNLEASED_LEADER)
        self._lease = found.get("lease")
        return Entry(found["mod_revision"], holder, seconds, timed_by_store=self._lease is not None)

    async def write(self, over: Entry, holder: str, seconds: float) -> str | None:
        lease = None
        if holder:
            lease = (await self._etcd.call("lease/grant", {"TTL": math.ceil(seconds)}))["ID"]
        value = json.dumps({"holder": holder, "seconds": _FOREVER if lease else seconds, "ttl": seconds})
        self._lease = None
        if version := await self._etcd.swap(self._key, value, over.version, lease or "0"):
            self._lease = lease
        return version

    async def renew(self, held: Entry) -> str | None:
        # etcd answers for a lease that has run out too, but with no TTL.
        alive = "TTL" in await self._etcd.call("lease/keepalive", {"ID": self._lease})
        found = await self._etcd.get(self._key)
        return held.version if alive and found and found["mod_revision"] == held.version else None

    async def close(self) -> None:
        await self._etcd.close()


def read_password(file: Path) -> str:
    return read_secret(file).decode("utf-8-sig", errors="replace").rstrip("\r\n")


def _cause(answer: Json) -> str:
    return str(answer.get("message") or answer.get("error", ""))


def _encoded(text: str) -> str:
    return b64encode(text.encode()).decode()
