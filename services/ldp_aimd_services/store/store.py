"""The two interfaces of a store: records by key, and the lock that aggregators hold an election with."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from ldp_aimd_core.model.errors import printable
from ldp_aimd_core.protocol.election import Entry


class StoreError(Exception):
    """The store gave no usable answer. A write may have happened all the same."""


def failure(url: str, status: int, cause: str) -> StoreError:
    return StoreError(printable(f"{url} answers {status}: {cause}"[:500]))


@dataclass(frozen=True, slots=True)
class Record:
    """A key's value, with a version that every write changes. Both are None if the key does not exist."""

    value: str | None = None
    version: str | None = None


class Store(ABC):
    """Keeps small texts by key, and changes them only by compare-and-swap. `str` names it in messages."""

    @abstractmethod
    async def read(self, key: str) -> Record: ...

    @abstractmethod
    async def write(self, key: str, value: str, version: str | None) -> str | None:
        """Write the value if the key is still at `version`. Returns the new version, or None if it is not."""

    @abstractmethod
    async def close(self) -> None: ...


class Lock(ABC):
    """Keeps an election's entry, in the store's own form for leases, like client-go's resourcelock."""

    @abstractmethod
    def store(self) -> Store:
        """Return the store that the candidates share. It uses the lock's connections."""

    @abstractmethod
    async def read(self) -> Entry: ...

    @abstractmethod
    async def write(self, over: Entry, holder: str, seconds: float) -> str | None:
        """Name the holder if the entry is still `over`. Returns the new version, or None if it is not."""

    async def renew(self, held: Entry) -> str | None:
        """Start the lease of the entry that was last written again. Returns what `write` would."""
        return await self.write(held, held.holder, held.seconds)

    @abstractmethod
    async def close(self) -> None: ...
