"""Calls in a live quota pool, while its leader fails, its settings change and its members come and go."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from ldp_aimd import Agent, Error, RefusedError
from ldp_aimd._gate.gate import Gate
from ldp_aimd._gate.pool import Options
from ldp_aimd._session.grants import clock
from ldp_aimd_core.quota.write_ahead import BLOCK
from tests.faults.callers import POOL, SLOTS, Callers, counted_fees, stored
from tests.faults.candidates import Candidates
from tests.support.programs import need
from tests.support.services import Service, pool_file, until
from tests.support.stores import Etcd

pytestmark = pytest.mark.slow

HERE = Path(__file__).parent


@pytest.fixture
def election(tmp_path):
    (file := tmp_path / "pools.toml").write_text(POOL)
    with Etcd(tmp_path) as etcd, Candidates() as candidates:
        yield etcd, candidates.start(etcd, file)


def fail_in_every_way(candidates, go_on):
    for fault in candidates.killed, candidates.frozen, candidates.cut_off_from_the_store:
        go_on()
        with fault(old := candidates.leader()):
            candidates.leader(besides=old)
            go_on()
        until(lambda old=old: old.metrics()("ldp_aimd_leader") == 0 and old.get("/readyz")[0] == 200)


def quota_file(folder, extra=""):
    file = folder / "pools.toml"
    file.write_text(f'[pools.p]\nkind = "quota"\nresources.x = {{ capacity = 100, burst = 100 }}\n{extra}')
    return file


def agent(service, name, **settings):
    return Agent(service.address, pool="p", name=name, weight=1, privacy="none", **settings)


def test_every_settlement_counts_once_whatever_befalls_the_leader(election):
    etcd, candidates = election
    with Callers(candidates.addresses) as callers:
        fail_in_every_way(candidates, callers.go_on)
    assert counted_fees(etcd) == callers.fees and callers.peak == SLOTS
    # Each of four leaders writes a block ahead, and may lose the grants that are on their way.
    assert callers.usd <= stored(etcd)["usd"].spent <= callers.usd + 4 * (BLOCK * 10_000 + 2 * SLOTS)


def test_a_member_written_from_the_proto_takes_settles_and_survives_failovers(election, package, tmp_path):
    etcd, candidates = election
    command = [need("node"), HERE / "member.mjs", package["packed"], HERE.parents[1] / "protos"]

    def calls():
        return len((tmp_path / "calls").read_text().split())

    def go_on():
        before = calls()
        until(lambda: calls() > before + 20 or node.poll() is not None, what="calls go on")

    with (
        (tmp_path / "calls").open("w") as output,
        subprocess.Popen([*command, candidates.addresses], stdin=subprocess.PIPE, stdout=output) as node,
    ):
        try:
            fail_in_every_way(candidates, go_on)
            node.stdin.close()
            assert node.wait(30) == 0
        finally:
            node.kill()
    assert counted_fees(etcd) == calls() > 120
    until(lambda: "'node' left" in candidates.leader().log)


def test_a_member_gives_up_a_frozen_aggregator_that_takes_no_more_of_its_messages(tmp_path):
    with Service("serve", quota_file(tmp_path), "--fresh") as service, agent(service, "a") as one:
        assert one.acquire({"x": 1}, timeout=30)
        gate = Gate(one._session, "a")
        service.process.send_signal(signal.SIGSTOP)
        with one._session.seating.stream as member:
            member.requests(clock())  # so that no ping goes with them
            for _ in range(2000):  # with as many bytes as a large crowd of callers
                gate.ask([(gate, {"x": 100})], Options(label="x" * 10_000))
        until(lambda: not one._session.connected, timeout=20)


def test_an_agent_that_is_refused_stops_no_other_of_its_process(tmp_path):
    file = quota_file(tmp_path, "teams.a = {}")
    with Service("serve", file, "--fresh") as service, agent(service, "good", team="a") as good:
        with pytest.raises(RefusedError, match="has no team"), agent(service, "bad", team="b"):
            pass
        assert good.acquire({"x": 1}, timeout=30)


def test_an_agent_follows_its_pool_from_one_kind_to_the_other_and_back(tmp_path):
    with Service("serve", pool_file(tmp_path, lease="2s"), "--fresh") as service, agent(service, "a") as one:
        for _ in range(2):
            until(lambda: not one._session.in_quota and one.grant["x"] > 99)
            quota_file(tmp_path, 'lease = "2s"')
            until(lambda: one._session.in_quota)
            assert one.acquire({"x": 1}, timeout=30)
            pool_file(tmp_path, lease="2s")


def test_a_token_rotates_under_a_stream_of_calls(tmp_path):
    (token := tmp_path / "a.token").write_text("first" * 8)
    file = quota_file(tmp_path, '[identities.a]\ntoken_file = "a.token"\npools = ["p"]')
    with Service("serve", file, "--fresh") as service, agent(service, "a", token_file=token) as one:
        assert one.acquire({"x": 1}, timeout=30)
        token.write_text("other" * 8)
        until(lambda: service.metrics()("ldp_aimd_reloads_total", result="success"))
        assert one.acquire({"x": 1}, timeout=30)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_takes_and_settles_nothing_of_its_parents(tmp_path):
    file = quota_file(tmp_path, "resources.slots = { capacity = 1, in_flight = true }")
    with Service("serve", file, "--fresh") as service, agent(service, "a") as one:
        permit = one.acquire({"slots": 1}, timeout=30)
        if not (child := os.fork()):
            try:
                permit.settle({})
                with pytest.raises(Error, match="before a fork"):
                    one.acquire({"x": 1}, timeout=30)
                one.close()
                os._exit(0)
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
        assert one.try_acquire({"slots": 1}) is None
        permit.release()
        assert one.acquire({"slots": 1}, timeout=30)
