"""An aggregator starts from every store that a release has written. write.py says how they were made."""

import base64
import contextlib
import json
import os
import zipfile
from pathlib import Path

import pytest

from ldp_aimd import Agent, ExhaustedError
from tests.stored.spenders import AMPS, PLAIN_SPENT, POOLS, TEAMS_SPENT
from tests.support.services import Service, until
from tests.support.stores import Etcd, Kubernetes

pytestmark = pytest.mark.slow

ARCHIVES = {each.stem: zipfile.Path(each) for each in sorted(Path(__file__).parent.glob("*.zip"))}
RELEASES = [commit for commit, archive in ARCHIVES.items() if (archive / "written_at").exists()]
# The aggregator's clock starts at the time of writing, or the stored periods would be long over.
SET_CLOCK = "import time\nreal = time.time\nbehind = real() - {}\ntime.time = lambda: real() - behind\n"
BLOCK = 0.0025  # the part of a limit that a kill may forfeit


@contextlib.contextmanager
def sqlite(archive, ending, folder):
    (folder / "state.db").write_bytes((archive / f"{ending}.db").read_bytes())
    yield "--store", folder / "state.db", os.environ


@contextlib.contextmanager
def etcd(archive, ending, folder):
    with Etcd(folder) as server:
        for row in json.loads((archive / f"{ending}.etcd.json").read_text()).items():
            key, value = (base64.b64encode(each.encode()).decode() for each in row)
            server.call("kv/put", key=key, value=value)
        yield "--election", *server.via(server.address)


@contextlib.contextmanager
def kubernetes(archive, ending, folder):
    with Kubernetes(folder) as server:
        for item in json.loads((archive / f"{ending}.kubernetes.json").read_text()):
            server.put(item)
        yield "--election", *server.via(server.address)


@pytest.mark.parametrize("ending", ["stopped", "killed"])
@pytest.mark.parametrize("restored", [sqlite, etcd, kubernetes])
@pytest.mark.parametrize("release", RELEASES)
def test_the_spending_the_slow_bucket_and_the_set_capacity_are_all_there(release, restored, ending, tmp_path):
    archive, forfeited = ARCHIVES[release], BLOCK * (ending == "killed")
    (file := tmp_path / "pools.toml").write_text(POOLS)
    (tmp_path / "sitecustomize.py").write_text(SET_CLOCK.format((archive / "written_at").read_text()))
    with (
        restored(archive, ending, tmp_path) as (flag, place, environment),
        Service("serve", file, flag, place, env=environment | {"PYTHONPATH": str(tmp_path)}) as aggregator,
    ):
        until(lambda: aggregator.metrics()("ldp_aimd_team_spent"), pause=0.1)
        metrics = aggregator.metrics()
        assert metrics("ldp_aimd_capacity", pool="site") == AMPS
        for team, amounts in TEAMS_SPENT.items():
            for resource, amount in amounts.items():
                spent = metrics("ldp_aimd_team_spent", team=team, resource=resource)
                limit = metrics("ldp_aimd_capacity", pool="llm", resource=resource)
                assert amount <= spent <= amount + forfeited * limit

        with Agent(aggregator.address, pool="llm", team="search") as agent:
            with pytest.raises(ExhaustedError):
                agent.acquire({"usd": 800}, timeout=60)
            agent.acquire({"usd": 780}, timeout=60)
        with Agent(aggregator.address, pool="plain", name="a", weight=1, privacy="none") as agent:
            # With no record the slow bucket would start empty, and the day's limit full.
            agent.acquire({name: 990 - spent for name, spent in PLAIN_SPENT.items()}, timeout=60)
            with pytest.raises(ExhaustedError):
                agent.acquire({"images": 20}, timeout=60)
            with pytest.raises(TimeoutError):
                agent.acquire({"requests": 20}, timeout=1)
