"""One install of the chart, saturated with calls, through every event in turn.

The team `search` has its agents in the release, stops when it has no aggregator, and spends a month's limit.
The team `batch` runs its own from another namespace, with `hold`, and spends another.
The capacity is set below the file's.
"""

import contextlib
import json
import signal
import time
from types import SimpleNamespace

import pytest

from tests.cluster.cluster import Namespace, metric
from tests.cluster.network import fetch
from tests.cluster.traffic import Callers, Granting, Quota
from tests.support.services import cli, until

RATE, BURST, MONTH = 40, 20, 100_000
POOL = {
    "kind": "quota",
    "resources": {
        "requests": {"capacity": 100, "burst": BURST},
        "usd": {"capacity": MONTH, "resets": "month"},
        "eur": {"capacity": MONTH, "resets": "month"},
    },
    "teams": {"search": {}, "batch": {}},
}
AGGREGATOR = "statefulset/ldp-aimd-aggregator"


def values(pool=POOL, **aggregator):
    return {
        "pools": {"llm": pool},
        "aggregator": {"nodeSelector": {"for": "aggregators"}, **aggregator},
        "agents": {"search": {"nodeSelector": {"for": "agents"}}},
    }


def batchs_agent(namespace, platform, release="ldp-aimd", pool="llm", **agent):
    """All that the team is given is its token, and the aggregator's authority."""
    token = platform.secret_file(f"{release}-tokens", "batch")
    authority = platform.secret_file(f"{release}-aggregator-tls", "ca.crt")
    namespace.kubectl("create", "secret", "generic", pool, f"--from-file=token={token},ca.crt={authority}")
    aggregator = f"{release}-aggregator.{platform.name}.svc:7070"
    config = {"aggregator": aggregator, "team": "batch", "pool": pool, "on_expiry": "hold"}
    agent |= {"tokenSecret": {"name": pool}, "tlsSecret": pool, "config": config}
    return agent | {"nodeSelector": {"for": "agents"}}


def install_agents(namespace, **agents):
    namespace.install({"aggregator": {"enabled": False}, "agents": agents})


@pytest.fixture(scope="module")
def installed(cluster):
    with contextlib.ExitStack() as stack:
        platform, own = (stack.enter_context(Namespace(cluster, name)) for name in ("platform", "team"))
        platform.install(values())
        install_agents(own, batch=(agent := batchs_agent(own, platform)))
        result = cli(
            *("set-capacity", "llm", f"requests={RATE}", "--for=1h"),
            f"--aggregator={platform.host('ldp-aimd-aggregator')}:7070",
            f"--token-file={platform.secret_file('ldp-aimd-tokens', 'operator')}",
            f"--tls-ca={platform.secret_file('ldp-aimd-aggregator-tls', 'ca.crt')}",
        )
        assert result.returncode == 0, result.stderr
        search = Callers(platform, "ldp-aimd-search", "ldp-aimd-search", {"requests": 1, "usd": 1})
        batch = Callers(own, "ldp-aimd-batch", "ldp-aimd-batch", {"requests": 1, "eur": 1})
        granting = Granting(platform)
        with search, batch, granting:
            yield SimpleNamespace(
                platform=platform, own=own, agent=agent, search=search, batch=batch, granting=granting
            )


@pytest.fixture
def platform(installed):
    return installed.platform


@pytest.fixture
def quota(installed, platform, record_property):
    """After each test, the month's spending must still be known."""
    platform.rolled_out(AGGREGATOR)
    yield Quota(RATE, BURST, installed.granting, [installed.search, installed.batch], record_property)
    installed.search.go_on()
    assert installed.search.is_spent({"usd": MONTH - len(installed.search.calls) + 1})


