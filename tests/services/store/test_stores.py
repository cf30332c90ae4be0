"""The three stores: what they all do, and what each says of a store that it can't use."""

import contextlib
import os
import resource
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ldp_aimd_core.model.errors import InputError
from ldp_aimd_services.store.address import open_store
from ldp_aimd_services.store.sqlite import SqliteStore
from ldp_aimd_services.store.store import Record, StoreError
from tests.support import store_contract
from tests.support.services import cli, pool_file
from tests.support.stores import Etcd, Kubernetes


@contextlib.asynccontextmanager
async def closing(store):
    try:
        yield store
    finally:
        await store.close()


def elected(server, monkeypatch):
    election, environment = server.via(server.address)
    monkeypatch.setattr(os, "environ", environment)
    return closing(open_store(election)[0].store())


@pytest.fixture(params=[None, pytest.param(Etcd, marks=pytest.mark.slow), Kubernetes])
async def pair(request, tmp_path, monkeypatch):
    async with contextlib.AsyncExitStack() as stack:
        if request.param is None:
            clients = [closing(SqliteStore(tmp_path / "state.db")) for _ in "ab"]
        else:
            server = stack.enter_context(request.param(tmp_path))
            clients = [elected(server, monkeypatch) for _ in "ab"]
        yield [await stack.enter_async_context(client) for client in clients]


@pytest.fixture
async def file(tmp_path):
    store = SqliteStore(tmp_path / "state.db")
    await store.write("pools/llm", '{"spent": 4200}', None)
    await store.close()
    return tmp_path / "state.db"


def assert_refused_untouched(file, cause):
    before = {each: each.read_bytes() for each in file.parent.iterdir()}
    with pytest.raises(InputError, match=cause) as caught:
        SqliteStore(file)
    assert str(file) in str(caught.value)
    assert {each: each.read_bytes() for each in file.parent.iterdir()} == before


async def test_a_write_succeeds_only_over_the_keys_latest_version(pair):
    await store_contract.swaps_by_key(*pair)


async def test_writers_that_race_lose_nothing(pair):
    await store_contract.loses_no_increment(*pair)


async def test_a_file_of_format_1_opens(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "state.db")) as database:
        database.executescript(Path(__file__).with_name("store_v1.sql").read_text())
    store = SqliteStore(tmp_path / "state.db")
    assert await store.read("pools/llm") == Record('{"spent": 4200}', "7")
    assert await store.write("pools/llm", "", "7") == "8"
    await store.close()


async def test_a_changed_byte_is_refused_or_harmless_and_a_short_file_is_refused(file):
    whole = file.read_bytes()
    places = [place for place in range(len(whole)) if any(whole[max(place - 2, 0) : place + 3])]
    for place in places:
        file.write_bytes(damaged := whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            store = SqliteStore(file)
        except InputError:
            assert file.read_bytes() == damaged
        else:
            assert await store.read("pools/llm") == Record('{"spent": 4200}', "1"), place
            await store.close()
    for length in 0, 1, 99, 100, 4096, len(whole) - 1:
        file.write_bytes(whole[:length])
        assert_refused_untouched(file, "damaged")


def test_a_newer_file_is_refused(file):
    with contextlib.closing(sqlite3.connect(file)) as database:
        database.execute("PRAGMA user_version = 2")
    assert_refused_untouched(file, "a newer release")


def test_another_programs_file_is_refused(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "theirs.db")) as database:
        database.executescript("PRAGMA journal_mode = WAL; CREATE TABLE records (a)")
    assert_refused_untouched(tmp_path / "theirs.db", "not an aggregator's store")
    assert_refused_untouched(pool_file(tmp_path), "not an aggregator's store")


@pytest.mark.parametrize("read_only", ["state.db", "."])
def test_a_file_that_cannot_be_written_is_refused_at_the_start(file, read_only):
    program = (
        "import os, pathlib; from ldp_aimd_services.store.sqlite import SqliteStore\n"
        "if os.getuid() == 0: os.chroot('.'); os.setuid(65534)\n"
        "SqliteStore(pathlib.Path('state.db'))"
    )
    file.chmod(0o666)
    file.parent.chmod(0o777)
    (file.parent / read_only).chmod(0o555)
    result = subprocess.run([sys.executable, "-c", program], cwd=file.parent, capture_output=True, text=True)
    assert "InputError: state.db: the store can't be written" in result.stderr


async def test_a_write_that_finds_no_room_fails_and_one_that_finds_no_file_has_a_new_store(file):
    store, limits = SqliteStore(file), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**24, limits[1]))
    try:
        with pytest.raises(StoreError, match="can't be written"):
            await store.write("pools/llm", "x" * 2**25, "1")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert await store.read("pools/llm") == Record('{"spent": 4200}', "1")
    file.unlink()
    assert await store.write("pools/llm", "", "1") is None and await store.read("pools/llm") == Record()
    assert await store.write("pools/llm", "", None) and file.exists()
    await store.close()


@pytest.mark.parametrize(
    ("annotations", "data", "cause"),
    [
        ({}, {"app.ini": "theirs"}, "not an aggregator's store"),
        ({"ldp-aimd/store-format": "2"}, {}, "a newer release"),
        ({"ldp-aimd/store-format": "1"}, {"key": "edited"}, "damaged"),
    ],
)
async def test_a_configmap_that_cannot_be_used_is_left_as_it_is(
    tmp_path, monkeypatch, annotations, data, cause
):
    with Kubernetes(tmp_path) as api:
        metadata = {"name": "ldp-aimd-store", "annotations": annotations}
        before = api.put({"kind": "ConfigMap", "metadata": metadata, "data": data})
        async with elected(api, monkeypatch) as store:
            for call in store.read("key"), store.write("key", "1", None):
                with pytest.raises(StoreError, match=cause):
                    await call
        assert api.configmaps["ldp-aimd-store"] is before


async def test_a_configmap_of_format_1_opens(tmp_path, monkeypatch):
    with Kubernetes(tmp_path) as api:
        metadata = {"name": "ldp-aimd-store", "annotations": {"ldp-aimd/store-format": "1"}}
        api.put({"kind": "ConfigMap", "metadata": metadata, "data": {"pools_2fllm": "0123456789abcdef\n{}"}})
        async with elected(api, monkeypatch) as store:
            assert await store.read("pools/llm") == Record("{}", "0123456789abcdef")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--store=missing/state.db"], "there is no folder missing"),
        (["--store=."], "not a file"),
        (["--store=a", "--election=etcd://127.0.0.1:1/key"], "the election's store is used"),
        (["--store=a", "--upstream=127.0.0.1:1"], "a relay stores nothing"),
    ],
)
def test_a_bad_store_flag_is_named(tmp_path, flags, cause):
    result = cli("serve", pool_file(tmp_path), *flags, cwd=tmp_path)
    assert result.returncode == 2 and cause in result.stderr


async def test_an_api_server_that_asks_for_a_pause_gets_no_request_until_it_is_over(tmp_path, monkeypatch):
    with Kubernetes(tmp_path) as server:
        async with elected(server, monkeypatch) as store:
            for server.failing in (429, "too many requests"), None:  # with Retry-After: 5
                with pytest.raises(StoreError, match="429"):
                    await store.read("key")
            clock = time.monotonic
            monkeypatch.setattr(time, "monotonic", lambda: clock() + 5)
            assert await store.read("key") == Record()
