"""An election in a Kubernetes Lease, and a store in a ConfigMap, both in the pod's own namespace.

They are two objects so that deleting the Lease, which only forces a new election, loses no record. Each is
created in a way that a Role can limit to its name, which it can't do for a POST.
"""

import asyncio
import contextlib
import math
import re
import secrets
import time
from collections.abc import Coroutine
from datetime import UTC, datetime
from typing import Any, TypeVar

import httpx2
from lightkube import AsyncClient, ConfigError, KubeConfig
from lightkube.models.coordination_v1 import LeaseSpec
from lightkube.models.meta_v1 import ObjectMeta
from lightkube.resources.coordination_v1 import Lease
from lightkube.resources.core_v1 import ConfigMap

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError, printable
from ldp_aimd_core.protocol.election import Entry
from ldp_aimd_services.store.store import Lock, Record, Store, StoreError, failure

T = TypeVar("T")

_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"
_FORMAT, _FORMAT_KEY = "1", "ldp-aimd/store-format"
_WRITE_ATTEMPTS = 5
_LONGEST_RETRY_AFTER = 60  # seconds
_SECONDS_BETWEEN_WATCHES = 10.0


def connect(account: str | None, timeout: float) -> "Api":
    """Return a client that calls the API server as the pod's service account, and never through a proxy."""
    try:
        config = KubeConfig.from_service_account(account or _ACCOUNT).get()
        assert config is not None
        namespace = (config.namespace or "").strip()
        return Api(AsyncClient(config, namespace, httpx2.Timeout(timeout), trust_env=False))
    except (ConfigError, KeyError, httpx2.InvalidURL):
        raise InputError(
            "kubernetes:// works only in a pod that has its service account's token "
            "(automountServiceAccountToken: true)"
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot use the token and ca.crt in {account or _ACCOUNT}: {error.strerror}"
        ) from None


class Api:
    """The API server. After a 429 it gets no request for as long as it asks."""

    def __init__(self, client: AsyncClient) -> None:
        self.client = client
        self._quiet_until, self._refusal = -math.inf, ""

    async def answer(self, request: Coroutine[Any, Any, T], *expected: int) -> T | None:
        """Return the object that the server answers with, or None if its status is one of `expected`."""
        if time.monotonic() < self._quiet_until:
            request.close()
            raise StoreError(self._refusal)
        try:
            return await request
        except httpx2.HTTPStatusError as error:
            if (status := error.response.status_code) in expected:
                return None
            refusal = failure(str(error.request.url), status, str(error))
            if status == 429 and (wait := error.response.headers.get("Retry-After", "1")).isdecimal():
                self._quiet_until = time.monotonic() + min(int(wait), _LONGEST_RETRY_AFTER)
                self._refusal = str(refusal)
            raise refusal from None
        except httpx2.TimeoutException as error:
            raise StoreError(f"{error.request.url} does not answer within the election's lease") from None
        except (httpx2.HTTPError, ConfigError, OSError, ValueError) as error:
            raise StoreError(printable(f"no answer from the API server: {error!r}")) from None


class LeaseLock(Lock):
    """The entry's version is the Lease's resourceVersion, which the API server checks on each write.

    A standby watches the Lease, and asks for it only when the leader's renewals stop coming. An entry that is
    out of date does no harm: its lease is timed from when it is read, and a write over it fails.
    """

    def __init__(self, api: Api, name: str) -> None:
        self._api, self._name = api, name
        self._metadata = ObjectMeta(name=name)  # with others' labels and annotations, which a write must keep
        self._watch: asyncio.Task[None] | None = None
        self._watched, self._fresh_until, self._next_watch = Entry(None), -math.inf, -math.inf

    def store(self) -> Store:
        return ConfigMapStore(self._api, f"{self._name}-store")

    async def read(self) -> Entry:
        if time.monotonic() < self._fresh_until:
            return self._watched
        if (lease := await self._api.answer(self._api.client.get(Lease, self._name), 404)) is None:
            return Entry(None)
        entry = self._entry(lease)
        if time.monotonic() >= self._next_watch:
            self._stop_watching()
            self._next_watch = time.monotonic() + _SECONDS_BETWEEN_WATCHES
            self._watch = asyncio.create_task(self._follow(entry.version))
        return entry

    async def write(self, over: Entry, holder: str, seconds: float) -> str | None:
        self._stop_watching()
        # The time is for people to read. It also makes each write differ, and so gives it a new version.
        # The server insists on a fraction of a second, which lightkube leaves out if it is 0.
        now = datetime.now(UTC)
        now = now.replace(microsecond=now.microsecond or 1)
        spec = LeaseSpec(holderIdentity=holder, leaseDurationSeconds=math.ceil(seconds), renewTime=now)
        if over.version:
            self._metadata.resourceVersion = over.version
            written = await self._api.answer(
                self._api.client.replace(Lease(metadata=self._metadata, spec=spec)), 404, 409
            )
        else:
            # A Role that names the Lease forbids the POST, and allows a PUT without a version. That creates
            # the Lease too, and gets 422 if another candidate has just done so.
            new = Lease(metadata=ObjectMeta(name=self._name), spec=spec)
            written = await self._api.answer(self._api.client.create(new), 403, 409)
            written = written or await self._api.answer(self._api.client.replace(new), 409, 422)
        return None if written is None else self._version(written)

    async def close(self) -> None:
        self._stop_watching()
        await self._api.client.close()

    async def _follow(self, version: str | None) -> None:
        """After any failure, and without the right to watch, `read` simply asks each time."""
        events = self._api.client.watch(Lease, fields={"metadata.name": self._name}, resource_version=version)
        with contextlib.suppress(httpx2.HTTPError, ConfigError, OSError, ValueError, KeyError, StoreError):
            async for change, lease in events:
                if change not in ("ADDED", "MODIFIED"):
                    break
                self._watched = self._entry(lease)
                self._fresh_until = time.monotonic() + self._watched.seconds / 3  # which is two renewals
        self._fresh_until = -math.inf

    def _stop_watching(self) -> None:
        if self._watch is not None:
            self._watch.cancel()
        self._watch, self._fresh_until = None, -math.inf

    def _entry(self, lease: Lease) -> Entry:
        spec = lease.spec or LeaseSpec()
        return Entry(self._version(lease), spec.holderIdentity or "", spec.leaseDurationSeconds or 0)

    def _version(self, lease: Lease) -> str:
        if not (lease.metadata and lease.metadata.resourceVersion):
            raise StoreError("the API server's answer is not a Lease")
        # With its uid, a write can't bring back a Lease that has been deleted.
        self._metadata, lease.metadata.managedFields = lease.metadata, None
        return lease.metadata.resourceVersion


