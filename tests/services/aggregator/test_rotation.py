"""Certificates, authorities and tokens change under a running agent, which keeps its grant."""

import time
from datetime import UTC, datetime, timedelta

import grpc
import pytest

from ldp_aimd import Agent, Tls
from ldp_aimd._session.grants import clock
from ldp_aimd._wire.credentials import open_channel
from ldp_aimd.v1.aggregator_pb2 import SetCapacityRequest
from ldp_aimd.v1.aggregator_pb2_grpc import AggregatorServiceStub
from tests.faults.waits import shared, step
from tests.support.certificates import Authority, replace_file
from tests.support.proxy import Proxy
from tests.support.services import Service, pool_file, until

TLS = '[tls]\ncert = "server.crt"\nkey = "server.key"\nclient_ca = "trusted.ca"\n'
IDENTITY = '[identities.a]\ntoken_file = "accepted"\npools = ["p"]\n'


def reloaded(aggregator, change, result="success"):
    before = aggregator.metrics()("ldp_aimd_reloads_total", result=result)
    change()
    until(lambda: aggregator.metrics()("ldp_aimd_reloads_total", result=result) > before)


@pytest.mark.slow
def test_certificates_and_their_authority_rotate_with_no_loss_of_grant(tmp_path, journal):
    def reconnect():
        """Only a new handshake shows what is in force."""
        count = session.reconnects
        proxy.drop_connections()
        until(lambda: session.reconnects > count)

    old, new = Authority(tmp_path, "old"), Authority(tmp_path, "new")
    trusted = replace_file(tmp_path / "trusted.ca", old.pem)
    old.issue("server", "127.0.0.1")
    with (
        Service("serve", pool_file(tmp_path, lease="60s", extra=TLS), "--fresh") as aggregator,
        Proxy(aggregator.address) as proxy,
    ):
        session = journal.agent(proxy.address, "a", tls=old.client("a", trusted))._session
        shared(journal, "a")
        since = clock()
        reloaded(aggregator, lambda: replace_file(trusted, old.pem + new.pem))
        reloaded(aggregator, lambda: new.issue("server", "127.0.0.1"))
        step(aggregator, 5)
        assert session.reconnects == 0
        reconnect()
        new.issue("a", "a")
        reloaded(aggregator, lambda: replace_file(trusted, new.pem))
        reconnect()

        stale = journal.agent(aggregator.address, "b", tls=old.client("b", trusted))._session
        until(lambda: "client_ca" in stale.trouble)
        assert stale.member is None

        # Half of a rotation, which would have the aggregator refuse everyone.
        other_key = (tmp_path / "a.key").read_bytes()
        reloaded(aggregator, lambda: replace_file(tmp_path / "server.key", other_key), "failure")
        reconnect()
        assert journal.least("a", since) > 95
        assert other_key.decode().splitlines()[1] not in aggregator.log


def refusal(channel):
    with pytest.raises(grpc.RpcError) as caught:
        AggregatorServiceStub(channel).SetCapacity(SetCapacityRequest(pool="p"), timeout=60)
    return caught.value.details()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["supply", "quota"])
@pytest.mark.parametrize("cause", ["expiry", "authority"])
def test_a_connection_serves_no_longer_than_its_certificate_is_good(tmp_path, kind, cause):
    old, new = Authority(tmp_path, "old"), Authority(tmp_path, "new")
    trusted = replace_file(tmp_path / "trusted.ca", old.pem + new.pem)
    new.issue("server", "127.0.0.1")
    with Service("serve", pool_file(tmp_path, kind=kind, extra=TLS), "--fresh") as aggregator:
        end = datetime.now(UTC) + timedelta(seconds=15 if cause == "expiry" else 3600)
        cert, key = Authority(tmp_path, "between", old).issue("a", "a", end=end)
        tls = Tls(ca=new.file, cert=cert, key=key)
        with (
            Agent(aggregator.address, pool="p", name="a", weight=1, privacy="none", tls=tls) as agent,
            open_channel(aggregator.address, tls, []) as channel,
        ):
            until(lambda: agent._session.connected)
            assert "may_set_capacity" in refusal(channel)
            if cause == "authority":
                reloaded(aggregator, lambda: replace_file(trusted, new.pem))
            else:
                until(lambda: time.time() > end.timestamp())
            until(lambda: not agent._session.connected)
            assert "has expired, or its authority" in refusal(channel)
            new.issue("a", "a")
            until(lambda: agent._session.connected)


@pytest.mark.slow
def test_a_token_rotates_with_no_loss_of_grant_and_a_revoked_one_loses_its_stream(tmp_path, journal):
    accepted, sent = (replace_file(tmp_path / name, "s3cret-1") for name in ("accepted", "sent"))
    with Service("serve", pool_file(tmp_path, lease="60s", extra=IDENTITY), "--fresh") as aggregator:
        session = journal.agent(aggregator.address, "a", token_file=sent)._session
        shared(journal, "a")
        since = clock()
        reloaded(aggregator, lambda: replace_file(accepted, "s3cret-1\ns3cret-2\n"))
        replace_file(sent, "s3cret-2")
        reloaded(aggregator, lambda: replace_file(accepted, "s3cret-2"))
        until(lambda: session.reconnects == 1)
        step(aggregator, 5)

        reloaded(aggregator, lambda: replace_file(accepted, "s3cret-3"))
        until(lambda: "no identity has this token" in session.trouble and not session.connected)
        assert aggregator.metrics()("ldp_aimd_members") == 1, "it holds its grant until its lease ends"
        replace_file(sent, "s3cret-3")
        until(lambda: session.connected)
        assert journal.least("a", since) > 95

        for mistake in 'token = "s3cret-4"', "token = s3cret-4":
            reloaded(aggregator, lambda m=mistake: pool_file(tmp_path, extra=IDENTITY + m), "failure")
        assert "s3cret" not in aggregator.log


@pytest.mark.slow
@pytest.mark.parametrize("starts_with_tls", [False, True])
def test_a_reload_cannot_turn_tls_on_or_off(tmp_path, journal, starts_with_tls):
    authority = Authority(tmp_path, "trusted")
    authority.issue("server", "127.0.0.1")
    before, after = (TLS, "") if starts_with_tls else ("", TLS)
    with Service("serve", pool_file(tmp_path, extra=before), "--fresh") as aggregator:
        reloaded(aggregator, lambda: pool_file(tmp_path, extra=after), "failure")
        assert "takes a restart" in aggregator.log
        if not starts_with_tls:
            session = journal.agent(aggregator.address, "a", tls=Tls(ca=authority.file))._session
            until(lambda: "it does not speak TLS" in session.trouble)
