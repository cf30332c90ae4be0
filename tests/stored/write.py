"""Has a release write its ledgers and stores, and packs them into tests/stored/COMMIT.zip.

Run `python -m tests.stored.write COMMIT` once for each release. Users have files like these, so an archive
is never written again. Beside each ledger is what that release's `privacy --ledger` said of it.
"""

import base64
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

from tests.stored import spenders
from tests.support.services import Service, cli, pool_file, until
from tests.support.stores import Etcd, Kubernetes

HERE = Path(__file__).parent


def checked_out(commit, folder):
    """Return an environment in which Python imports that release."""
    source = subprocess.check_output(["git", "archive", commit], cwd=HERE.parents[1])
    subprocess.run(["tar", "-xC", folder], input=source, check=True)
    packages = (str(folder / each) for each in ("core", "clients/python", "services"))
    release = os.environ | {"PYTHONPATH": os.pathsep.join(packages)}
    where = "import ldp_aimd as a, ldp_aimd_core as b, ldp_aimd_services as c; print(a, b, c)"
    found = subprocess.check_output([sys.executable, "-c", where], env=release, text=True)
    assert found.count(str(folder)) == 3, found
    return release


def run(release, *arguments):
    subprocess.run([sys.executable, spenders.__file__, *map(str, arguments)], env=release, check=True)


def ledgers(release, folder, kinds):
    file = pool_file(folder, 1000, extra="resources.y = { capacity = 10 }")
    for kind in kinds:
        ledger = folder / f"{kind}.ledger"
        with Service("serve", file, "--fresh", env=release) as aggregator:
            run(release, "spend_privacy", aggregator.address, "p", kind, ledger)
        yield ledger.name, ledger.read_bytes()
        yield f"{kind}.json", cli("privacy", "--ledger", ledger, "--json", env=release, check=True).stdout


def stores(release, folder):
    """Each store is written twice: by an aggregator that is stopped, and by one that is killed."""
    for ending in "stopped", "killed":
        (place := folder / ending).mkdir()
        spend(release, place, ending, "--store", place / "state.db")
        yield f"{ending}.db", (place / "state.db").read_bytes()
        with Etcd(place) as etcd:
            spend(release, place, ending, "--election", etcd.via(etcd.address)[0])
            # An entry with a lease is one that etcd is about to remove.
            rows = [
                row
                for row in etcd.call("kv/range", key="AA==", range_end="AA==")["kvs"]
                if "lease" not in row
            ]
            keys = {_text(row["key"]): _text(row["value"]) for row in rows}
            yield f"{ending}.etcd.json", json.dumps(keys)
        with Kubernetes(place) as api:
            election, environment = api.via(api.address)
            spend(environment | release, place, ending, "--election", election)
            yield f"{ending}.kubernetes.json", json.dumps([*api.configmaps.values(), *api.leases.values()])
    yield "written_at", str(time.time())


def spend(release, folder, ending, *flags):
    (file := folder / "pools.toml").write_text(spenders.POOLS)
    with Service("serve", file, "--fresh", *flags, env=release) as aggregator:
        until(lambda: aggregator.metrics()("ldp_aimd_capacity"))
        run(release, "spend_money", aggregator.address)
        if ending == "stopped":
            assert aggregator.terminate() == 0


def _text(encoded):
    return base64.b64decode(encoded).decode()


def main(commit):
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        release = checked_out(commit, folder)
        files = dict(
            ledgers(release, folder, spenders.FIRST_KINDS if commit == "db02aef" else spenders.KINDS)
        )
        if "--store" in cli("serve", "--help", env=release).stdout:
            files.update(stores(release, folder))
        archive = stack.enter_context(zipfile.ZipFile(HERE / f"{commit}.zip", "x", zipfile.ZIP_DEFLATED))
        for name, content in files.items():
            archive.writestr(name, content)


if __name__ == "__main__":
    main(sys.argv[1])
