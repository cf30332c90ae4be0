"""One agent service in several pools and as one of a team's replicas, with slots and calendar limits."""

import contextlib
import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from http.client import IncompleteRead

import openai
import pytest
from pytest import approx

from ldp_aimd import AgentClient, ExhaustedError, InputError
from tests.support.llm import HELLO, ROOMY, Proxy, aggregator, buckets, chat_request
from tests.support.llm_vendor import LlmVendor
from tests.support.services import until

pytestmark = pytest.mark.slow

TEAMS = "\nteams = { search.weight = 1, batch.weight = 1 }"
TWO_SLOTS = "resources.calls = { capacity = 2, in_flight = true }"
TEAM = 'team = "search"'


@pytest.fixture
def vendor():
    with LlmVendor() as vendor:
        yield vendor


def post(service, path, **body):
    answer = service.ask(f"/v1/{path}", body)
    answer.json = json.loads(answer.data)
    return answer


def take_slot(service, timeout=30, **more):
    return post(service, "acquire", amounts={"calls": 1}, timeout_seconds=timeout, **more).json.get("permit")


def test_a_call_names_its_pool_when_there_are_several(tmp_path, vendor):
    with (
        aggregator(
            tmp_path, p=ROOMY, q='resources.x = { capacity = 600, per = "1m", burst = 600 }'
        ) as serving,
        Proxy(serving, vendor, top='pools = ["q"]') as service,
    ):
        assert "name one of q, p" in post(service, "acquire", amounts={}).json["error"]
        assert "no pool" in post(service, "acquire", amounts={}, pool="z").json["error"]
        answer = post(service, "acquire", amounts={"x": 10}, pool="q")
        assert answer.headers["RateLimit-Policy"] == '"x";q=600;w=60'
        assert post(service, "settle", permit=answer.json["permit"], amounts={"x": 4}).status == 200
        with AgentClient(service.address, pool="q") as client:
            client.acquire({"x": 1}, 30)
            with pytest.raises(InputError, match="no resource"):
                client.acquire({"tokens": 1}, 30)
        assert (service.used("x", "q"), service.used("tokens", "p")) == (5, 0)
        status = json.loads(service.get("/v1/status?pool=q")[1])
        assert (status["pools"], status["limits"]) == (
            ["q", "p"],
            {"x": {"capacity": 600, "per_seconds": 60, "burst": 600, "in_flight": False, "resets": ""}},
        )
        assert 0 <= status["left"]["x"] <= 595


def test_replicas_of_a_team_need_no_name_and_cannot_set_its_weight(tmp_path, vendor):
    with (
        aggregator(tmp_path, p=ROOMY + TEAMS) as serving,
        Proxy(serving, vendor, top=TEAM) as first,
        Proxy(serving, vendor, top=TEAM, name="b") as second,
    ):
        assert [first.chat().status, second.chat().status] == [200, 200]
        refused = post(first, "update", weight=1000)
        assert refused.status == 409 and "pools file" in refused.json["error"]
        # Behind a load balancer, a settlement may reach another replica.
        permit = post(first, "acquire", amounts={"tokens": 1}).json["permit"]
        lost = post(second, "settle", permit=permit, amounts={})
        assert lost.status == 404 and "at the one that gave it" in lost.json["error"]
        assert post(second, "release", permit=permit).status == 404
        assert post(first, "settle", permit=permit, amounts={}).status == 200


@pytest.mark.parametrize("teams", ["", TEAMS], ids=["no teams", "teams"])
def test_a_slot_comes_back_once_by_release_by_settle_or_after_its_time(tmp_path, vendor, teams):
    top = TEAM if teams else ""
    with aggregator(tmp_path, p=TWO_SLOTS + teams) as serving, Proxy(serving, vendor, top=top) as service:
        first, second = take_slot(service), take_slot(service)
        assert take_slot(service, 0.5) is None
        assert [post(service, "release", permit=first).status for _ in range(2)] == [200, 200]
        assert post(service, "settle", permit=first, amounts={}).status == 200
        assert take_slot(service) and take_slot(service, 0.5) is None
        assert post(service, "settle", permit=second, amounts={}).status == 200
        assert post(service, "release", permit=second).status == 200
        assert take_slot(service, release_after_seconds=1) and take_slot(service)
        assert take_slot(service, 0.5) is None
        assert "not released within 1 s" in service.log