class ConfigMapStore(Store):
    """Keeps records in a ConfigMap, which the first write creates.

    The record "bills" is in a second one, NAME-bills, since every write sends a whole ConfigMap.

    Format 1, which every later release must read: the annotation `ldp-aimd/store-format` is "1". Each record
    is one entry of `data`, with a random version on its first line and the value after that. In its key, any
    character but a letter, a digit or a hyphen is written as "_" and two hex digits for each of its bytes.
    """

    def __init__(self, api: Api, name: str) -> None:
        self._api, self._name = api, name
        self._writing = asyncio.Lock()  # writes of two keys at once would conflict

    def __str__(self) -> str:
        return f"the ConfigMap {self._api.client.namespace}/{self._name}"

    async def read(self, key: str) -> Record:
        found = await self._get(key)
        return Record() if found is None else self._record(found, key)

    async def write(self, key: str, value: str, version: str | None) -> str | None:
        async with self._writing:
            # A conflict may be over another key, or over somebody's label, so the record is compared again.
            for _ in range(_WRITE_ATTEMPTS):
                found = await self._get(key) or await self._create(key)
                if self._record(found, key).version != version:
                    return None
                written, metadata = secrets.token_hex(8), found.metadata
                assert metadata is not None
                found.data = {**(found.data or {}), _escaped(key): f"{written}\n{value}"}
                metadata.annotations = {**(metadata.annotations or {}), _FORMAT_KEY: _FORMAT}
                if await self._api.answer(self._api.client.replace(found), 404, 409):
                    return written
        raise StoreError(f"{self} keeps changing under each write")

    async def close(self) -> None:
        await self._api.client.close()

    def _name_for(self, key: str) -> str:
        return f"{self._name}-bills" if key == "bills" else self._name

    async def _get(self, key: str) -> ConfigMap | None:
        return await self._api.answer(self._api.client.get(ConfigMap, self._name_for(key)), 404)

    async def _create(self, key: str) -> ConfigMap:
        """Apply an empty ConfigMap, which leaves one that exists as it is."""
        empty = ConfigMap(metadata=ObjectMeta(name=self._name_for(key)))
        return await self._api.answer(self._api.client.apply(empty, field_manager="ldp-aimd-create")) or empty

    def _record(self, found: ConfigMap, key: str) -> Record:
        if not (found.metadata and found.metadata.resourceVersion):
            raise StoreError("the API server's answer is not a ConfigMap")
        written_as = (found.metadata.annotations or {}).get(_FORMAT_KEY)
        if written_as is None and (found.data or found.binaryData):
            raise StoreError(f"{self} is not an aggregator's store; give the election another name")
        if written_as not in (None, _FORMAT):
            raise StoreError(f"a newer release wrote {self} (format {quoted(written_as)}); run that release")
        if (text := (found.data or {}).get(_escaped(key))) is None:
            return Record()
        if not re.match(r"[0-9a-f]{16}\n", text):
            raise StoreError(f"{self} is damaged: {_escaped(key)} has no version; restore it from a backup")
        version, _, value = text.partition("\n")
        return Record(value, version)


def _escaped(key: str) -> str:
    return re.sub(rb"[^A-Za-z0-9-]", lambda found: b"_%02x" % found[0][0], key.encode()).decode()
