"""The agent service's gRPC and JSON APIs, and what guards them."""

import contextlib
import http.client
import json
import math
from itertools import islice

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase

from ldp_aimd.v1.agent_pb2 import GetGrantRequest, UpdateRequest, WatchGrantRequest
from ldp_aimd.v1.agent_pb2_grpc import AgentServiceStub
from tests.support.pools import near, wanting
from tests.support.services import until

JSON = {"Content-Type": "application/json"}
SECRET = "31337"


@contextlib.contextmanager
def request(sidecar, method, path, body=None, headers=None):
    with contextlib.closing(http.client.HTTPConnection(sidecar.http, timeout=60)) as connection:
        connection.request(method, path, body, headers or {})
        yield connection.getresponse()


def call(sidecar, method, path, body=None, headers=None):
    with request(sidecar, method, path, body, headers) as response:
        return response.status, json.load(response)


def update(sidecar, **body):
    return call(sidecar, "POST", "/v1/update", json.dumps(body), JSON)


def channel_to(sidecar):
    return grpc.insecure_channel(sidecar.address, [("grpc.enable_http_proxy", 0)])


def code_of(action):
    with pytest.raises(grpc.RpcError) as caught:
        action()
    return caught.value.code()


@pytest.fixture(scope="module")
def steady(unused_pools, tmp_path_factory):
    """A sidecar for tests that must leave it as it is."""
    file = {"cost": f"({SECRET} - x)^3", "tables": "max = { x = 100 }"}
    with next(unused_pools["long"]).sidecar(tmp_path_factory.mktemp("steady"), **file) as sidecar:
        until(lambda: call(sidecar, "GET", "/v1/grant")[1]["grant"] == {"x": 100})
        yield sidecar


def test_grpc_gets_watches_and_updates(pool, tmp_path):
    with pool.sidecar(tmp_path) as sidecar, channel_to(sidecar) as channel:
        stub = AgentServiceStub(channel)
        watch = stub.WatchGrant(WatchGrantRequest(), timeout=300)
        for change, share in [
            (UpdateRequest(cost=wanting(700)), 700),
            (UpdateRequest(max={"x": 100}), 100),
            (UpdateRequest(max={"x": math.inf}, min={"x": 800}), 800),
        ]:
            stub.Update(change)
            assert any(response.grant["x"] == near(share) for response in watch)
        now = stub.GetGrant(GetGrantRequest())
        assert now.grant == {"x": near(800)} and now.connected and 0 < now.valid_for_seconds <= 120
        assert sidecar.terminate() == 0
        rest = []
        assert code_of(lambda: rest.extend(watch)) == grpc.StatusCode.UNAVAILABLE
        assert (dict(rest[-1].grant), rest[-1].valid_for_seconds) == ({"x": 0}, 0)


def test_http_gets_watches_and_updates(pool, tmp_path):
    with pool.sidecar(tmp_path) as sidecar, request(sidecar, "GET", "/v1/grant/watch") as response:
        watch = map(json.loads, response)
        for change, share in [
            ({"cost": wanting(700)}, 700),
            ({"max": {"x": 100}}, 100),
            ({"max": {"x": None}, "min": {"x": 800}}, 800),
        ]:
            assert update(sidecar, **change) == (200, {})
            assert any(line["grant"]["x"] == near(share) for line in watch)
        assert call(sidecar, "GET", "/v1/grant")[1].items() >= {"connected": True}.items()
        assert sidecar.terminate() == 0
        assert list(watch)[-1]["grant"] == {"x": 0}


@pytest.mark.slow
def test_a_watch_renews_a_grant_that_stays_the_same(steady):
    with request(steady, "GET", "/v1/grant/watch") as response:
        lines = [json.loads(line) for line in islice(response, 3)]
    assert [line["grant"] for line in lines] == [{"x": 100}] * 3
    first, _, last = (line["elapsed_seconds"] + line["valid_for_seconds"] for line in lines)
    assert last > first


def test_it_has_health_and_reflection(steady):
    service = "ldp_aimd.v1.AgentService"
    with channel_to(steady) as channel:
        answer = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(service=service))
        assert answer.status == answer.SERVING
        described = ProtoReflectionDescriptorDatabase(channel).FindFileContainingSymbol(service)
    assert [method.name for method in described.service[0].method][:3] == ["GetGrant", "WatchGrant", "Update"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"", "not JSON"),
        (b"\xff\xfe\xfd", "JSON"),
        (b"[" * 100_000, "JSON"),
        (b"[]", "must be an object"),
        (b'{"maxx": {}}', 'did you mean "max"'),
        (b'{"cost": 3}', "formula in a string"),
        (b'{"cost": ""}', "cost"),
        (b'{"cost": "\\ud800"}', "cost"),
        (b'{"cost": "y^2", "max": {"x": 1}}', "same resources"),
        (b'{"max": 3}', "a number for each resource"),
        (b'{"max": {"x": NaN}}', "max.x"),
        (b'{"max": {"x": "1"}}', "max.x"),
        (b'{"max": {"x": true}}', "max.x"),
        (b'{"min": {"x": 1' + b"0" * 400 + b"}}", "min.x"),
        (b'{"min": {"z": 1}}', 'does not name "z"'),
        (b'{"min": {"x": 101}}', "above the max"),
    ],
    ids=lambda value: ascii(value[:24]),
)
def test_a_bad_body_is_a_400_that_names_the_fault(steady, body, message):
    status, answer = call(steady, "POST", "/v1/update", body, JSON)
    assert status == 400 and message in answer["error"]


