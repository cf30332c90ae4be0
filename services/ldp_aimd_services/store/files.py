"""Chooses the SQLite file of an aggregator that holds no election.

By default it is beside the pools file and named after it. If `--store` names another by a relative path, a
link to that one takes the default's place, so that the same command in another folder can tell.
"""

import contextlib
import os
from pathlib import Path

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_core.quota.slow_rate import is_slow
from ldp_aimd_services.config import PoolsFile
from ldp_aimd_services.serving.logs import log
from ldp_aimd_services.store.sqlite import SqliteStore, is_store


def named_store(path: Path, pools: Path) -> SqliteStore:
    usual = _beside(pools)
    if path.is_absolute():
        return SqliteStore(path)
    if usual.exists() and not os.path.lexists(path):
        raise InputError(
            f"--store: there is no {path} in this folder, and what has been spent of {pools} is in "
            f"{usual.resolve()}; name that file, or give a full path to start from nothing"
        )
    store = SqliteStore(path)
    with contextlib.suppress(OSError):  # the folder may be read-only, or have a store in that place
        if usual.is_symlink() and not usual.exists():
            usual.unlink()
        usual.symlink_to(path.resolve())
    return store


def default_store(pools: Path, file: PoolsFile) -> SqliteStore | None:
    """Open the store beside a pools file. It is made only for a budget, a slow bucket or a site."""
    path, limits = _beside(pools), [limit for pool in file.pools.values() for limit in pool.limits]
    needed = any(limit.resets for limit in limits) or any(pool.params.is_site for pool in file.pools.values())
    if not (os.path.lexists(path) or needed or any(map(is_slow, limits))):
        return None
    if needed and not os.path.lexists(path) and (left := _left_behind(pools)):
        raise InputError(
            f"there is no {path.name} yet, and the store {left} has no pools file of its name; if that file "
            "has been renamed, rename the store too, or else start from nothing with --store and a full path"
        )
    try:
        return SqliteStore(path.resolve() if path.is_symlink() else path)
    except InputError as error:
        if needed or os.path.lexists(path):
            raise InputError(f"{error}; --store FILE keeps the store elsewhere") from None
        log.warning("slow buckets start over at each restart, unless --store FILE is given: %s", error)
        return None


def _left_behind(pools: Path) -> Path | None:
    """Return a store in the same folder whose own pools file has gone."""
    stores = list(pools.parent.glob("*.db"))
    in_use = {each.resolve() for each in stores if each.with_suffix(pools.suffix).exists()}
    return next((each for each in stores if each.resolve() not in in_use and is_store(each)), None)


def _beside(pools: Path) -> Path:
    return pools.with_suffix(".db")