def test_an_upgrade_and_a_rollback_replace_every_pod_and_keep_the_tokens(platform, quota):
    token = platform.secret("ldp-aimd-tokens", "batch")
    changed = values(podAnnotations={"changed": "yes"})
    changed["agents"]["search"]["podAnnotations"] = {"changed": "yes"}
    for event, act in (
        ("helm upgrade", lambda: platform.install(changed)),
        ("helm rollback", lambda: platform.helm("rollback", "ldp-aimd", "--wait")),
    ):
        before = platform.pods("ldp-aimd-aggregator") + platform.pods("ldp-aimd-search")
        with quota.through(event):
            act()
            until(lambda before=before: not any(pod.running for pod in before), 120, pause=0.2)
        assert platform.secret("ldp-aimd-tokens", "batch") == token


def test_helm_test_passes_and_standbys_leave_the_api_server_alone(platform, quota, record_property):
    def requests():
        lines = platform.kubectl("get", "--raw=/metrics").stdout.splitlines()
        counts = [each for each in lines if each.startswith("apiserver_request_total")]
        return sum(float(each.split()[-1]) for each in counts if 'resource="leases"' in each)

    before, began = requests(), time.monotonic()
    assert platform.passes_helm_test().count(": ok") == 2
    time.sleep(max(began + 10 - time.monotonic(), 0))
    rate = (requests() - before) / (time.monotonic() - began)
    record_property("cost", f"{rate:.1f} requests a second for Leases")
    assert 1 < rate < 8  # two standbys that polled would make 20


def test_a_bad_file_or_a_missing_token_stops_an_upgrade_before_anything_changes(platform, quota):
    def state():
        found = platform.kubectl("get", "configmap/ldp-aimd-pools", AGGREGATOR, "-ojson").stdout
        return [each.get("data") or each["spec"] for each in json.loads(found)["items"]]

    before = state()
    missing = values(replicas=2) | {"identities": {"batch": {"existingSecret": {"name": "missing"}}}}
    misspelt = values(replicas=2) | {"agents": {"search": {"config": {"on_expirey": "hold"}}}}
    for bad, cause in (
        (values(POOL | {"laese": "5s"}, replicas=2), '"lease"'),
        (missing, "batch: no such file"),
        (misspelt, 'search.agent.toml: unknown key "on_expirey"'),
    ):
        assert platform.install(bad, check=False).returncode
        assert cause in platform.pods("ldp-aimd-check", running=False)[-1].containers[0].log
        assert state() == before


def test_a_change_of_the_pools_restarts_nothing(platform, quota):
    pods = platform.pods("ldp-aimd-aggregator")
    with quota.through("a new team"):
        platform.install(values(POOL | {"teams": POOL["teams"] | {"ads": {}}}))
        until(lambda: all("reloaded" in pod.containers[0].log for pod in pods))
    assert all(pod.running and pod.containers[0].starts == 1 for pod in pods)


def test_scaling_and_wiping_the_lease_leave_one_leader(platform, quota):
    for replicas in 1, 3:
        with quota.through(f"scale to {replicas}"):
            platform.kubectl("scale", AGGREGATOR, f"--replicas={replicas}")
            until(lambda replicas=replicas: len(platform.pods("ldp-aimd-aggregator")) == replicas)
            platform.rolled_out(AGGREGATOR)
    empty = json.dumps(
        {"apiVersion": "coordination.k8s.io/v1", "kind": "Lease", "metadata": {"name": "ldp-aimd"}}
    )
    for event, arguments in (
        ("delete the Lease", ["delete", "lease", "ldp-aimd"]),
        ("replace it", ["replace", "-f-"]),
    ):
        with quota.through(event):
            # `replace` reads the version first, and loses if the leader renews in between.
            platform.eventually(*arguments, stdin=empty)
            quota.teams[0].go_on(2 * RATE)


def test_calls_go_on_when_the_leader_is_killed_frozen_or_loses_its_node(cluster, platform, quota):
    with quota.through("the leader is killed"):
        platform.leader().containers[0].process.kill()
    until(lambda: all(pod.containers[0].ready for pod in platform.pods("ldp-aimd-aggregator")))
    frozen = platform.leader().containers[0].process
    with quota.through("the leader is frozen"):
        frozen.send_signal(signal.SIGSTOP)
    with quota.through("it thaws"):
        frozen.send_signal(signal.SIGCONT)
    node = platform.leader().node
    with quota.through("the leader loses its node"):
        cluster.kubelets.lose(node)
    cluster.kubelets.bring_back(node)