@pytest.mark.parametrize(
    ("method", "path", "headers", "status"),
    [
        ("GET", "/v1/cost", {}, 404),
        ("GET", "/v1/update", {}, 405),
        ("POST", "/v1/update", {"Content-Type": "text/plain"}, 415),
        ("POST", "/v1/update", {**JSON, "Origin": "http://page.example"}, 403),
        ("OPTIONS", "/v1/update", {"Origin": "http://page.example"}, 403),
        ("GET", "/v1/grant/watch", {"Sec-Fetch-Site": "cross-site"}, 403),
        ("GET", "/v1/grant", {"Host": "page.example:7073"}, 403),
        ("GET", "/v1/grant", {"Host": "127.0.0.1.page.example"}, 403),
        ("GET", "/v1/grant", {"Host": "localhost:7073", "Sec-Fetch-Site": "none"}, 200),
        ("GET", "/v1/grant", {"Host": "[::1]:7073"}, 200),
    ],
)
def test_only_programs_that_mean_to_call_it_get_through(steady, method, path, headers, status):
    got, answer = call(steady, method, path, b"{}" if method == "POST" else None, headers)
    assert got == status and ("error" in answer) == (status != 200)


def test_a_body_that_is_too_large_is_a_413(steady):
    assert update(steady, cost="x" * 2**21)[0] == 413


def test_no_answer_log_or_metric_quotes_the_cost(steady):
    status, answer = update(steady, max={"x": None})
    assert status == 400 and "not convex" in answer["error"]
    with channel_to(steady) as channel, pytest.raises(grpc.RpcError) as caught:
        AgentServiceStub(channel).Update(UpdateRequest(max={"x": 1e6}))
    assert caught.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert SECRET not in answer["error"] + caught.value.details()
    assert f"{SECRET} " not in steady.log and "Traceback" not in steady.log
    assert all(SECRET not in str(s.labels) and s.value != int(SECRET) for s in steady.metrics().samples)


@pytest.mark.slow
def test_a_token_guards_both_apis_and_can_be_rotated(pool, tmp_path):
    def status(token):
        headers = {"Authorization": f"Bearer {token}", "Host": "agent.example"}
        return call(sidecar, "GET", "/v1/grant", headers=headers)[0]

    tokens = tmp_path / "tokens"
    tokens.write_text("old-token\n")
    old = [("authorization", "Bearer old-token")]
    with pool.sidecar(tmp_path, service_token_file="tokens") as sidecar, channel_to(sidecar) as channel:
        stub = AgentServiceStub(channel)
        until(
            lambda: [sidecar.get(path)[0] for path in ("/metrics", "/healthz", "/readyz")] == [401, 200, 200]
        )
        assert sidecar.metrics("old-token")("ldp_aimd_agent_connected") == 1
        assert sidecar.get("/v1/grant")[0] == sidecar.get("/v1/grant/watch")[0] == update(sidecar)[0] == 401
        assert [status(token) for token in ("old-token", "old-toke", "", "é")] == [200, 401, 401, 401]
        for action in (
            lambda: stub.GetGrant(GetGrantRequest()),
            lambda: next(stub.WatchGrant(WatchGrantRequest())),
            lambda: stub.Update(UpdateRequest(), metadata=[("authorization", "Basic old-token")]),
        ):
            assert code_of(action) == grpc.StatusCode.UNAUTHENTICATED

        watch = stub.WatchGrant(WatchGrantRequest(), metadata=old, timeout=300)
        with request(sidecar, "GET", "/v1/grant/watch", headers=dict(old)) as lines:
            assert "x" in next(watch).grant and "grant" in json.loads(next(lines))
            tokens.write_text("")  # as while it is being written
            assert [status("old-token"), status("")] == [200, 401]
            tokens.write_text("new-token\nother-token\n")
            assert [status(token) for token in ("old-token", "new-token", "other-token")] == [401, 200, 200]
            assert code_of(lambda: list(watch)) == grpc.StatusCode.UNAUTHENTICATED
            lines.read()  # returns, because the watch is ended
        assert "-token" not in sidecar.log.replace(str(tmp_path), "")
