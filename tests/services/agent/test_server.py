"""`ldp-aimd agent` as a process: starting, probes, and stopping."""

import http.client
import json
import socket
from contextlib import closing

import pytest

from tests.support.pools import near
from tests.support.services import Service, cli, default_ports, free_address, pool_file, until

PRIVATE = 'privacy = { epsilon = 3, delta = 1e-5, sensitivity = 1, ledger = "a.ledger" }\n'


def state(sidecar):
    return json.loads(sidecar.get("/v1/grant")[1])


def refusal(file, *flags):
    result = cli("agent", file, "--listen", free_address(), "--http", free_address(), *flags)
    assert result.returncode == 2 and len(result.stderr.splitlines()) == 1, result.stderr
    return result.stderr


@pytest.mark.slow
def test_it_joins_under_the_name_given_and_leaves_on_sigterm(pool, tmp_path):
    with pool.sidecar(tmp_path, "--name", "pod-1", "--log-format", "json") as sidecar:
        until(lambda: state(sidecar)["grant"] == {"x": near(400)})
        assert sidecar.metrics()("ldp_aimd_agent_grant", agent="pod-1") == near(400)
        assert sidecar.terminate() == 0
        assert {json.loads(line)["level"] for line in sidecar.log.splitlines()} == {"info"}
    until(lambda: pool.metric("agents") == 0)


@pytest.mark.slow
def test_it_is_ready_from_its_first_stream_until_its_lease_lapses(pool, tmp_path):
    with Service("serve", pool_file(tmp_path, lease="1h"), "--fresh") as aggregator:
        aggregator.kill()
        with pool.sidecar(tmp_path, "--aggregator", aggregator.address, pool="p") as sidecar:
            until(lambda: "cannot reach" in sidecar.get("/readyz")[1])
            assert sidecar.get("/readyz")[0] == 503 and sidecar.get("/healthz")[0] == 200
            assert state(sidecar) == {
                "grant": {"x": 0},
                "valid_for_seconds": 0,
                "connected": False,
                "average": {"x": 0},
            }
            aggregator.start("--fresh")
            until(lambda: state(sidecar)["grant"]["x"] > 0)
            assert sidecar.log.count("cannot reach") == 1 and "Traceback" not in sidecar.log
            aggregator.kill()
            until(lambda: not state(sidecar)["connected"])
            assert sidecar.get("/readyz")[0] == 200 and state(sidecar)["grant"]["x"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("on_expiry", ["release", "hold"])
def test_after_its_lease_it_is_ready_only_if_it_holds_the_grant(pool, tmp_path, on_expiry):
    with (
        Service("serve", pool_file(tmp_path, lease="2s"), "--fresh") as aggregator,
        pool.sidecar(tmp_path, pool="p", aggregator=aggregator.address, on_expiry=on_expiry) as sidecar,
        pool.agent("witness", via=aggregator.address, max={"x": 1}, pool="p") as witness,
    ):
        until(lambda: state(sidecar)["grant"]["x"] > 0)
        aggregator.kill()
        until(lambda: witness.valid_for == 0)
        if on_expiry == "release":
            until(lambda: sidecar.get("/readyz")[0] == 503)
            assert state(sidecar)["grant"] == {"x": 0}
        else:
            assert sidecar.get("/readyz")[0] == 200
            assert state(sidecar)["grant"]["x"] > 0 and state(sidecar)["valid_for_seconds"] == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pool": "elsewhere"}, "refused"),
        ({"cost": "z^2"}, "the pool has no resource"),
        ({"aggregator": None}, "pass --aggregator"),
        ({"aggregator": "nowhere"}, "HOST:PORT"),
        ({"service_token_file": "missing"}, "no such file"),
    ],
)
def test_what_cannot_work_exits_with_one_message(pool, tmp_path, keys, message):
    assert message in refusal(pool.file(tmp_path, **keys), "--log-level", "warning")


@pytest.mark.slow
def test_a_damaged_ledger_exits_with_one_message(pool, tmp_path):
    (tmp_path / "a.ledger").write_text("not a ledger" * 100)
    assert "a.ledger" in refusal(pool.file(tmp_path, PRIVATE, privacy=None))


@pytest.mark.slow
def test_a_cost_that_is_not_convex_is_refused_without_being_quoted(pool, tmp_path):
    message = refusal(pool.file(tmp_path, cost="(31337 - x)^3"))
    assert (
        "not convex" in message and "a max for x" in message and "31337" not in message.partition("cost:")[2]
    )


@pytest.mark.slow
def test_a_refusal_after_an_outage_exits_with_one_message(pool, tmp_path):
    with Service("serve", pool_file(tmp_path), "--fresh") as aggregator:
        aggregator.kill()
        with pool.sidecar(tmp_path, aggregator=aggregator.address) as sidecar:
            until(lambda: "cannot reach" in sidecar.log)
            aggregator.start("--fresh")
            assert sidecar.process.wait(60) == 2
            assert sidecar.log.count(" refused: ") == 1 and "Traceback" not in sidecar.log


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--listen", "--http"])
def test_a_taken_or_exposed_address_is_refused_before_joining(pool, tmp_path, flag):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert "the port is in use" in refusal(pool.file(tmp_path), flag, f"127.0.0.1:{port}")
        assert "add service_token_file" in refusal(pool.file(tmp_path), flag, f"0.0.0.0:{port}")
    assert f"pool {pool.name}: 'a' joined" not in pool.service.log


@pytest.mark.slow
@pytest.mark.parametrize(
    ("port", "flag", "other"), [(7072, "--listen", "--http"), (7073, "--http", "--listen")]
)
def test_a_service_whose_default_port_is_taken_exits(pool, tmp_path, port, flag, other):
    with default_ports(), socket.create_server(("127.0.0.1", port)):
        done = cli("agent", pool.file(tmp_path), other, free_address())
    assert done.returncode == 2 and f"{port}: the port is in use; choose another with {flag}" in done.stderr


@pytest.mark.slow
def test_a_spent_agent_answers_409_to_a_new_weight_and_does_not_start_with_one(pool, tmp_path):
    file = tmp_path / "private.toml"
    text = f'name = "a"\npool = "{pool.name}"\nprivacy = {{ epsilon = 3, factor = 2, ledger = "a.ledger" }}\n'
    file.write_text(f"{text}weight = 3")
    with Service("agent", file, "--aggregator", pool.address) as sidecar:
        until(
            lambda: (
                sidecar.metrics()("ldp_aimd_agent_epsilon_spent") and any(state(sidecar)["grant"].values())
            )
        )
        with closing(http.client.HTTPConnection(sidecar.http, timeout=30)) as connection:
            connection.request("POST", "/v1/update", '{"weight": 1}', {"Content-Type": "application/json"})
            answer = connection.getresponse()
            assert answer.status == 409 and "set privacy.renew" in answer.read().decode()
    file.write_text(f"{text}weight = 1")
    assert "set privacy.renew" in refusal(file, "--aggregator", pool.address)
