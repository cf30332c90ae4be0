"""The gateway: each caller counts for the team whose token it shows."""

import json
import re
import signal
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime, timedelta
from http.client import HTTPSConnection

import pytest
import trustme

from benchmarks.proxy.gateway import CALLERS, shares
from ldp_aimd import Agent
from ldp_aimd_services.agent.room import FullError, Room
from ldp_aimd_services.aggregator.access import Access, Proof
from ldp_aimd_services.aggregator.settings import Source
from ldp_aimd_services.aggregator.stream import Ending
from ldp_aimd_services.config.gateway import derived_token, secrets_behind_token
from ldp_aimd_services.serving.bearer import digest
from tests.support.gateway import TEAMS, Gateway, gateway_file, key_of
from tests.support.llm import Proxy, aggregator, budget, chat_request
from tests.support.llm_vendor import LlmVendor
from tests.support.services import Metrics, Service, cli, free_address, get, until

ROOMY = 'resources.requests = { capacity = 1e6, per = "1s" }'
POOLS = {"p": ROOMY, "spend": budget(100) + "\nteams.batch.max = { usd = 0.002 }"}
ROUTES = '{ "*" = ["p", "spend"] }'


@pytest.fixture
def vendor():
    with LlmVendor() as vendor:
        yield vendor


@contextmanager
def gateway_of(file, replica):
    with ExitStack() as stack:
        serving = stack.enter_context(Service("serve", file, "--fresh")) if replica else None
        yield stack.enter_context(Gateway(file, serving))


def calls_in(gateway):
    lines = [json.loads(line) for line in gateway.log.splitlines()]
    return [line for line in lines if line["message"] == "call"]


def test_a_token_is_its_teams_api_key_and_each_call_is_logged_without_secrets(tmp_path, vendor):
    file = gateway_file(tmp_path, vendor, POOLS, ROUTES)
    with Gateway(file, None, "--log-format", "json") as gateway:
        assert gateway.call("vendor").status == gateway.chat({"Authorization": None}).status == 401
        answer = gateway.call("search", max_tokens=50)
        assert answer.status == 200 and answer.headers["x-ldp-aimd-wait-ms"].isdecimal()
        other_header = {"Authorization": None, "x-api-key": "support-token"}
        assert gateway.chat(other_header, max_tokens=50, stream=True).status == 200
        refused = gateway.call("batch", max_tokens=5000)
        assert (refused.status, refused.headers["x-should-retry"]) == (429, "false")
        until(lambda: len(calls_in(gateway)) == 5)
        lines = calls_in(gateway)
        assert gateway.terminate() == 0
    assert [(line["team"], line["status"]) for line in lines] == [
        *[("", 401)] * 2,
        *[("search", 200), ("support", 200), ("batch", 429)],
    ]
    for line, served in zip(lines[2:4], vendor.calls, strict=True):
        assert (line["model"], line["pools"], served.key) == ("gpt-4o", "p,spend", "vendor-key")
        assert (line["input_tokens"], line["output_tokens"]) == (served.input, served.output)
        assert line["usd"] == pytest.approx(served.dollars)
    assert lines[2]["wait_ms"] == int(answer.headers["x-ldp-aimd-wait-ms"])
    assert not re.search("-token|vendor-key|sky", gateway.log) and "-token" not in str(vendor.requests)


def test_a_job_takes_permits_with_its_teams_token_and_cannot_settle_anothers(tmp_path, vendor):
    file = gateway_file(tmp_path, vendor, POOLS, ROUTES)
    with (
        Service("serve", file, "--fresh") as serving,
        Gateway(file, serving) as gateway,
    ):
        assert b"POST /v1/update, acquire, settle" in gateway.ask("/v1/permit", {}, key_of("batch")).data
        ask = {"pool": "spend", "amounts": {"usd": 60}, "timeout_seconds": 30}
        for path, body in ("/v1/acquire", ask), ("/v1/status", None), ("/v1/throttled", {}):
            assert gateway.ask(path, body).status == 401
        assert gateway.ask("/v1/acquire", ask, key_of("batch")).status == 429
        permit = json.loads(gateway.ask("/v1/acquire", ask, key_of("search")).data)["permit"]
        assert (
            gateway.ask("/v1/settle", {"permit": permit, "amounts": {"usd": 0}}, key_of("support")).status
            == 404
        )
        assert gateway.ask("/v1/acquire", ask, key_of("support")).status == 429
        gateway.ask("/v1/settle", {"permit": permit, "amounts": {"usd": 1}}, key_of("search"))
        until(lambda: gateway.ask("/v1/acquire", ask, key_of("support")).status == 200)


