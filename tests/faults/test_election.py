"""Standby aggregators: the same suite against a real etcd and against a stand-in for the Kubernetes API."""

import asyncio
import os
import time
from base64 import b64encode

import pytest

from ldp_aimd import Agent
from ldp_aimd._session.grants import clock
from ldp_aimd_services.store.address import open_store
from ldp_aimd_services.store.store import StoreError
from tests.faults.candidates import Candidates
from tests.faults.waits import shared
from tests.support import store_contract
from tests.support.proxy import Proxy
from tests.support.services import Service, cli, free_address, pool_file, until
from tests.support.stores import Etcd, Kubernetes

pytestmark = pytest.mark.slow

LEASE = 25


@pytest.fixture(params=[Etcd, Kubernetes])
def store(request, tmp_path):
    with request.param(tmp_path) as store:
        yield store


@pytest.fixture
def kubernetes(tmp_path):
    with Kubernetes(tmp_path) as store:
        yield store


def using(store, monkeypatch, work):
    election, environment = store.via(store.address)
    monkeypatch.setattr(os, "environ", environment)

    async def run():
        client, _ = open_store(election)
        try:
            await work(client)
        finally:
            await client.close()

    asyncio.run(run())


def test_a_write_succeeds_only_over_the_latest_entry(store, monkeypatch):
    using(store, monkeypatch, store_contract.writes_only_over_the_latest_entry)


def test_no_grant_is_lost_or_doubled_whatever_befalls_the_leader(store, tmp_path, journal):
    with Candidates() as candidates:
        candidates.start(store, pool_file(tmp_path, lease=f"{LEASE}s", step_interval="50ms"))
        agents = [journal.agent(candidates.addresses, name) for name in "ab"]
        shared(journal, "a", "b")
        since = clock()

        def renewed():
            now = clock()
            until(lambda: all(clock() + agent.valid_for > now + LEASE + 0.1 for agent in agents))

        for fault in candidates.killed, candidates.cut_off_from_the_store, candidates.frozen:
            with fault(old := candidates.leader()):
                candidates.leader(besides=old)
                renewed()
            until(lambda old=old: old.metrics()("ldp_aimd_leader") == 0 and old.get("/readyz")[0] == 200)
        candidates.restart_in_turn()
        renewed()
        assert min(journal.least(name, since) for name in "ab") > 45
    assert 99 < journal.peak() <= 100


def test_without_its_store_nobody_leads_and_members_have_their_reserves(store, tmp_path, journal):
    file = pool_file(tmp_path, lease="4s", step_interval="20ms", extra="reserved = { a.x = 70, b.x = 10 }")
    with Candidates() as candidates:
        [service] = candidates.start(store, file, count=1).services
        a, b = (journal.agent(service.address, name, on_expiry="reserved") for name in "ab")
        until(lambda: b.grant["x"] == pytest.approx(30, rel=0.02))
        with candidates.cut_off_from_the_store(service):
            until(lambda: (a.grant, b.grant) == ({"x": 70}, {"x": 10}) and service.get("/readyz")[0] == 503)
            assert service.metrics()("ldp_aimd_leader") == 0 and "no longer leads" in service.log
        until(lambda: b.grant["x"] == pytest.approx(30, rel=0.02))
    assert journal.peak() <= 100


def test_a_lease_keeps_its_labels_and_a_deleted_one_is_not_brought_back_unseen(kubernetes, monkeypatch):
    async def work(client):
        kubernetes.put({"metadata": {"name": "ldp-aimd", "labels": {"team": "a"}}})
        await client.write(await client.read(), "a", 2.5)
        assert kubernetes.leases["ldp-aimd"]["metadata"]["labels"] == {"team": "a"}
        held = await client.read()
        assert (held.holder, held.seconds) == ("a", 3)
        kubernetes.leases.clear()
        assert await client.write(held, "a", 3) is None

    using(kubernetes, monkeypatch, work)