def test_the_python_client_keeps_the_slot_that_a_call_takes_while_its_permit_lives(tmp_path, vendor):
    with (
        aggregator(tmp_path, p=TWO_SLOTS) as serving,
        Proxy(serving, vendor, top='release_after = "2s"') as service,
        AgentClient(service.address) as client,
    ):
        permits = [client.acquire({}, 30) for _ in range(2)]
        assert permits[0].amounts == {"calls": 1} and take_slot(service, 3) is None
        del permits[0]
        assert post(service, "renew", permit=take_slot(service)).status == 200
        assert post(service, "renew", permit="misspelt").status == 404


def test_the_python_client_releases_at_the_end_of_a_with_block(tmp_path, vendor):
    with (
        aggregator(tmp_path, p=TWO_SLOTS) as serving,
        Proxy(serving, vendor) as service,
        AgentClient(service.address) as client,
    ):
        for _ in range(3):
            with client.acquire({"calls": 2}, 30), pytest.raises(TimeoutError):
                client.acquire({"calls": 1}, 0.2)


@pytest.mark.parametrize("stream", [False, True])
def test_a_caller_that_hangs_up_frees_its_slot_and_ends_its_call(tmp_path, vendor, stream):
    vendor.may_end = False
    with aggregator(tmp_path, p=TWO_SLOTS) as serving, Proxy(serving, vendor) as proxy:
        connections = [proxy.send(*chat_request(stream=stream)) for _ in range(4)]
        until(lambda: vendor.running == 2 and proxy.metrics()("ldp_aimd_agent_waiting_calls") == 2)
        for connection in connections:
            connection.close()
        until(lambda: vendor.running == 0)
        vendor.may_end = True
        assert take_slot(proxy) and proxy.chat().status == 200


def test_a_stalled_call_gives_its_slot_back_after_the_stated_time(tmp_path, vendor):
    vendor.may_end = False
    with (
        aggregator(tmp_path, p=TWO_SLOTS) as serving,
        Proxy(serving, vendor, top='release_after = "1s"') as proxy,
    ):
        assert [proxy.chat().status for _ in range(3)] == [504] * 3
        for _ in range(3):
            with pytest.raises((IncompleteRead, ConnectionError)):
                proxy.chat(stream=True)


def test_the_vendor_never_has_more_calls_than_the_pool_has_slots(tmp_path, vendor):
    vendor.seconds = 0.1
    with (
        aggregator(tmp_path, p=TWO_SLOTS + TEAMS) as serving,
        Proxy(serving, vendor, top=TEAM) as search,
        Proxy(serving, vendor, top='team = "batch"', name="b") as batch,
        ThreadPoolExecutor(10) as threads,
    ):
        assert set(threads.map(lambda proxy: proxy.chat().status, [search, batch] * 15)) == {200}
    assert vendor.most_running == 2


