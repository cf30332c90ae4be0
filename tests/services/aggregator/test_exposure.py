"""Listening beyond loopback takes authentication or --insecure. Nothing here ever listens there."""

import pytest
from aiohttp.test_utils import make_mocked_request

from ldp_aimd import InputError
from ldp_aimd_services.agent.served import Way
from ldp_aimd_services.agent.server import Service as AgentService
from ldp_aimd_services.aggregator.server import Aggregator
from ldp_aimd_services.aggregator.settings import Source
from ldp_aimd_services.aggregator.status import status_routes
from ldp_aimd_services.cli import serve
from ldp_aimd_services.config import read_agent
from ldp_aimd_services.serving.address import Address, check_exposure
from ldp_aimd_services.store.sqlite import SqliteStore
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
        (SERVER_TLS + IDENTITY, False, True),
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
    aggregator = Aggregator(source.load(), mesh=True)
    await aggregator.start(Address("127.0.0.1", 0), None, fresh=True)
    pool_file(exposed)
    aggregator.reloads.attempt(lambda: aggregator.apply(source.load()), source.path)
    await aggregator.stop()
    assert aggregator.settings.authenticates
    assert "open to other machines" in caplog.text


async def test_neither_service_takes_tokens_in_the_clear_beyond_loopback(exposed):
    here = Address("127.0.0.1", 0)
    with pytest.raises(InputError, match=r"in the clear: add \[tls\].*--mesh"):
        await Aggregator(Source(pool_file(exposed, extra=IDENTITY)).load()).start(here, None, fresh=True)
    (file := exposed / "agent.toml").write_text('team = "a"\npool = "p"\nservice_token_file = "token"')
    with pytest.raises(InputError, match=r"in the clear: add \[service_tls\].*--mesh"):
        await AgentService({"": read_agent(file)}, Way(free_address()), here).run(None, False, False, None)


@pytest.mark.parametrize(
    ("peer", "mesh", "status"),
    [("192.0.2.1", False, 403), ("192.0.2.1", True, 200), ("::ffff:127.0.0.1", False, 200)],
)
async def test_the_status_page_takes_an_operators_token_only_over_loopback(exposed, peer, mesh, status):
    file = pool_file(exposed)
    file.write_text('operator_token_file = "token"\n' + file.read_text())
    route = status_routes(Aggregator(Source(file).load(), mesh=mesh))[0]
    request = make_mocked_request("GET", route.path, {"Authorization": "Bearer token"}).clone(remote=peer)
    assert (await route.handler(request)).status == status


@pytest.mark.parametrize("bound", ["max", "min"])
async def test_a_budget_is_divided_only_among_teams_with_tokens(tmp_path, bound):
    async def serve(top="", **options):
        file.write_text(top + budget)
        aggregator = Aggregator(Source(file).load(), store=SqliteStore(tmp_path / "store"), **options)
        try:
            await aggregator.start(Address("127.0.0.1", 0), None, fresh=True)
        finally:
            await aggregator.stop()

    file = tmp_path / "pools.toml"
    budget = '[pools.p]\nkind = "quota"\nresources.usd = { capacity = 1000, resets = "month" }\n'
    budget += f"teams.a.{bound}.usd = 900\n"
    (tmp_path / "a.token").write_text("secret")
    with pytest.raises(InputError, match=r"teams\.a has its own part of the budget usd.*--insecure"):
        await serve()
    await serve(insecure=True)
    await serve('[teams]\na.token_file = "a.token"\n')


@pytest.mark.slow
def test_a_second_aggregator_cannot_share_the_port(tmp_path):
    with Service("serve", pool_file(tmp_path)) as first:
        second = cli("serve", first.file, "--listen", first.address, "--http", free_address())
    assert (second.returncode, "the port is in use" in second.stderr) == (2, True)
