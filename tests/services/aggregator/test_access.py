"""Who gets in. After every refusal a member in good standing must still be stepping on its first stream."""

import logging

import pytest

from ldp_aimd import Agent, Fleet, InputError, RefusedError, Tls
from ldp_aimd._wire.credentials import read_tokens
from tests.support.certificates import Authority, replace_file
from tests.support.services import Service, pool_file, until

SETTINGS = """
[pools.q]
kind = "supply"
resources.x = { capacity = 1 }

[tls]
cert = "server.crt"
key = "server.key"
client_ca = "ours.ca"

[identities.resident]
certificate = "resident"
pools = ["p"]

[identities.guest]
certificate = "guest"
token_file = "guest.token"
pools = ["p"]
max_agents = 2
"""
TOKEN, WRONG_TOKEN = "s3cret-of-the-guest", "s3cret-of-nobody"


def agent(address, name, pool="p", **options):
    return Agent(address, pool=pool, name=name, cost="-log(x + 1)", privacy="none", **options)


class Site:
    def __init__(self, folder):
        self.ours, self.theirs = Authority(folder, "ours"), Authority(folder, "theirs")
        self.ours.issue("server", "127.0.0.1")
        self.token = replace_file(folder / "guest.token", TOKEN)
        self.wrong_token = replace_file(folder / "wrong.token", WRONG_TOKEN)
        self.folder = folder

    def tls(self, name="guest", **options):
        return self.ours.client(name, self.ours.file, **options)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("access"))
    with (
        Service("serve", pool_file(site.folder, lease="1h", extra=SETTINGS), "--fresh") as aggregator,
        agent(aggregator.address, "resident", tls=site.tls("resident")) as resident,
    ):
        site.address = aggregator.address
        resident.wait_for_grant(60)
        yield site, aggregator, resident._session


@pytest.fixture
def site(running, caplog):
    site, aggregator, resident = running
    caplog.set_level(logging.DEBUG)
    yield site
    steps = resident.steps
    until(lambda: resident.steps > steps + 2)
    assert resident.reconnects == 0
    until(lambda: aggregator.metrics()("ldp_aimd_members", pool="p") == 1)
    logged = [record.getMessage() for record in caplog.get_records("call")]
    shown = "".join([aggregator.log, aggregator.get("/metrics")[1], aggregator.get("/")[1], *logged])
    key = (site.folder / "server.key").read_text().splitlines()[1]
    assert "s3cret" not in shown
    assert key not in shown


def test_a_certificate_and_its_token_get_in(site):
    with agent(site.address, "guest", tls=site.tls(), token_file=site.token) as guest:
        assert guest.wait_for_grant(60)["x"] > 0


@pytest.mark.parametrize(
    ("tls", "mend"),
    [
        (lambda site: None, "if it uses TLS, set tls"),
        (lambda site: Tls(ca=site.ours.file), "if it needs a client certificate"),
        (lambda site: site.theirs.client("guest", site.ours.file), "is from its client_ca"),
        (lambda site: site.tls(expired=True), "guest.crt has not expired"),
        (lambda site: site.ours.client("guest", site.theirs.file), "its certificate is not trusted"),
        (lambda site: Tls(ca=site.ours.file, server_name="elsewhere"), "its certificate is for another name"),
    ],
    ids=["no TLS", "no certificate", "wrong authority", "expired", "unknown server", "another server"],
)
def test_a_failed_handshake_keeps_an_agent_out_and_says_what_to_mend(site, caplog, tls, mend):
    with agent(site.address, "guest", tls=tls(site), token_file=site.token) as guest:
        until(lambda: mend in caplog.text and mend in guest._session.trouble, what=mend)
        assert guest._session.member is None, "it was never welcomed"


@pytest.mark.parametrize(
    ("name", "pool", "certificate", "token", "cause"),
    [
        ("guest", "p", "guest", "wrong_token", "no identity has this token"),
        ("guest", "p", "guest", None, "no identity has this certificate without a token"),
        ("guest", "p", "stranger", "token", "no identity has this token with this certificate"),
        ("resident", "p", "guest", "token", "the identity guest may not take the name 'resident'"),
        ("guest", "q", "guest", "token", "the identity guest may not join the pool 'q'"),
        ("guest", "unknown", "guest", "token", "the identity guest may not join the pool 'unknown'"),
    ],
)
def test_a_wrong_token_name_or_pool_is_refused(site, name, pool, certificate, token, cause):
    token_file = token and getattr(site, token)
    with pytest.raises(RefusedError, match=cause) as refusal:
        agent(site.address, name, pool, tls=site.tls(certificate), token_file=token_file).start()
    assert "s3cret" not in str(refusal.value)


def test_a_fleet_above_max_agents_is_refused(site):
    fleet = Fleet(site.address, pool="p", name="guest", tls=site.tls(), token_file=site.token)
    for name in "abc":
        fleet.add(name, cost="-x", privacy="none")
    with pytest.raises(RefusedError, match="3 agents are more than the identity's max_agents, 2"):
        fleet.start()


def test_bad_credential_files_are_named_and_never_quoted(site):
    spaced = replace_file(site.folder / "spaced.token", "s3cret with spaces")
    mismatched = Tls(cert=site.tls().cert, key=site.folder / "server.key")
    for options, cause in [
        ({"token_file": spaced}, "spaced.token: a token file holds one token a line"),
        ({"token_file": site.folder / "absent"}, "absent: no such file"),
        ({"tls": Tls(ca=site.token)}, "guest.token: not a PEM file"),
        ({"tls": mismatched}, "are not a certificate and its unencrypted key"),
    ]:
        with pytest.raises(InputError, match=cause) as error:
            agent(site.address, "guest", **options).start()
        assert "s3cret" not in str(error.value)


@pytest.mark.slow
def test_without_identities_a_certificate_is_good_for_its_own_name_alone(tmp_path):
    site = Site(tmp_path)
    file = pool_file(tmp_path, extra=SETTINGS.partition("[identities")[0])
    with Service("serve", file, "--fresh") as aggregator:
        with agent(aggregator.address, "guest", tls=site.tls()) as guest:
            guest.wait_for_grant(60)
        with pytest.raises(RefusedError, match="does not bear the name 'resident'"):
            agent(aggregator.address, "resident", tls=site.tls()).start()
        site.ours.issue("server", "127.0.0.1", expired=True)
        until(lambda: aggregator.metrics()("ldp_aimd_reloads_total", result="success"))
        guest = agent(aggregator.address, "guest", tls=site.tls())
        with guest:
            until(lambda: "its certificate is not trusted" in guest._session.trouble)


def test_a_comment_in_a_token_file_is_no_token(tmp_path):
    (file := tmp_path / "tokens").write_bytes(b"\xef\xbb\xbf#search\r\n# since May\r\n\r\n new \r\n#old\r\n")
    assert read_tokens(file) == ["new"]