def test_a_new_token_is_used_and_the_servers_errors_are_passed_on(kubernetes, monkeypatch):
    async def work(client):
        kubernetes.rotate_token()
        await client.read()
        for kubernetes.failing in (
            (403, 'cannot get resource "leases"'),
            (500, "etcd is down"),
            (429, "too many"),  # last, since the client then pauses
        ):
            with pytest.raises(StoreError, match="answers {}: {}".format(*kubernetes.failing)):
                await client.read()

    using(kubernetes, monkeypatch, work)


def test_an_api_server_that_is_silent_gone_or_no_api_server_gives_a_store_error(kubernetes, monkeypatch):
    async def work(client):
        for answer, cause in ({}, "is not a"), ([], "no answer from the API server"):
            kubernetes.failing = 200, answer
            for call in client.read(), client.store().read("key"), client.store().write("key", "", None):
                with pytest.raises(StoreError, match=cause):
                    await call
        with kubernetes._lock, pytest.raises(StoreError, match="does not answer"):
            await client.read()

    async def refused(client):
        with pytest.raises(StoreError, match="ConnectError"):
            await client.read()

    monkeypatch.setenv("HTTPS_PROXY", f"http://{free_address()}")  # which must not be used
    using(kubernetes, monkeypatch, work)
    kubernetes.address = free_address()
    using(kubernetes, monkeypatch, refused)


def test_an_aggregator_that_never_reaches_its_store_is_not_ready_and_says_why(tmp_path):
    with Service("serve", pool_file(tmp_path), "--election", f"etcd://{free_address()}/key") as service:
        until(lambda: "Cannot connect" in service.get("/readyz")[1] and "can't be used" in service.log)
        assert service.get("/readyz")[0] == 503


@pytest.mark.parametrize(
    ("election", "cause"),
    [
        ("zookeeper://a:1/b", "must be etcd://"),
        ("etcd://127.0.0.1:1/key?lease=soon", "lease"),
        ("etcd://127.0.0.1:1/key?ca=missing.pem", "missing.pem"),
        ("kubernetes://name?account=missing", "only in a pod"),
        ("etcd://127.0.0.1:1/key?user=me", "both user and password_file"),
        ("etcd://127.0.0.1:1/key?user=me&password_file=missing", "missing: no such file"),
        ("etcd://me:s3cret@127.0.0.1:1/key", "password_file"),
        ("etcd://me:s3cret/?@127.0.0.1:1/key", "password_file"),
        ("https://me:s3cret@127.0.0.1:1", "password_file"),
        ("etcd://127.0.0.1:1/key?user=me&password=s3cret", "password_file"),
    ],
)
def test_a_bad_election_is_named(tmp_path, election, cause):
    result = cli("serve", pool_file(tmp_path), "--election", election, cwd=tmp_path)
    assert result.returncode == 2 and cause in result.stderr and "s3cret" not in result.stderr


def test_a_store_that_is_slow_to_answer_has_a_leader_if_the_lease_allows(store, tmp_path):
    with Proxy(store.address) as proxy:
        proxy.delay = 1.1
        election, environment = store.via(proxy.address)
        election += "&lease=9s" if "?" in election else "?lease=9s"
        with Service("serve", pool_file(tmp_path), "--fresh", "--election", election, env=environment) as one:
            until(lambda: one.metrics()("ldp_aimd_leader"), pause=0.1)
            asked = proxy.down
            until(lambda: proxy.down > asked + 2500, what="several renewals")
            assert one.metrics()("ldp_aimd_leader") and "no longer leads" not in one.log


def test_an_idle_pair_makes_no_revision_in_etcd_and_a_deleted_key_makes_no_second_leader(tmp_path):
    with Etcd(tmp_path) as etcd, Candidates() as candidates:
        candidates.start(etcd, pool_file(tmp_path))
        before, renewals = etcd.revision(), etcd.renewals()
        until(lambda: etcd.renewals() > renewals + 15, pause=0.2)
        assert etcd.revision() == before
        leader = candidates.leader()
        etcd.call("kv/deleterange", key=b64encode(b"ldp-aimd").decode())
        until(lambda: etcd.renewals() > renewals + 30, pause=0.2)
        assert [each for each in candidates.services if "aggregator leads" in each.log] == [leader]


