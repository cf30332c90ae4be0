"""What the proxy passes on, what it refuses, and how its calls end."""

import asyncio
import contextlib
import gzip
import http.client
import importlib
import json
import os
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from aiohttp import web
from pytest import approx

from tests.support.llm import Proxy, aggregator, chat_request
from tests.support.llm_vendor import LlmVendor
from tests.support.services import cli, free_address, until

pytestmark = pytest.mark.slow

NO_DOLLARS = """resources.tokens = { capacity = 1e9, per = "1s" }
resources.requests = { capacity = 1e6, per = "1s" }"""
ONE_A_MINUTE = 'resources.requests = { capacity = 1, per = "1m", burst = 1 }'


class OddVendor(LlmVendor):
    """It also has paths that the proxy does not understand, and answers that go wrong."""

    flooded = 0

    def routes(self):
        paths = {"redirect": self._redirect, "flood": self._flood, "breaks": self._breaks}
        odd = [web.route("*", f"/{path}", handler) for path, handler in paths.items()]
        return [*super().routes(), *odd, web.route("*", "/{path:.*}", self._echo)]

    async def _echo(self, request):
        self.requests.append((request.raw_path, request.headers))
        headers = {"Set-Cookie": "id=1", "x-request-id": "7"}
        return web.Response(body=await request.content.read(), headers=headers)

    async def _redirect(self, _):
        return web.Response(status=307, headers={"Location": f"http://{self.address}/elsewhere"})

    async def _flood(self, request):
        await (response := web.StreamResponse(headers={"Content-Type": "text/event-stream"})).prepare(request)
        while self.flooded < 2**29:
            await response.write(b"data: " + b"x" * 2**16 + b"\n\n")
            self.flooded += 2**16
        return response

    async def _breaks(self, request):
        await (response := web.StreamResponse(headers={"Content-Type": "text/event-stream"})).prepare(request)
        await response.write(b"data: {}\n\n")
        await asyncio.sleep(0.1)
        request.transport.abort()
        return response


@pytest.fixture
def vendor():
    with OddVendor() as vendor:
        yield vendor


@pytest.fixture
def serving(tmp_path):
    with aggregator(tmp_path, p=NO_DOLLARS, slow=ONE_A_MINUTE) as service:
        yield service


@pytest.fixture
def proxy(serving, vendor):
    with Proxy(serving, vendor) as proxy:
        yield proxy


def megabytes(proxy):
    return int(Path(f"/proc/{proxy.process.pid}/statm").read_text().split()[1]) / 256


def message(answer):
    return json.loads(answer.data)["error"]["message"]


def test_an_unknown_path_passes_untouched_and_counts_as_a_request(proxy, vendor):
    body = os.urandom(40 * 2**20)
    headers = {"x-ldp-aimd-priority": "3", "OpenAI-Beta": "x", "Content-Type": "audio/wav"}
    for method in "PUT", "POST":
        answer = proxy.ask("/proxy/v/a%2Fb/c%20d?q=%26&q=2", body, headers, method)
        assert (answer.status, answer.data == body, answer.headers["x-request-id"]) == (200, True, "7")
    path, seen = vendor.requests[-1]
    assert path == "/a%2Fb/c%20d?q=%26&q=2"
    assert {name.lower() for name in seen} == {
        *("host", "authorization", "openai-beta", "content-type", "content-length", "accept-encoding")
    }
    assert seen["Host"] == vendor.address
    assert (proxy.used("requests"), proxy.used("tokens")) == (2, 0)


@pytest.mark.parametrize(
    "body", [b"", b"[", b"[" * 10**5, b"\xff", b'{"model": 3, "messages": 1e999, "n": -1}']
)
def test_a_body_that_is_not_understood_is_the_vendors_to_judge(proxy, body):
    answer = proxy.ask("/proxy/v/v2/chat/completions", body)
    assert (answer.status, answer.data) == (200, body)


def test_it_forwards_only_below_the_urls_in_its_file_and_follows_no_redirect(serving, vendor):
    with Proxy(serving, f"http://{vendor.address}/base/") as proxy:
        assert "no upstream" in message(proxy.ask("/proxy/w/v1/models"))
        for path in "../x", "%2e%2E/x", "a/..%2f../x":
            assert proxy.ask(f"/proxy/v/{path}").status == 400
        assert vendor.requests == []
        assert proxy.ask("/proxy/v//x").status == 200 and vendor.requests.pop()[0] == "/base//x"
    with Proxy(serving, vendor, name="b") as proxy:
        assert proxy.ask("/proxy/v/redirect", {}).status == 307
        assert vendor.requests == []


def test_web_pages_foreign_hosts_and_huge_bodies_are_refused(proxy, vendor):
    assert proxy.chat({"Origin": "http://page.test"}).status == 403
    assert proxy.chat({"Host": "page.test"}).status == 403
    assert "must be a number" in message(proxy.chat({"x-ldp-aimd-priority": "nan"}))
    huge = proxy.ask("/proxy/v/v1/files", b"", {"Content-Length": str(2**28)})
    assert huge.status == 413 and "128 MiB" in message(huge)
    assert vendor.requests == []