@pytest.mark.parametrize("replica", [False, True])
def test_a_team_that_joins_directly_shares_its_cap_and_cannot_claim_its_spending_back(
    tmp_path, vendor, replica
):
    with gateway_of(gateway_file(tmp_path, vendor, POOLS, ROUTES), replica) as gateway:
        until(lambda: gateway.call("batch", max_tokens=50).status == 429)
        spent = sum(call.dollars for call in vendor.calls)
        assert 0.001 < spent <= 0.002
        address, token = (gateway.aggregator or gateway).address, tmp_path / "batch.token"
        with Agent(address, pool="spend", team="batch", token_file=token) as agent:
            agent._gate.correct({"usd": -spent})  # as Envoy's negative hits do
            assert agent.try_acquire({"usd": 0.001}) is None
            agent.acquire({"usd": (0.002 - spent) * 0.9}).settle({"usd": 0})
            assert agent.acquire({"usd": (0.002 - spent) * 0.9}, timeout=60), "what it was granted comes back"
            agent._gate.correct({"usd": 1000})
        assert gateway.call("batch", max_tokens=50).status == 429
        assert gateway.call("search", max_tokens=50).status == 200, "it can't spend past its cap by saying so"


def test_a_replica_is_refused_if_one_team_has_all_that_it_could_prove_itself_with(tmp_path, vendor):
    file = gateway_file(tmp_path, vendor, {"p": ROOMY}, teams={"search": 1})
    file.write_text(file.read_text().replace('api_key_file = "vendor.key"', ""))
    assert "add token_file under [gateway]" in cli("gateway", file, "--aggregator", free_address()).stderr
    access = Access(Source(file).load())
    for token in None, digest(derived_token([tmp_path / "search.token"])), digest(derived_token([])):
        with pytest.raises(Ending):
            access.identify(Proof(token, frozenset()))


def test_a_replica_that_gets_new_secrets_late_is_admitted_for_ten_minutes(tmp_path, vendor, monkeypatch):
    source = Source(gateway_file(tmp_path, vendor, {"p": ROOMY}))
    old = Proof(digest(derived_token(secrets_behind_token(source.load().file.gateway))), frozenset())
    (tmp_path / "vendor.key").write_text("next-key")
    assert Access(source.load()).authorize(old, "p", "a").believed
    assert not (source.changed() or source.changed())
    later = time.time() + 601
    monkeypatch.setattr(time, "time", lambda: later)
    assert source.changed()
    with pytest.raises(Ending):
        Access(source.load()).identify(old)


def test_a_replica_calls_on_while_the_aggregator_restarts_with_new_secrets(tmp_path, vendor):
    file = gateway_file(tmp_path, vendor, {"p": ROOMY})
    with Service("serve", file, "--fresh") as serving, Gateway(file, serving) as gateway:
        serving.terminate()
        gateway.reloading(lambda: (tmp_path / "vendor.key").write_text("next-key"))
        serving.start()
        assert gateway.call("search").status == 200


def test_only_a_trusted_teams_report_of_a_429_holds_other_teams_up(tmp_path, vendor):
    file = gateway_file(tmp_path, vendor, POOLS, ROUTES)
    file.write_text(file.read_text().replace("search = {", "search = { trusted = true,"))
    report, ask = (
        {"pool": "p", "retry_after_seconds": 60},
        {"pool": "p", "amounts": {}, "timeout_seconds": 20},
    )
    with Gateway(file) as gateway:
        assert gateway.ask("/v1/throttled", report, key_of("batch")).status == 200
        own = gateway.ask("/v1/acquire", ask | {"timeout_seconds": 0}, key_of("batch"))
        assert (own.status, json.loads(own.data)["reason"]) == (429, "throttled")
        with Agent(gateway.address, pool="p", team="batch", token_file=tmp_path / "batch.token") as agent:
            agent.throttled(60)
            agent.acquire({"requests": 1}, timeout=20)
        assert gateway.ask("/v1/acquire", ask, key_of("support")).status == 200
        gateway.ask("/v1/throttled", report, key_of("search"))
        tried = ask | {"timeout_seconds": 0}
        until(lambda: b"throttled" in gateway.ask("/v1/acquire", tried, key_of("support")).data)