def test_an_aggregator_says_why_it_does_not_share_an_election_with_release_0_1_0(tmp_path):
    def put(entry):
        etcd.call("kv/put", key=b64encode(b"ldp-aimd").decode(), value=b64encode(entry).decode())

    with Etcd(tmp_path) as etcd:
        put(b'{"holder": "old", "seconds": 3.0}')
        with Service("serve", pool_file(tmp_path), "--election", etcd.via(etcd.address)[0]) as service:
            until(lambda: "0.1.0 holds the key" in service.log)
            status, cause = service.get("/readyz")
            assert status == 503 and "stop them all" in cause
            put(b'{"holder": "", "seconds": 3.0}')  # which it writes when it is stopped
            until(lambda: service.metrics()("ldp_aimd_leader"), pause=0.1)


def test_an_etcd_with_users_takes_a_password_file_and_its_refusals_are_in_its_own_words(tmp_path):
    (password := tmp_path / "password").write_text("wrong\n")
    with Etcd(tmp_path) as etcd:
        etcd.call("auth/user/add", name="root", password="s3cret")
        etcd.call("auth/role/add", name="root")
        etcd.call("auth/user/grant", user="root", role="root")
        etcd.call("auth/enable")
        election = f"etcd://{etcd.address}/key"
        with Service("serve", pool_file(tmp_path), "--election", election) as service:
            until(lambda: "etcdserver: user name is empty" in service.log)
        election += f"?user=root&password_file={password}"
        with Service("serve", pool_file(tmp_path), "--election", election) as service:
            until(lambda: "invalid user ID or password" in service.log)
            password.write_text("s3cret\n")
            until(lambda: service.metrics()("ldp_aimd_leader"), pause=0.1)
            assert "s3cret" not in service.log


def test_a_server_that_is_no_store_is_quoted(tmp_path):
    with (
        Service("serve", pool_file(tmp_path)) as other,
        Service("serve", pool_file(tmp_path), "--election", f"etcd://{other.http}/key") as service,
    ):
        until(lambda: "answers 404: 404: Not Found" in service.log)


def test_a_successor_behind_one_address_stays_ready_though_most_attempts_reach_a_standby(
    kubernetes, tmp_path
):
    (file := tmp_path / "agent.toml").write_text('name = "a"\npool = "p"\nweight = 1\nprivacy = "none"\n')
    with Candidates() as candidates:
        candidates.start(kubernetes, pool_file(tmp_path), count=3)
        balancer = candidates.enter_context(Proxy(*candidates.addresses.split(",")))
        with (
            Agent(balancer.address, pool="p", name="a", weight=1, privacy="none"),
            Service("agent", file, "--aggregator", balancer.address, "--keep-trying") as successor,
        ):
            until(lambda: successor.get("/readyz")[0] == 200)
            for _ in range(80):
                time.sleep(0.05)
                assert successor.get("/readyz")[0] == 200


@pytest.mark.parametrize("written", ["0.6", ".6", "600ms", "0.6s"])
async def test_a_lease_may_be_a_bare_number_of_seconds(written):
    assert open_store(f"etcd://{free_address()}/key?lease={written}")[1] == 0.6


def test_a_leader_that_stops_hands_over_though_its_lease_was_just_labelled(kubernetes, tmp_path):
    election, environment = kubernetes.via(kubernetes.address)
    flags = "--fresh", "--election", f"{election}&lease=600s"
    with Service("serve", pool_file(tmp_path), *flags, env=environment) as service:
        until(lambda: service.metrics()("ldp_aimd_leader"))
        kubernetes.put(kubernetes.leases["ldp-aimd"])
        assert service.terminate() == 0
    assert kubernetes.leases["ldp-aimd"]["spec"]["holderIdentity"] == ""