def test_with_a_key_file_the_callers_key_is_the_service_token(serving, vendor, tmp_path):
    (tmp_path / "tokens").write_text("our-token\n")
    (tmp_path / "key").write_text("vendor-key\n")
    keys = {"top": 'service_token_file = "tokens"', "more": 'api_key_file = "key"'}
    with Proxy(serving, vendor, "anthropic", **keys) as proxy:
        assert proxy.chat({"Authorization": "Bearer vendor-key"}).status == 401
        assert proxy.chat({"Authorization": "Bearer our-token"}).status == 200
        (tmp_path / "key").write_text("next-key\n")
        assert proxy.chat({"Authorization": None, "x-api-key": "our-token"}).status == 200
    assert [headers["x-api-key"] for _, headers in vendor.requests] == ["vendor-key", "next-key"]
    assert "our-token" not in str(vendor.requests)


def test_a_caller_with_its_own_key_sends_the_service_token_beside_it(serving, vendor, tmp_path):
    (tmp_path / "tokens").write_text("our-token\n")
    with Proxy(serving, vendor, top='service_token_file = "tokens"') as proxy:
        assert "x-ldp-aimd-token" in message(proxy.chat())
        assert proxy.chat({"x-ldp-aimd-token": "our-token"}).status == 200
    assert vendor.calls[0].key == "key" and "our-token" not in str(vendor.requests)


@pytest.mark.parametrize("key_file", [False, True])
def test_a_token_in_geminis_query_is_accepted_and_taken_out(serving, vendor, tmp_path, key_file):
    (tmp_path / "tokens").write_text("our-token\n")
    (tmp_path / "key").write_text("vendor-key\n")
    more = 'api_key_file = "key"' * key_file
    with Proxy(serving, vendor, top='service_token_file = "tokens"', more=more) as proxy:
        assert proxy.ask("/proxy/v/x?key=wrong", {}, {"Authorization": None}).status == 401
        for headers in {}, {"x-ldp-aimd-token": "our-token"}:
            answer = proxy.ask("/proxy/v/x?alt=sse&key=our%2Dtoken", {}, {"Authorization": None} | headers)
            path, seen = vendor.requests.pop()
            assert (answer.status, path) == (200, "/x?alt=sse")
            assert seen.get("x-goog-api-key") == ("vendor-key" if key_file else None)
        proxy.ask("/proxy/v/x?key=theirs", {}, {"x-ldp-aimd-token": "our-token"})
        assert vendor.requests.pop()[0] == ("/x" if key_file else "/x?key=theirs")


def test_a_compressed_request_is_read_or_keeps_its_header_and_a_websocket_is_told_to_use_http(proxy, vendor):
    path, body = chat_request()
    zstd = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    for name, module in ("gzip", "gzip"), ("br", "brotli"), ("zstd", zstd):
        library = importlib.import_module(module)
        assert (
            proxy.ask(path, library.compress(json.dumps(body).encode()), {"Content-Encoding": name}).status
            == 200
        )
    until(lambda: proxy.used("tokens") == approx(3 * 56))
    packed = gzip.compress(b"{}")
    assert proxy.ask("/proxy/v/x", packed, {"Content-Encoding": "x-gzip"}).data == packed
    assert vendor.requests[-1][1]["Content-Encoding"] == "x-gzip"
    assert (
        proxy.ask("/proxy/v/v1/responses", None, {"Upgrade": "websocket", "Connection": "Upgrade"}).status
        == 426
    )


def test_a_listing_passes_while_the_slots_are_full(tmp_path, vendor):
    vendor.may_end = False
    with (
        aggregator(tmp_path, p="resources.calls = { capacity = 1, in_flight = true }") as serving,
        Proxy(serving, vendor, more='max_wait = "2s"') as proxy,
        contextlib.closing(proxy.send(*chat_request())),
    ):
        until(lambda: vendor.running)
        assert (proxy.ask("/proxy/v/v1/models").status, proxy.chat().status) == (200, 429)


def test_waiting_bodies_have_a_total_and_their_memory_is_freed_when_they_are_refused(serving, vendor):
    path, body = chat_request(messages=[{"role": "user", "content": "x" * 20 * 2**20}])
    body = json.dumps(body).encode()
    env = os.environ | {"MALLOC_MMAP_THRESHOLD_": "16384"}  # or glibc may keep freed pages for later use
    with Proxy(serving, vendor, models='{ "*" = ["slow"] }', more='max_wait = "8s"', env=env) as proxy:
        proxy.chat()
        before = megabytes(proxy)
        with ThreadPoolExecutor(20) as threads:
            causes = [message(answer) for answer in threads.map(lambda _: proxy.ask(path, body), range(20))]
        waited = sum("pool slow" in cause for cause in causes)
        assert 1 <= waited <= 12 and sum("256 MiB" in cause for cause in causes) == 20 - waited
        until(lambda: megabytes(proxy) < before + 100)