def test_a_spent_budget_refuses_at_once_and_says_when_it_resets(tmp_path, vendor):
    budget = buckets(requests=100) + 'resources.usd = { capacity = 10, resets = "day" }' + TEAMS
    cause = r"needs 4 of usd, but only (2|1\.9\d*) is left until it resets in \d+:\d\d:\d\d"
    with (
        aggregator(tmp_path, "--store", tmp_path / "store", p=budget) as serving,
        Proxy(serving, vendor, top=TEAM, more='prices."gpt-4o" = { request = 4 }\nmax_wait = "40s"') as proxy,
        AgentClient(proxy.address) as client,
    ):
        assert [proxy.chat().status for _ in range(2)] == [200, 200]
        sdk, began = openai.OpenAI(base_url=f"{proxy.url}/v1", api_key="key"), time.monotonic()
        with pytest.raises(openai.RateLimitError, match=cause) as caught:
            sdk.chat.completions.create(model="gpt-4o", messages=HELLO)
        assert time.monotonic() - began < 30
        to_midnight = approx(86400 - datetime.now(UTC).timestamp() % 86400, abs=30)
        assert int(caught.value.response.headers["Retry-After"]) == to_midnight
        assert re.fullmatch(
            r'"requests";r=\d+, "usd";r=[12];t=\d+', caught.value.response.headers["RateLimit"]
        )
        answer = post(proxy, "acquire", amounts={"usd": 4})
        assert (answer.json["reason"], int(answer.headers["Retry-After"])) == ("exhausted", to_midnight)
        with pytest.raises(ExhaustedError, match=cause) as spent:
            client.acquire({"usd": 4})
        assert spent.value.retry_after == to_midnight
        assert json.loads(proxy.get("/v1/status")[1])["left"]["usd"] == approx(2, abs=0.2)
        assert "created the new store" in serving.log
        serving.kill()
        until(lambda: proxy.metrics()("ldp_aimd_agent_connected") == 0)
        answer = post(proxy, "acquire", amounts={"usd": 4}, timeout_seconds=0.1)
        assert answer.json["reason"] == "no_aggregator"  # which alone knows what is left


@pytest.mark.parametrize("cause", ["a pause", "a debt", "a flood"])
def test_retry_after_says_when_to_come_back(tmp_path, vendor, cause):
    with (
        aggregator(tmp_path, p="resources.x = { capacity = 100, burst = 100 }") as serving,
        Proxy(serving, vendor) as service,
        contextlib.ExitStack() as stack,
    ):
        began, permit = time.monotonic(), post(service, "acquire", amounts={"x": 100}).json["permit"]
        if cause == "a pause":
            post(service, "throttled", retry_after_seconds=30)
        elif cause == "a debt":
            post(service, "settle", permit=permit, amounts={"x": 3100})
        else:
            for _ in range(30):
                stack.callback(service.send("/v1/acquire", {"amounts": {"x": 100}}).close)
        answer = post(service, "acquire", amounts={"x": 100}, timeout_seconds=1)
        assert int(answer.headers["Retry-After"]) + time.monotonic() - began == approx(31, abs=4)


@pytest.mark.parametrize(
    ("on_expiry", "reserve", "calls", "ready"),
    [
        ("release", "", 30, 503),
        ("hold", "", 30, 200),
        ("hold", "", 0, 503),
        ("reserved", "\nreserved.a = { tokens = 5000 }", 30, 200),
    ],
)
def test_without_a_leader_it_is_ready_only_while_it_can_serve(
    tmp_path, vendor, on_expiry, reserve, calls, ready
):
    with (
        aggregator(
            tmp_path, p=f'lease = "2s"\nresources.tokens = {{ capacity = 10000, burst = 10000 }}{reserve}'
        ) as serving,
        Proxy(serving, vendor, top=f'on_expiry = "{on_expiry}"', more='max_wait = "3s"') as proxy,
    ):
        for number in range(calls):
            time.sleep(0.6 * (number == calls - 2))  # it is told its rate twice a second
            assert proxy.chat(max_tokens=50).status == 200
        serving.kill()
        time.sleep(3)  # past the lease
        assert proxy.get("/readyz")[0] == ready
        assert proxy.chat(max_tokens=50).status == (200 if ready == 200 else 429)


def test_on_sigterm_a_waiting_call_is_still_served_over_both_apis(tmp_path, vendor):
    with (
        aggregator(tmp_path, p="resources.x = { capacity = 100, burst = 200 }") as serving,
        Proxy(serving, vendor) as service,
        AgentClient(service.address) as client,
        ThreadPoolExecutor() as threads,
    ):
        client.acquire({"x": 200}, 30)
        over_grpc = threads.submit(client.acquire, {"x": 200}, 30)
        over_http = threads.submit(post, service, "acquire", amounts={"x": 200})
        until(lambda: json.loads(service.get("/v1/status")[1])["waiting_calls"] == 2)
        assert service.terminate() == 0
        assert over_grpc.result() and over_http.result().status == 200
