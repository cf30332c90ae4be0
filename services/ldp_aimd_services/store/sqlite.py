"""A store in one SQLite file, for an aggregator that has no standbys.

Format 1, which every later release must read: the header's `application_id` is "LDPS" and its `user_version`
is 1. The table `records` has a row for each key, with the value, a version that counts its writes, and a
CRC-32 of those three. SQLite itself does not notice a changed byte inside a value.
"""

import asyncio
import contextlib
import logging
import os
import sqlite3
import tempfile
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from ldp_aimd_core.model.error_text import quoted
from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.store.store import Record, Store, StoreError

T = TypeVar("T")

log = logging.getLogger("ldp_aimd")

_FORMAT, _APPLICATION = 1, b"LDPS"
_SCHEMA = f"""
BEGIN IMMEDIATE;
PRAGMA application_id = {int.from_bytes(_APPLICATION)};
PRAGMA user_version = {_FORMAT};
CREATE TABLE records (
    key TEXT PRIMARY KEY, value TEXT NOT NULL, version INTEGER NOT NULL, checksum INTEGER NOT NULL
) WITHOUT ROWID;
COMMIT;
"""
_DAMAGED = "the store is damaged ({}); restore it from a backup, or move it away to count from nothing"


class SqliteStore(Store):
    """Each write is on the disk before it returns. The file is used on a thread, so no step waits for it."""

    def __init__(self, path: Path) -> None:
        """Open or create the file. One that can't be used raises InputError, and is left as it is."""
        self._path = path
        try:
            self._database = self._explained(self._open)
        except StoreError as error:
            raise InputError(str(error)) from None
        self._thread = ThreadPoolExecutor(1, "ldp-aimd store")

    def __str__(self) -> str:
        return str(self._path)

    async def read(self, key: str) -> Record:
        return await self._run(lambda: _read(self._current(), key))

    async def write(self, key: str, value: str, version: str | None) -> str | None:
        return await self._run(lambda: self._swap(key, value, version))

    async def close(self) -> None:
        await self._run(self._database.close)

    async def _run(self, work: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, self._explained, work)

    def _current(self) -> sqlite3.Connection:
        """Return the database that is at the path now. If the file has been removed, that is a new one."""
        if not (self._path.exists() and os.path.samestat(self._path.stat(), self._opened)):
            old, self._database = self._database, self._open()
            old.close()
        return self._database

    def _swap(self, key: str, value: str, version: str | None) -> str | None:
        with self._current():
            self._database.execute("BEGIN IMMEDIATE")
            if _read(self._database, key).version != version:
                return None
            row = key, value, int(version or 0) + 1
            self._database.execute("REPLACE INTO records VALUES (?, ?, ?, ?)", (*row, _checksum(*row)))
        return str(row[2])

    def _open(self) -> sqlite3.Connection:
        if not os.path.lexists(self._path):
            _create(self._path)
            log.info("created the new store %s, in which nothing has been spent", self._path.absolute())
        _check_header(self._path)
        # The path is made absolute so that a file named ":memory:" is a file.
        database = sqlite3.connect(self._path.absolute(), isolation_level=None, check_same_thread=False)
        try:
            database.execute("PRAGMA synchronous = EXTRA")
            if (verdict := database.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                raise StoreError(_DAMAGED.format(verdict.splitlines()[-1]))
            for (key,) in database.execute("SELECT key FROM records").fetchall():
                _read(database, key)
            # A trial write shows a read-only file or folder now, and not at the first grant.
            database.executescript(f"BEGIN IMMEDIATE; PRAGMA user_version = {_FORMAT}; ROLLBACK;")
        except BaseException:
            database.close()
            raise
        self._opened = self._path.stat()
        return database

    def _explained(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except StoreError as error:
            cause = str(error)
        except OSError as error:
            cause = f"the store can't be opened or made ({error.strerror})"
        except (sqlite3.Error, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            if code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                cause = _DAMAGED.format(quoted(str(error)))
            elif code == sqlite3.SQLITE_BUSY:
                cause = "another program keeps the store locked"
            else:
                cause = f"the store can't be written ({error}); the file and its folder must be writable"
        raise StoreError(f"{self._path}: {cause}")


def _create(path: Path) -> None:
    """Make the file under another name first, so that a crash can't leave an empty one behind."""
    if not path.parent.is_dir():
        raise StoreError(f"there is no folder {path.parent}")
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        with contextlib.closing(sqlite3.connect(new := Path(folder, "new"))) as database:
            database.executescript(_SCHEMA)
        with contextlib.suppress(FileExistsError):
            os.link(new, path)


def is_store(path: Path) -> bool:
    with contextlib.suppress(StoreError, OSError):
        _check_header(path)
        return True
    return False


def _check_header(path: Path) -> None:
    """Check whose file it is before SQLite opens it, which could change another program's database."""
    if not path.is_file():
        raise StoreError("this is not a file; name a file for the store, such as state.db")
    with path.open("rb") as file:
        header = file.read(100)
    if not header:
        raise StoreError(_DAMAGED.format("it is empty"))
    if not (header.startswith(b"SQLite format 3\0") and header[68:72] == _APPLICATION):
        raise StoreError("this file is not an aggregator's store, or its start is damaged; name another")
    if (found := int.from_bytes(header[60:64])) > _FORMAT:
        raise StoreError(f"a newer release wrote this store (format {found}); run that release or a later")


def _read(database: sqlite3.Connection, key: str) -> Record:
    row = database.execute("SELECT value, version, checksum FROM records WHERE key = ?", (key,)).fetchone()
    if row is None:
        return Record()
    value, version, checksum = row
    if checksum != _checksum(key, value, version):
        raise StoreError(_DAMAGED.format(f"the record {quoted(key)} fails its checksum"))
    return Record(value, str(version))


def _checksum(key: str, value: str, version: int) -> int:
    return zlib.crc32(f"{key}\n{version}\n{value}".encode())
