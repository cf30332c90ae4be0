"""clients/node, packed and installed as its users get it, against a live agent."""

import contextlib
import json
import re
import signal
import subprocess
import time
from pathlib import Path

import grpc
import pytest

from ldp_aimd.v1.agent_pb2 import UpdateRequest, WatchGrantRequest
from ldp_aimd.v1.agent_pb2_grpc import AgentServiceStub
from tests.support.llm import ROOMY, Proxy, aggregator
from tests.support.pools import near, wanting
from tests.support.programs import need
from tests.support.services import free_address, until

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]


@contextlib.contextmanager
def node(module, *arguments):
    command = [need("node"), "--expose-gc", Path(__file__).with_name("node_driver.mjs"), module, *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def evaluate(code):
            print(code, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        try:
            yield evaluate
            process.stdin.close()
            assert process.wait(60) == 0, "a closed client lets the program end"
        finally:
            process.kill()


def follows(evaluate, share):
    both = "[client.grant.x, changes.at(-1)?.x]"
    until(lambda: evaluate(both) == [near(share)] * 2, what=f"a grant of {share}")


@pytest.mark.parametrize("source", ["packed", "checkout"])
def test_it_follows_a_live_grant_and_changes_its_cost(package, pool, tmp_path, source):
    with pool.sidecar(tmp_path) as sidecar, node(package[source], sidecar.address) as evaluate:
        assert evaluate("client.waitForGrant()")["x"] > 0
        follows(evaluate, 400)
        assert evaluate(f"client.update({{ cost: '{wanting(700)}' }})") is None
        follows(evaluate, 700)
        evaluate("client.update({ max: { x: 100 } })")
        follows(evaluate, 100)
        evaluate("client.update({ max: { x: Infinity } })")
        with pool.agent("rival", wanting(700)):
            follows(evaluate, 500)
        assert "INVALID_ARGUMENT: cost" in evaluate("client.update({ cost: 'x^' })")["error"]
        assert "unknown key" in evaluate("client.update({ maxx: {} })")["error"]
        assert "a number for each" in evaluate("client.update({ max: { x: null } })")["error"]


def test_its_copy_lapses_when_the_service_hangs_or_dies_and_comes_back(package, short_pool, tmp_path):
    with short_pool.sidecar(tmp_path) as sidecar, node(package["packed"], sidecar.address) as evaluate:
        follows(evaluate, 400)
        sidecar.process.send_signal(signal.SIGSTOP)
        follows(evaluate, 0)
        sidecar.process.send_signal(signal.SIGCONT)
        follows(evaluate, 400)
        sidecar.kill()
        follows(evaluate, 0)
        sidecar.start()
        follows(evaluate, 400)


def test_the_time_that_a_response_waits_for_a_paused_program_counts_against_it(package, pool, tmp_path):
    mechanism = tmp_path / "gate"
    with (
        pool.sidecar(tmp_path) as sidecar,
        grpc.insecure_channel(sidecar.address, [("grpc.enable_http_proxy", 0)]) as channel,
        node(package["packed"], sidecar.address) as evaluate,
    ):
        follows(evaluate, 400)
        evaluate(f"void setImmediate(blockUntilExists, {json.dumps(str(mechanism))})")
        stub = AgentServiceStub(channel)
        stub.Update(UpdateRequest(max={"x": 100}))
        lowered = (each for each in stub.WatchGrant(WatchGrantRequest()) if each.grant["x"] == 100)
        next(lowered), next(lowered)  # by the second, the paused program has been sent one too
        sidecar.process.send_signal(signal.SIGSTOP)
        time.sleep(2)  # the pause itself: a longer one only lowers what is left
        mechanism.touch()
        follows(evaluate, 100)
        assert 0 < evaluate("client.validFor") < 120 - 1


def test_it_sends_the_token_that_its_file_holds_now(package, pool, tmp_path):
    (tmp_path / "right").write_text("right\n")
    (tmp_path / "ours").write_text("wrong\n")
    wait = "client.waitForGrant({ signal: AbortSignal.timeout(100) })"
    with (
        pool.sidecar(tmp_path, service_token_file="right") as sidecar,
        node(package["packed"], sidecar.address, tmp_path / "ours") as evaluate,
    ):
        until(lambda: "UNAUTHENTICATED" in evaluate(wait)["error"])
        (tmp_path / "ours").write_text("right\n")
        follows(evaluate, 400)


def test_the_manuals_example_runs(package, pool, tmp_path):
    example = (ROOT / "docs/agents.md").read_text().partition("```js\n")[2].partition("```")[0]
    (tmp_path / "node_modules").mkdir()
    (tmp_path / "node_modules/ldp-aimd").symlink_to(package["packed"].parent)
    with pool.sidecar(tmp_path) as sidecar:
        program = tmp_path / "example.mjs"
        program.write_text(
            example.replace("127.0.0.1:7072", sidecar.address).replace("tokens: 5000", "x: 50")
        )
        assert "x: " in subprocess.check_output([need("node"), program], text=True)
        until(lambda: sidecar.metrics()("ldp_aimd_agent_grant") == 50)


def test_the_lock_file_holds_no_download_address():
    packages = json.loads((ROOT / "clients/node/package-lock.json").read_text())["packages"]
    assert all("resolved" not in entry and "integrity" in entry for name, entry in packages.items() if name)


def test_it_acquires_settles_and_gives_up(package, slow_quota, tmp_path):
    with (
        slow_quota.sidecar(tmp_path, cost=None, weight=1) as sidecar,
        node(package["packed"], sidecar.address) as evaluate,
    ):
        assert evaluate("client.acquire({ x: 900 }).then((each) => (globalThis.permit = each).amounts)") == {
            "x": 900
        }
        assert (
            evaluate("client.acquire({ x: 900 }, { timeout: 0.2 }).catch((error) => error.reason)")
            == "pool_full"
        )
        assert evaluate("client.tryAcquire({ x: 900 })") is None
        assert (
            "abort" in evaluate("client.acquire({ x: 900 }, { signal: AbortSignal.timeout(200) })")["error"]
        )
        assert "no resource" in evaluate("client.acquire({ z: 1 })")["error"]
        assert evaluate("permit.settle({ x: 0 })") is None
        assert "settled already" in evaluate("permit.settle({ x: 0 })")["error"]
        assert evaluate("client.acquire({ x: 1000 })") == {"amounts": {"x": 1000}}
        evaluate("client.throttled(5)")
        until(lambda: slow_quota.metric("throttles_total") == 1)


def test_the_declarations_name_every_member(package):
    source, declared = (package["packed"].with_name(name).read_text() for name in ("index.js", "index.d.ts"))
    members = set(re.findall(r"^  (?:async |get )?(\w+)\(", source, re.M)) - {"if"}
    assert len(members) > 8 and members <= set(re.findall(r"^  (?:readonly )?(\w+)", declared, re.M))


def test_acquires_leave_nothing_behind_in_a_long_lived_signal(package, quota, tmp_path):
    # Node keeps a signal's listeners and dependants in maps and sets under symbols of its own.
    program = """(async () => {
        const { signal } = new AbortController();
        for (let call = 0; call < 300; call++) await client.acquire({ x: 0 }, { signal });
        return Math.max(...Object.getOwnPropertySymbols(signal).map((key) => signal[key]?.size ?? 0));
    })()"""
    with (
        quota.sidecar(tmp_path, cost=None, weight=1) as sidecar,
        node(package["packed"], sidecar.address) as evaluate,
    ):
        assert evaluate(program.replace("\n", " ")) <= 1


@pytest.mark.parametrize("form", ["cjs", "esm"])
def test_it_works_when_bundled_with_esbuild(package, quota, tmp_path, form):
    install = ["install", "--prefix", tmp_path, "--ignore-scripts", "--no-audit", "--no-fund", "esbuild"]
    subprocess.run([need("npm"), *install], check=True)
    (tmp_path / "main.mjs").write_text(
        f'import {{ AgentClient }} from "{package["packed"]}";\n'
        "const client = new AgentClient(process.argv[2]);\n"
        "client.acquire({ x: 7 }).then((got) => console.log(got.amounts.x)).finally(() => client.close());"
    )
    bundle = tmp_path / ("bundle.cjs" if form == "cjs" else "bundle.mjs")
    flags = ["--bundle", "--platform=node", f"--format={form}", f"--outfile={bundle}"]
    if form == "esm":  # esbuild needs this for any CommonJS package, and gRPC is one
        flags += ['--banner:js=const require = (await import("node:module")).createRequire(import.meta.url);']
    subprocess.run([tmp_path / "node_modules/.bin/esbuild", tmp_path / "main.mjs", *flags], check=True)
    with quota.sidecar(tmp_path, cost=None, weight=1) as sidecar:
        assert subprocess.check_output([need("node"), bundle, sidecar.address], text=True) == "7\n"


def test_it_chooses_a_pool_and_keeps_slots_until_a_permit_is_released_or_dropped(package, tmp_path):
    slot = "resources.calls = { capacity = 1, in_flight = true }"
    with (
        aggregator(tmp_path, p=ROOMY, q=slot) as serving,
        Proxy(serving, f"http://{free_address()}", top='pools = ["q"]') as service,
        node(package["packed"], service.address) as evaluate,
    ):
        evaluate(f"void (globalThis.q = new AgentClient('{service.address}', {{ pool: 'q' }}))")
        take = "q.acquire({ calls: 1 }, { %s }).then((got) => !!(globalThis.permit = got), () => false)"
        for give_back in "permit.release()", "permit.settle({})", "permit[Symbol.asyncDispose]()":
            assert [evaluate(take % "timeout: 30"), evaluate(take % "timeout: 0.3")] == [True, False]
            assert evaluate(give_back) is None
        assert evaluate(take % "releaseAfter: 6")
        evaluate("gc()")
        assert not evaluate(take % "timeout: 8"), "a permit that lives is renewed"
        evaluate("void (globalThis.permit = null)")
        until(lambda: evaluate("gc()") or evaluate(take % "timeout: 1"), what="a dropped permit's slot")
        evaluate("q.close()")