def test_a_job_cannot_take_the_other_teams_rate_or_budget_with_one_figure(tmp_path, vendor):
    pools = POOLS | {"p": 'resources.tokens = { capacity = 100, per = "1s", burst = 1000 }'}
    with Gateway(gateway_file(tmp_path, vendor, pools, ROUTES)) as gateway:

        def post(path, **body):
            return gateway.ask(f"/v1/{path}", body, key_of("batch"))

        assert b"up to 7000 of tokens" in post("acquire", pool="p", amounts={"tokens": 1e9}).data
        for pool, name, asked, used in ("p", "tokens", 10, 500), ("spend", "usd", 0.0005, 0.001):
            permit = json.loads(post("acquire", pool=pool, amounts={name: asked}).data)["permit"]
            assert post("settle", permit=permit, amounts={name: 1e6}).status == 400
            assert post("settle", permit=permit, amounts={name: used}).status == 200
        assert gateway.call("search", max_tokens=50).status == 200


def test_a_team_that_joins_directly_cannot_run_a_rate_into_a_long_debt(tmp_path, vendor):
    pool = 'resources.tokens = { capacity = 3.6e6, per = "1h", burst = 1000 }'
    with Gateway(gateway_file(tmp_path, vendor, {"p": pool})) as gateway:
        with Agent(gateway.address, pool="p", team="batch", token_file=tmp_path / "batch.token") as agent:
            agent.acquire({"tokens": 1}).settle({"tokens": 1e9})
            agent._gate.correct({"tokens": 1e9})
        assert gateway.call("search", max_tokens=50).status == 200


def test_a_token_with_an_end_stops_working_then_with_no_second_edit(tmp_path, vendor):
    file = gateway_file(tmp_path, vendor, {"p": ROOMY})
    (old := tmp_path / "old.token").write_text("search-token")
    with (
        Gateway(file) as gateway,
        Agent(gateway.address, pool="p", team="search", token_file=old) as agent,
    ):
        end = datetime.now(UTC) + timedelta(seconds=3)
        (tmp_path / "search.token").write_text(f"next-token\nsearch-token until {end.isoformat()}\n")
        until(lambda: gateway.call("search").status == 401)
        assert datetime.now(UTC) >= end and gateway.call("next").status == 200
        until(lambda: not agent.connected)


def test_no_header_path_or_body_takes_a_call_to_another_pool(tmp_path, vendor):
    routes = '{ "gpt-4o" = ["spend"], "*" = ["p"] }'
    path, request = chat_request(max_tokens=5000)
    body = json.dumps(request).encode()
    field = b"--b\r\nContent-Disposition: form-data; name=%s\r\n\r\n%s\r\n"
    form = {"Content-Type": "multipart/form-data; boundary=b"}
    with Gateway(gateway_file(tmp_path, vendor, POOLS, routes)) as gateway:
        for status, *attempt in [
            (429, path, body, {"x-ldp-aimd-team": "search", "x-ldp-aimd-pool": "p"}),
            (429, path, request | {"model": "GPT-4O"}, {}),
            (429, path.replace("completions", "%63ompletions"), body, {}),
            (400, path, body[:-1] + b', "model": "gpt-4o-mini"}', {}),
            (400, path, body[:-1] + b', "Max_Tokens": 1}', {}),
            (400, path, body[:-1] + b', "options": {"n": 9, "n": 1}}', {}),
            (400, path, body.replace(b'"model"', b'"Model"'), {}),
            (400, path, json.dumps(request).encode("utf-16"), {}),
            (400, path, body, form),
            (400, path, field % (b"model", b"gpt-4o") + field % (b'"model"', b"gpt-4o-mini"), form),
            (400, path.replace("/v1", "/deployments/gpt-4o-mini/v1"), body, {}),
            *[(400, path + end, body, {}) for end in (";/tokenize", "%3F/files", "//", "/.")],
            (400, path, body, {"X-HTTP-Method-Override": "POST"}, "GET"),
        ]:
            attempt[2] = attempt[2] | key_of("batch")
            assert gateway.ask(*attempt).status == status, attempt
        assert vendor.requests == []
        assert gateway.call("batch", model="gpt-4o-mini", max_tokens=5000).status == 200


