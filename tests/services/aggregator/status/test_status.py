"""/status.json and `ldp-aimd status`, against real aggregators."""

import json
import re
import signal
import subprocess

import pytest

from ldp_aimd import Fleet
from tests.services.aggregator.status.pools import agent, many_pools, pool, status
from tests.support.services import COMMAND, Service, cli, free_address, get, pool_file, until


@pytest.fixture
def service(tmp_path):
    with Service("serve", pool_file(tmp_path), "--fresh") as service:
        yield service


def refusal(*arguments):
    result = cli("status", *arguments)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    return result.stderr


@pytest.mark.slow
def test_status_shows_a_live_pool_and_names_no_member(service):
    with agent(service, "secret-one"), agent(service, "secret-two"):
        until(lambda: abs((pool(service)["resources"]["x"]["price"] or 0) - 60) < 1)
        as_json, as_text = (cli("status", "--http", service.http, *flag).stdout for flag in (["--json"], []))
    shown = json.loads(as_json)["pools"]["p"]
    assert (shown["state"], shown["agents"], shown["members"], shown["relay"]) == ("running", 2, 2, False)
    assert shown["broadcast_bits"] == shown["steps"] > shown["resources"]["x"]["capacity_events"] > 0
    assert shown["resources"]["x"]["demand"] == pytest.approx(100, rel=0.2)
    assert "p: running (supply, adaptive rule)" in as_text
    assert re.search(r"([\d,]+) broadcast; m x K = 1 x \1 = \1\n", as_text)
    assert re.search(r"\n +x +[\d.]+ +100 +[\d.]+% +[\d.]+% +[\d.]+", as_text)
    assert "secret" not in as_json + as_text


def test_the_counts_are_those_of_the_metrics(service):
    with agent(service, "a") as member:
        member.wait_for_grant()
    shown = until(lambda: (found := pool(service))["state"] == "empty" and found)
    metrics = service.metrics()
    assert shown["steps"] == metrics("ldp_aimd_steps_total") > 0
    assert shown["broadcast_bits"] == metrics("ldp_aimd_broadcast_bits_total")
    assert shown["resources"]["x"] == {
        "capacity": 100,
        "demand": 0,
        "capacity_events": metrics("ldp_aimd_capacity_events_total"),
        "price": metrics("ldp_aimd_price"),
    }


@pytest.mark.slow
def test_a_demand_that_is_one_members_is_not_shown(service):
    with agent(service, "alone") as alone:
        alone.wait_for_grant()
        assert pool(service)["resources"]["x"]["demand"] is None
        assert "not shown" in cli("status", "--http", service.http).stdout
        with Fleet(service.address, pool="p", name="nobody") as fleet:
            until(lambda: pool(service)["members"] == 2)
            assert pool(service)["resources"]["x"]["demand"] is None
            fleet.add("second", cost="(80 - x)^2", privacy="none")
            until(lambda: pool(service)["resources"]["x"]["demand"])


@pytest.mark.slow
def test_status_shows_the_wait_after_a_start_and_a_failed_reload(tmp_path):
    with Service("serve", pool_file(tmp_path, lease="1h")) as service:
        service.file.write_text("[pools.p")
        until(lambda: not status(service)["last_reload_successful"])
        text = cli("status", "--http", service.http).stdout
    assert "The last reload failed" in text
    assert re.search(r"p: waiting .*\n  No new grants for 3,\d\d\d s more", text)


@pytest.mark.slow
def test_a_relay_shows_its_own_members_and_when_it_has_no_upstream(service):
    service.kill()
    with Service("serve", service.file, "--upstream", service.address) as relay:
        assert "p: waiting (relayed)\n  The aggregator above" in cli("status", "--http", relay.http).stdout
        service.start("--fresh")
        with agent(relay, "a"), agent(relay, "b"):
            until(lambda: pool(relay)["state"] == "running" and pool(service)["agents"] == 2)
            assert until(lambda: pool(relay)["resources"]["x"]["demand"]) > 0
            assert (pool(relay)["members"], pool(service)["members"]) == (2, 1)


@pytest.mark.slow
def test_status_lists_every_pool_and_resource(tmp_path):
    with Service("serve", many_pools(tmp_path), "--fresh") as service:
        text = cli("status", "--http", service.http).stdout
    assert text.count(": empty (") == 41
    assert re.search(r"r1023 +0 +1,024", text)


@pytest.mark.slow
def test_an_address_where_nothing_listens_gets_one_message():
    address = free_address()
    assert f"cannot reach {address}: connection refused; start the aggregator" in refusal("--http", address)
    assert "must be HOST:PORT" in refusal("--http", "7071")


@pytest.mark.slow
def test_the_grpc_port_is_told_from_the_http_port(service):
    assert "is not an aggregator's HTTP port" in refusal("--http", service.address)


@pytest.mark.parametrize("body", [None, "[]", '{"pools": {}}'])
@pytest.mark.slow
def test_another_web_server_is_not_taken_for_an_aggregator(tmp_path, body):
    if body:
        (tmp_path / "status.json").write_text(body)
    address = free_address()
    host, port = address.split(":")
    with subprocess.Popen([COMMAND[0], "-m", "http.server", "-b", host, "-d", tmp_path, port]) as server:
        try:
            until(lambda: get(f"http://{address}/")[0] == 200)
            assert "is not an aggregator's HTTP port" in refusal("--http", address)
        finally:
            server.kill()


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_watched_demo_prints_its_address_and_ends_with_its_outcome(ending):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    as_background_job = ["sh", "-c", 'trap "" INT; exec "$@"', "sh"]
    with subprocess.Popen([*as_background_job, *COMMAND, "demo", "--watch"], **pipes) as demo:
        try:
            url = re.search(r"http://\S+", demo.stdout.readline())[0]
            until(lambda: json.loads(get(f"{url}status.json")[1])["pools"]["llm"]["steps"] > 3)
            assert "llm: running" in cli("status", "--http", url).stdout
            demo.send_signal(ending)
            output, errors = demo.communicate(timeout=60)
        finally:
            demo.kill()
    assert (demo.returncode, errors) == (0, "")
    assert "cost gap" in output