def test_a_drained_aggregator_moves_to_the_nodes_that_are_left(platform, quota):
    node = platform.leader().node
    with quota.through("the leader's node is drained"):
        platform.kubectl("drain", node, "--timeout=100s")
    until(lambda: len(platform.pods("ldp-aimd-aggregator")) == 3)
    assert len({pod.node for pod in platform.pods("ldp-aimd-aggregator")}) == 2
    platform.kubectl("uncordon", node)


def busiest_agent(platform, callers):
    pods = platform.pods("ldp-aimd-search")
    assert len({pod.node for pod in pods}) == 2
    return max(pods, key=lambda pod: metric(pod, "ldp_aimd_agent_calls_total", callers.token))


def test_no_call_fails_when_an_agents_node_is_drained(platform, quota):
    node = busiest_agent(platform, quota.teams[0]).node
    with quota.through("an agent's node is drained"):
        platform.kubectl("drain", node, "--timeout=100s")
        platform.rolled_out("deployment/ldp-aimd-search")
    platform.kubectl("uncordon", node)


def test_no_call_fails_once_the_service_has_dropped_the_agent_of_a_lost_node(cluster, platform, quota):
    agent, search = busiest_agent(platform, quota.teams[0]), quota.teams[0]
    cluster.kubelets.lose(agent.node)
    until(lambda: len(cluster.services.endpoints("platform", "ldp-aimd-search", "http")) == 1, pause=0.1)
    dropped = time.monotonic()
    with quota.through("an agent's node is lost, from when the Service drops it", may_fail=True):
        until(lambda: all(at > dropped for at in search.last_call.values()), what="every caller is served")
    assert not [failure for failure in search.failures if failure[0] > dropped]
    cluster.kubelets.bring_back(agent.node)
    platform.rolled_out("deployment/ldp-aimd-search")


def test_calls_go_on_after_the_api_server_is_frozen_for_4_s_whoever_leads_next(cluster, platform, quota):
    for replicas in 1, 3:
        platform.kubectl("scale", AGGREGATOR, f"--replicas={replicas}")
        until(lambda replicas=replicas: len(platform.pods("ldp-aimd-aggregator")) == replicas)
        platform.rolled_out(AGGREGATOR)
        with (
            quota.through(f"the API server is frozen for 4 s, with {replicas}"),
            cluster.plane.api_server_frozen(),
        ):
            time.sleep(4)


def test_a_team_with_hold_and_a_budget_keeps_its_rate_while_the_api_server_is_away(cluster, platform, quota):
    """Some calls may fail as the API server returns, when the node controller finds old heartbeats."""
    search, batch = quota.teams
    quota.teams.reverse()
    began = time.monotonic()
    batch.go_on(5 * RATE)
    earlier = min(batch.rate(began, time.monotonic()), RATE / 2)  # it is due half
    # The other team's agents go unready without an aggregator, so their Service may refuse its calls.
    event, failed = "the API server is frozen for 60 s, with hold", len(batch.failures)
    with quota.through(event, may_fail=True), cluster.plane.api_server_frozen():
        frozen = time.monotonic()
        time.sleep(60)
        kept = batch.rate(frozen, time.monotonic()) / earlier
        assert not batch.failures[failed:]
        assert all(pod.containers[0].ready for pod in platform.pods("ldp-aimd-aggregator"))
    quota.record("cost", f"  {kept:.0%} of the earlier {earlier:.1f} calls a second")
    assert kept >= 0.9
    search.go_on(5 * RATE)
    with quota.through("the API server restarts, with hold", may_fail=True):
        failed = len(batch.failures)
        cluster.plane.kill_api_server()
        try:
            batch.go_on(4 * RATE)  # for longer than the leader lasts
            assert not batch.failures[failed:]
        finally:
            cluster.plane.start_api_server()
        search.go_on()
    assert batch.is_spent({"eur": MONTH - len(batch.calls) + 1})