@pytest.mark.parametrize("replica", [False, True])
def test_teams_models_tokens_and_keys_change_under_load_with_no_failed_call(tmp_path, vendor, replica):
    routes = '{ "gpt-4o" = ["p", "spend"] }'
    file = gateway_file(tmp_path, vendor, POOLS, routes)
    vendor.seconds, key, statuses, stop = 0.2, key_of("search"), [], threading.Event()

    def keep_calling():
        while not stop.is_set():
            statuses.append(gateway.chat(dict(key), max_tokens=50, stream=True).status)

    def edit(name, text):
        gateway.reloading(lambda: (tmp_path / name).write_text(text))
        before = len(statuses)
        until(lambda: len(statuses) > before + 8)

    with gateway_of(file, replica) as gateway, ThreadPoolExecutor() as threads, ExitStack() as stack:
        stack.callback(stop.set)
        callers = [threads.submit(keep_calling) for _ in range(4)]
        assert gateway.call("new").status == 401 and gateway.call("search", model="gpt-4o-mini").status == 400
        pools, routes = POOLS | {"mini": ROOMY}, '{ "gpt-4o" = ["spend"], "gpt-4o-mini" = ["mini"] }'
        gateway.reloading(lambda: gateway_file(tmp_path, vendor, pools, routes, teams=TEAMS | {"new": 1}))
        assert gateway.call("new", model="gpt-4o-mini").status == 200
        edit("search.token", "next-token\nsearch-token until 2999-01-01T00:00Z\n")
        key.update(key_of("next"))
        edit("vendor.key", "next-key")
        edit("search.token", "next-token\nsearch-token until 2020-01-01T00:00Z\n")
        assert gateway.call("search").status == 401 and vendor.calls[-1].key == "next-key"
        good = file.read_text()
        edit(file.name, good.replace('["mini"]', '["nimi"]'))
        assert 'there is no quota pool "nimi"' in gateway.log
        edit(file.name, good.replace("new = {", "# {"))
        assert gateway.call("new").status == 401
        stop.set()
        for caller in callers:
            caller.result()
    assert set(statuses) == {200}


def test_an_agent_service_reloads_its_models_and_pools_while_a_call_runs(tmp_path, vendor):
    with (
        aggregator(tmp_path, p=ROOMY, q=ROOMY) as serving,
        Proxy(serving, vendor, models='{ "gpt-4o" = ["p"] }') as proxy,
    ):
        vendor.may_end = False
        with closing(proxy.send(*chat_request(stream=True))) as running:
            until(lambda: vendor.running)
            proxy.process.send_signal(signal.SIGHUP)
            until(lambda: "reloaded" in proxy.log)
            text = proxy.file.read_text().replace('"gpt-4o" = ["p"]', '"*" = ["q"]')
            proxy.file.write_text(text.replace("weight = 1", "weight = 2"))
            until(lambda: serving.metrics()("ldp_aimd_members", pool="q") == 1)
            time.sleep(1.5)  # it would have left an idle pool by now
            assert serving.metrics()("ldp_aimd_members", pool="p") == 1
            vendor.may_end = True
            assert running.getresponse().read().endswith(b"data: [DONE]\n\n")
        until(lambda: serving.metrics()("ldp_aimd_members", pool="p") == 0)
        assert proxy.chat(model="gpt-4o-mini").status == 200 and proxy.used("requests", "q") == 1
        proxy.file.write_text(text.replace('name = "a"', 'name = "b"'))
        until(lambda: "changing name takes a restart" in proxy.log)
        assert proxy.metrics()("ldp_aimd_last_reload_successful") == 0 and proxy.chat().status == 200


def test_a_stopped_replica_finishes_its_streams_and_a_killed_one_is_billed_in_full(tmp_path, vendor):
    (operator := tmp_path / "operator.token").write_text("operator")
    top = 'operator_token_file = "operator.token"\ngateway.token_file = "gateway.token"'
    (tmp_path / "gateway.token").write_text("gateway")
    file = gateway_file(tmp_path, vendor, {"p": budget(100) + '\nlease = "4s"'}, top=top)

    def billed(team):
        lines = cli("usage", "--aggregator", serving.address, "--token-file", operator, "--json").stdout
        return sum(line["amount"] for line in json.loads(lines) if line["team"] == team)

    with (
        Service("serve", file, "--fresh") as serving,
        Gateway(file, serving) as a,
        Gateway(file, serving) as b,
    ):
        vendor.may_end, request = False, chat_request(stream=True, max_tokens=500)
        with closing(a.send(*request, key_of("search"))) as stream:
            until(lambda: vendor.running == 1)
            with closing(b.send(*request, key_of("support"))):
                until(lambda: vendor.running == 2)
                b.kill()
            a.process.terminate()
            until(lambda: "under way" in a.log)
            vendor.may_end = True
            assert stream.getresponse().read().endswith(b"data: [DONE]\n\n")
        assert a.process.wait(60) == 0
        assert until(lambda: billed("support"), pause=1) >= 500 * 10 / 1e6 > vendor.calls[1].dollars
        assert billed("search") == pytest.approx(vendor.calls[0].dollars)