def test_a_vendor_that_is_down_costs_nothing_and_no_secret_is_logged(serving):
    with Proxy(serving, f"http://{free_address()}") as proxy:
        path, body = chat_request(messages=[{"role": "user", "content": "secret prompt"}])
        answer = proxy.ask(f"{path}?key=secret", body, {"Authorization": "Bearer secret"})
        assert (answer.status, message(answer)) == (
            502,
            "ldp-aimd: upstream v gave no answer: connection refused",
        )
        assert (proxy.used("requests"), proxy.used("tokens")) == (0, 0)
        # aiohttp would log a request that it cannot parse, with the offending line.
        with socket.create_connection(proxy.http.split(":")) as raw:
            raw.sendall(b"POST /proxy/v/x HTTP/1.1\r\nHost: localhost\r\nAuthorization: secret\x01\r\n\r\n")
            assert b" 400 " in raw.recv(100)
        assert "connection refused" in proxy.log and "secret" not in proxy.log + proxy.get("/metrics")[1]


def test_the_environments_proxy_is_used_for_a_vendor_that_is_not_on_loopback(serving, vendor):
    environment = os.environ | {"http_proxy": f"http://{vendor.address}", "no_proxy": ""}
    with Proxy(serving, "http://vendor.invalid", env=environment) as proxy:
        assert proxy.chat().status == 200
    assert vendor.requests[0][1]["Host"] == "vendor.invalid"


@pytest.mark.parametrize(("rule", "shape"), [("openai", {"error"}), ("anthropic", {"type", "error"})])
def test_a_call_that_gets_no_turn_has_the_vendors_429_and_a_true_retry_after(serving, vendor, rule, shape):
    with Proxy(serving, vendor, rule, '{ "*" = ["p", "slow"] }', more='max_wait = "2s"') as proxy:
        assert proxy.chat().status == 200
        began, answer = time.monotonic(), proxy.chat({"x-stainless-read-timeout": "0.5"})
        assert (answer.status, set(json.loads(answer.data))) == (429, shape)
        assert "pool slow" in message(answer) and answer.headers["RateLimit-Policy"] == '"requests";q=1;w=60'
        assert int(answer.headers["Retry-After"]) + time.monotonic() - began == approx(60, abs=4)
        assert proxy.used("requests") == 1, "what it took from the other pool is given back"


def test_a_higher_priority_goes_ahead_of_calls_that_wait(tmp_path, vendor):
    with (
        aggregator(tmp_path, p="resources.requests = { capacity = 5, burst = 1 }") as serving,
        Proxy(serving, vendor) as proxy,
        contextlib.ExitStack() as stack,
    ):
        for _ in range(50):
            stack.callback(proxy.send(*chat_request()).close)
        until(lambda: len(vendor.calls) >= 2)
        before = len(vendor.calls)
        proxy.chat({"x-ldp-aimd-priority": "1", "Authorization": "Bearer urgent"})
        assert [call.key for call in vendor.calls].index("urgent") <= before + 3


def test_a_stream_that_is_not_read_is_not_buffered(proxy, vendor):
    def stalled():
        before = vendor.flooded
        time.sleep(1)
        return vendor.flooded == before > 0

    proxy.chat()
    before = megabytes(proxy)
    with contextlib.closing(proxy.send("/proxy/v/flood", {})) as connection:
        answer = connection.getresponse()
        until(stalled)
        assert vendor.flooded < 2**26 and megabytes(proxy) < before + 10
        assert len(answer.read(2**26)) == 2**26


def test_a_stream_that_the_vendor_breaks_off_does_not_look_complete(proxy):
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        proxy.ask("/proxy/v/breaks", {})
    assert "Traceback" not in proxy.log


@pytest.mark.parametrize("stream", [False, True])
def test_on_sigterm_running_calls_finish(proxy, vendor, stream):
    vendor.may_end = False
    with ThreadPoolExecutor() as threads:
        running = threads.submit(proxy.chat, stream=stream)
        until(lambda: vendor.running)
        proxy.process.terminate()
        until(lambda: proxy.get("/readyz")[0] is None)
        time.sleep(2.5)  # longer than the listener's own grace
        vendor.may_end = True
        assert running.result().data.endswith(b"[DONE]\n\n" if stream else b"}")
    assert proxy.process.wait(60) == 0


def test_a_second_signal_stops_it_at_once(proxy, vendor):
    vendor.may_end = False
    with contextlib.closing(proxy.send(*chat_request())):
        until(lambda: vendor.running)
        proxy.process.terminate()
        until(lambda: "send the signal again" in proxy.log)
        assert proxy.terminate() == 0


def test_a_missing_key_file_stops_the_service_from_starting(tmp_path):
    (file := tmp_path / "agent.toml").write_text(
        f'team = "t"\naggregator = "{free_address()}"\n[upstreams.v]\nurl = "http://{free_address()}"\n'
        'vendor = "openai"\nmodels."*" = ["p"]\napi_key_file = "absent"\n'
    )
    result = cli("agent", file, "--listen", free_address(), "--http", free_address())
    assert result.returncode == 2 and "absent" in result.stderr and "Traceback" not in result.stderr