def test_there_is_a_leader_when_the_api_server_takes_2_s_and_the_lease_is_15(cluster, platform, quota):
    platform.install(values(electionLease="15s"), "--force-conflicts")
    platform.rolled_out(AGGREGATOR)
    cluster.services.api_delay = 2
    try:
        (old := platform.leader()).containers[0].process.terminate()
        until(lambda: old.containers[0].exit_code is not None or old.containers[0].starts > 1)
        leader = platform.leader()
        with quota.through("the API server takes 2 s, with a lease of 15 s"):
            time.sleep(16)
        assert platform.leader() is leader and "no longer leads" not in leader.containers[0].log
    finally:
        cluster.services.api_delay = 0


def test_a_sidecar_serves_its_program_and_speaks_only_tls_to_the_network(cluster, platform):
    program = (
        "from ldp_aimd import AgentClient; import signal; signal.signal(15, lambda *_: exit());"
        "AgentClient('127.0.0.1:7072', token_file='/etc/token/token').acquire({'requests': 1}, timeout=60);"
        "print('made a call'); signal.pause()"
    )
    container = {
        "name": "program",
        "image": "yours",
        "command": ["python3", "-c", program],
        "volumeMounts": [{"name": "service", "mountPath": "/etc/token"}],
        "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
    }
    with Namespace(cluster, "sidecar") as own:
        install_agents(own, batch=batchs_agent(own, platform, containers=[container], replicas=1))
        [pod] = own.pods("ldp-aimd-batch")
        until(lambda: "made a call" in pod.containers[1].log)
        assert metric(pod, "ldp_aimd_agent_calls_total", own.secret("ldp-aimd-batch", "token").decode()) == 1
        assert fetch(f"http://{pod.sandbox.address}:7073/healthz", 10)[0] is None


def test_a_second_release_needs_only_its_namespace_and_a_team_uses_both(cluster, installed, platform, quota):
    images = {
        "kind": "quota",
        "resources": {"requests": {"capacity": 20, "per": "1s"}},
        "teams": {"batch": {}},
    }
    with Namespace(cluster, "other") as other:
        rules = [{"apiGroups": ["*"], "resources": ["*"], "verbs": ["*"]}]
        roles = "/apis/rbac.authorization.k8s.io/v1/namespaces/other/roles"
        cluster.plane.create(roles, {"metadata": {"name": "owner"}, "rules": rules})
        other.kubectl("create", "rolebinding", "owner", "--role=owner", "--user=owner")
        with quota.through("another release comes and goes"):
            second = {"aggregator": {"replicas": 1}, "pools": {"images": images}}
            other.install(second, "--kube-as-user=owner", release="second")
            agent = batchs_agent(installed.own, other, "second-ldp-aimd", "images", replicas=1)
            install_agents(installed.own, batch=installed.agent, images=agent)
            with Callers(installed.own, "ldp-aimd-images", "ldp-aimd-images", {"requests": 1}) as callers:
                installed.batch.go_on()
                assert not callers.failures and metric(other.leader("second"), "ldp_aimd_paid_total")
            other.helm("uninstall", "second", "--kube-as-user=owner")
            platform.kubectl("delete", "pod", platform.leader().name)
            platform.rolled_out(AGGREGATOR)


def test_little_of_the_months_limit_was_forfeited(installed, record_property):
    search = installed.search
    search.__exit__()
    lost = next(
        n
        for n in range(1, 101)
        if search.ask({"usd": MONTH * (1 - n / 100) - len(search.calls)}) == "granted"
    )
    leaders = len({span[0] for span in installed.granting.spans})
    record_property("cost", f"under {lost}% of the month's limit was forfeited, by {leaders} leaders")
    assert lost <= leaders