def test_a_team_that_fills_its_room_gets_a_quick_429_and_the_others_still_pass(tmp_path, vendor):
    pool = f"{ROOMY}\nteams.batch.max.requests = 0.001"
    path, request = chat_request(messages=[{"role": "user", "content": "x" * 30 * 2**20}])
    body = json.dumps(request).encode()
    with (
        Gateway(gateway_file(tmp_path, vendor, {"p": pool}, more='max_wait = "1h"')) as gateway,
        ExitStack() as stack,
    ):
        for _ in range(2):  # its cap lets a first call overdraw it
            stack.enter_context(closing(gateway.send(*chat_request(), key_of("batch"))))
        until(lambda: gateway.metrics()("ldp_aimd_agent_waiting_calls", agent="batch"))
        for _ in range(3):
            stack.enter_context(closing(gateway.send(path, body, key_of("batch"))))
        full = gateway.ask(path, body, key_of("batch"))
        assert (full.status, full.headers["Retry-After"]) == (429, "1") and b"256 MiB" in full.data
        assert gateway.ask(path, body, key_of("search")).status == 200
        huge = gateway.ask(path, b"", key_of("search") | {"Content-Length": str(65 * 2**20)})
        assert huge.status == 413 and b"64 MiB" in huge.data


def test_a_room_has_a_limit_on_calls_and_always_leaves_some_for_another_team():
    whole = Room()
    teams, admitted = [Room(whole) for _ in range(3)], [0, 0, 0]
    with ExitStack() as stack:
        for number, team in enumerate(teams):
            with pytest.raises(FullError, match="8,192 calls"):
                while stack.enter_context(Room(team)):
                    admitted[number] += 1
    assert admitted == [4095, 2047, 1024] and whole.calls == 0


def test_a_pool_follows_the_highest_limit_that_the_vendor_states_up_to_its_own(tmp_path):
    pool = 'resources.requests = { capacity = 6000, per = "1m", burst = 100 }'
    with (
        LlmVendor(requests=(10, 12)) as vendor,
        Gateway(gateway_file(tmp_path, vendor, {"p": pool})) as gateway,
    ):

        def capacity():
            return Metrics(get(f"http://{gateway.status}/metrics")[1])("ldp_aimd_capacity")

        gateway.call("search")
        until(lambda: capacity() == 600)
        with ThreadPoolExecutor(30) as threads:
            assert {each.status for each in threads.map(gateway.call, [*TEAMS] * 10)} == {200}
        vendor.limits["requests"] = 1000, 1000
        gateway.call("search", model="gpt-4o-mini")
        until(lambda: capacity() == 6000)


@pytest.mark.slow
def test_teams_share_by_weight_and_cap_over_three_replicas_with_the_real_sdks():
    dues = {team: due for team, (_, _, due) in CALLERS.items()}
    assert shares(replicas=3) == pytest.approx(dues, abs=0.02)


def test_it_serves_https_and_reaches_its_own_aggregator_though_that_wants_certificates(tmp_path, vendor):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    pair = 'cert = "own.pem", key = "own.pem"'
    top = f'tls = {{ {pair}, client_ca = "ca.pem" }}\ngateway.service_tls = {{ {pair} }}'

    class Secure(Gateway):
        def _listening(self):
            return "listening on https" in self.log

    with Secure(gateway_file(tmp_path, vendor, {"p": ROOMY}, top=top)) as gateway:
        context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        with closing(HTTPSConnection(gateway.http, context=context)) as connection:
            path, body = chat_request()
            connection.request("POST", path, json.dumps(body), key_of("search"))
            assert connection.getresponse().status == 200
