"""A site on real processes: a restart, a meter that reads too much, and devices behind the agent service."""

import json
import urllib.error
import urllib.request

import grpc
import pytest

from ldp_aimd import Agent, Fleet, InputError, set_capacity
from ldp_aimd.v1 import agent_pb2, agent_pb2_grpc, aggregator_pb2, aggregator_pb2_grpc
from tests.support.services import Service, cli, pool_file, until

pytestmark = pytest.mark.slow

CAR = {"weight": 1, "privacy": "none", "min": {"x": 6}, "max": {"x": 16}, "below_min": "off"}
CAR["increment"] = {"x": 1}
NO_DELAY = "handover = 0\n"


def meter(site, amps):
    return set_capacity(site.address, pool="p", capacity={"x": amps}, valid_for="10m")


def test_no_charger_stops_in_a_restart(tmp_path):
    file = pool_file(tmp_path, "60, fallback = 24", lease="15s", step_interval="20ms", extra=NO_DELAY)
    with Service("serve", file, "--fresh") as site, Fleet(site.address, pool="p", name="cars") as fleet:
        for name in "abcd":
            fleet.add(name, **CAR)
        meter(site, 50)
        until(lambda: sum(fleet.grants("x").values()) == 50)
        seen = []
        fleet._session.watch(lambda: seen.append(list(fleet.grants("x").values())))
        site.kill()
        site.start()
        until(lambda: [6] * 4 in seen)
        meter(site, 50)
        meter(site, 47)
        until(lambda: sum(seen[-1]) == 47)
        assert min(map(min, seen)) == 6


def test_a_negative_headroom_stops_the_chargers_however_it_is_sent(tmp_path):
    with (
        Service("serve", pool_file(tmp_path, "40, fallback = 40", extra=NO_DELAY), "--fresh") as site,
        Agent(site.address, pool="p", name="car", **CAR) as car,
        grpc.insecure_channel(site.address) as channel,
    ):
        request = aggregator_pb2.SetCapacityRequest(pool="p", capacity={"x": -3}, seconds=600)
        for send in (
            lambda: meter(site, -3),
            lambda: cli("set-capacity", "p", "x=-3", "--for", "10m", "--aggregator", site.address),
            lambda: aggregator_pb2_grpc.AggregatorServiceStub(channel).SetCapacity(request),
        ):
            meter(site, 40)
            until(lambda: car.grant["x"] == 16)
            send()
            until(lambda: car.grant["x"] == 0)


def test_a_capacity_below_the_reserves_is_set_and_warned_of(tmp_path):
    with Service(
        "serve", pool_file(tmp_path, "100, fallback = 100", extra="reserved.pump = { x = 30 }"), "--fresh"
    ) as site:
        meter(site, 30)
        assert "reserves" not in site.log
        assert meter(site, 10) == {"x": 10}
        until(lambda: "x is set below its reserves of 30, which members that are cut off" in site.log)


def test_a_device_is_pinned_even_where_it_does_not_fit(tmp_path):
    plain = CAR | {"below_min": "refuse"}
    with (
        Service("serve", pool_file(tmp_path, "20, fallback = 20", extra=NO_DELAY), "--fresh") as site,
        Agent(site.address, pool="p", name="gone", **plain) as gone,
        Agent(site.address, pool="p", name="other", **plain) as other,
    ):
        until(lambda: other.grant["x"] == 10)
        gone.update(min={"x": 16}, max={"x": 16})
        until(lambda: (gone.grant["x"], other.grant["x"]) == (16, 4))


@pytest.mark.parametrize("before_start", [False, True])
def test_at_a_site_a_device_that_joins_pinned_is_counted_where_it_does_not_fit(tmp_path, before_start):
    plain, offline = CAR | {"below_min": "refuse"}, {"min": {"x": 16}, "max": {"x": 16}}
    with (
        Service("serve", pool_file(tmp_path, 20, extra='handover = "0.1s"'), "--fresh") as site,
        Agent(site.address, pool="p", name="other", **plain) as other,
    ):
        until(lambda: other.grant["x"] == 16)
        fleet = Fleet(site.address, pool="p", name="cars")
        if before_start:
            fleet.add("offline", **plain | offline)
        with fleet:
            if not before_start:
                until(lambda: fleet._session.steps > 5)
                fleet.add("offline", **plain | offline)
            until(lambda: (fleet.grant("offline")["x"], other.grant["x"]) == (16, 4))


def test_an_agent_of_a_quota_pool_keeps_its_resources(tmp_path):
    file = pool_file(tmp_path, kind="quota", extra="resources.y = { capacity = 5, burst = 5 }")
    with (
        Service("serve", file, "--fresh") as site,
        Agent(site.address, pool="p", name="a", weight=1, privacy="none", uses={"x": 1}) as agent,
    ):
        until(lambda: agent.connected)
        with pytest.raises(InputError, match="keeps its resources"):
            agent.update(uses={"y": 1})


def test_the_agent_service_changes_phases_and_priority(tmp_path):
    def post(**body):
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://{car.http}/v1/update", json.dumps(body).encode(), headers)
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()

    def grant():
        return dict(stub.GetGrant(agent_pb2.GetGrantRequest()).grant)

    file = pool_file(tmp_path, 10.5, extra=NO_DELAY + "resources.y = { capacity = 12.5 }")
    with Service("serve", file, "--fresh") as site:
        (tmp_path / "car.toml").write_text(
            f'name = "car"\npool = "p"\naggregator = "{site.address}"\nweight = 1\nprivacy = "none"\n'
            'uses = { x = 1, y = 1 }\nmin = { x = 6 }\nincrement = { x = 1 }\nbelow_min = "off"\npriority = 1'
        )
        with Service("agent", tmp_path / "car.toml") as car, grpc.insecure_channel(car.address) as channel:
            stub = agent_pb2_grpc.AgentServiceStub(channel)
            until(lambda: grant() == {"x": 10, "y": 10})
            post(uses={"y": 1})
            until(lambda: grant() == {"y": 12})
            with Agent(site.address, pool="p", name="other", resources=["x"], **CAR) as other:
                until(lambda: other.grant["x"] == 10)
                stub.Update(agent_pb2.UpdateRequest(uses={"x": 1}))
                until(lambda: (grant(), other.grant["x"]) == ({"x": 10}, 0))
                stub.Update(agent_pb2.UpdateRequest(priority=-1))
                until(lambda: (grant(), other.grant["x"]) == ({"x": 0}, 10))
                post(priority=3)
                until(lambda: grant() == {"x": 10})
            for bad in {"uses": ["x"]}, {"uses": {"z": 1}}, {"priority": "high"}:
                with pytest.raises(urllib.error.HTTPError, match="400"):
                    post(**bad)
