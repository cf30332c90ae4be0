"""Listening beyond loopback takes authentication or --insecure. Nothing here ever listens there."""

import pytest

from ldp_aimd import InputError
from ldp_aimd_services.aggregator.server import Aggregator
from ldp_aimd_services.aggregator.settings import Source
from ldp_aimd_services.cli import serve
from ldp_aimd_services.serving.listening import Address, check_exposure
from tests.support.certificates import Authority
from tests.support.services import Service, cli, free_address, pool_file

IDENTITY = '[identities.a]\ntoken_file = "token"\npools = ["p"]\n'
SERVER_TLS = '[tls]\ncert = "server.crt"\nkey = "server.key"\n'


@pytest.mark.parametrize("text", [":7070", "0.0.0.0:7070", "[::]:7070", "0:7070", "192.0.2.1:7070"])
def test_an_address_beyond_loopback_needs_a_guard(text):
    address = Address.parse(text, "--listen")
    with pytest.raises(InputError, match=r"open to other machines.*--insecure"):
        check_exposure([address], guarded=False, fix="")
    check_exposure([address], guarded=True, fix="")


def test_the_aggregator_listens_on_loopback_by_default():
    (default,) = (option.default for option in serve.command.params if option.name == "listen")
    assert Address.parse(default, "--listen").loopback


@pytest.fixture
def exposed(tmp_path, monkeypatch):
    """A folder with credentials, in a world where our loopback address is taken for a public one."""
    monkeypatch.setattr(Address, "loopback", False)
    (tmp_path / "token").write_text("token")
    Authority(tmp_path, "ours").issue("server", "127.0.0.1")
    return tmp_path


@pytest.mark.parametrize(
    ("extra", "insecure", "allowed"),
    [
        ("", False, False),
        (SERVER_TLS, False, False),
        (SERVER_TLS + 'client_ca = "ours.ca"', False, True),
        (IDENTITY, False, True),
        ("", True, True),
    ],
    ids=["nothing", "TLS alone", "mutual TLS", "tokens", "--insecure"],
)
async def test_the_aggregator_is_exposed_only_with_authentication_or_consent(
    exposed, extra, insecure, allowed
):
    aggregator = Aggregator(Source(pool_file(exposed, extra=extra)).load(), insecure=insecure)
    starting = aggregator.start(Address("127.0.0.1", 0), None, fresh=True)
    if allowed:
        await starting
        assert aggregator.address.port
        await aggregator.stop()
    else:
        with pytest.raises(InputError, match="open to other machines"):
            await starting


async def test_a_reload_cannot_take_the_guard_off_an_exposed_aggregator(exposed, caplog):
    source = Source(pool_file(exposed, extra=IDENTITY))
    aggregator = Aggregator(source.load())
    await aggregator.start(Address("127.0.0.1", 0), None, fresh=True)
    pool_file(exposed)
    aggregator.reloads.attempt(lambda: aggregator.apply(source.load()), source.path)
    await aggregator.stop()
    assert aggregator.settings.authenticates
    assert "tokens cross the network in the clear" in caplog.text
    assert "open to other machines" in caplog.text


@pytest.mark.slow
def test_a_second_aggregator_cannot_share_the_port(tmp_path):
    with Service("serve", pool_file(tmp_path)) as first:
        second = cli("serve", first.file, "--listen", first.address, "--http", free_address())
    assert (second.returncode, "the port is in use" in second.stderr) == (2, True)
