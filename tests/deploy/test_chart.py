"""What the chart renders, without a cluster. tests/cluster installs it on one."""

import json
import subprocess
import tomllib

import pytest
import yaml

from ldp_aimd_services.cli.check_files import check_file
from tests.deploy.manifests import CHART, EXAMPLES, ROOT, Manifests, containers, pod, texts, to_generate
from tests.support.programs import need

pytestmark = pytest.mark.slow

TEAMS = yaml.safe_load("""
pools:
  llm:
    kind: quota
    max_members: 1000000
    resources:
      tokens: {capacity: 6000000000, per: 1m, burst: 100000}
      usd: {capacity: 0.5, resets: month}
    teams:
      search: {weight: 3, min: {tokens: "20%"}}
      Night_Batch: {}
""")


def private(cost="7319 * r^2", ledger=None, **agent):
    privacy = {"epsilon": 3, "factor": 1.25} | ({"ledger": ledger} if ledger else {})
    return {
        "pools": {"site": {"kind": "load", "resources": {"r": {"capacity": 5}}}},
        "identities": {"a": {}},
        "agents": {"a": {"config": {"name": "a", "cost": cost, "privacy": privacy}, **agent}},
    }


def template(values, release="ldp-aimd"):
    command = [need("helm"), "template", release, CHART, "--namespace=platform", "--values=-"]
    return subprocess.run(command, input=json.dumps(values), capture_output=True, text=True)


def objects(values, release="ldp-aimd"):
    result = template(values, release)
    assert result.returncode == 0, result.stderr
    found = [each for each in yaml.safe_load_all(result.stdout) if each]
    by_name = {(each["kind"], each["metadata"]["name"]): each for each in found}
    assert len(by_name) == len(found)
    return by_name


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_files_of_every_example_are_valid(example, tmp_path):
    files = [file for each in Manifests(example).of("ConfigMap", "Secret") for file in texts(each).items()]
    kinds = set()
    for name, text in (file for file in files if file[0].endswith(".toml")):
        (tmp_path / name).write_text(text)
        kinds.add(check_file(tmp_path / name)[0])
    assert kinds == ({"pools file"} if example == "gateway" else {"pools file", "agent file"})


def test_retired_budgets_reach_the_pools_file():
    found = objects(TEAMS | {"retired": ["llm.usd"]}).values()
    (text,) = [each["data"]["pools.toml"] for each in found if "pools.toml" in each.get("data", {})][:1]
    assert tomllib.loads(text)["retired"] == ["llm.usd"]


def test_the_output_holds_no_token_and_is_the_same_every_time():
    values = TEAMS | {"agents": {"search": {}}}
    found = objects(values)
    assert found == objects(values)
    assert {name for kind, name in found if kind == "Secret"} == {"ldp-aimd-check", "ldp-aimd-search-config"}


def test_a_private_agent_runs_once_with_a_ledger_and_only_secrets_depend_on_its_cost():
    one, other = (objects(private(cost)) for cost in ("7319 * r^2", "r^2"))
    assert one.keys() == other.keys()
    assert {kind for kind, name in one if one[kind, name] != other[kind, name]} == {"Secret"}
    agent = one["StatefulSet", "ldp-aimd-a"]["spec"]
    assert agent["replicas"] == 1 and agent["volumeClaimTemplates"]


def test_an_agent_with_a_file_of_its_users_takes_no_token_in_the_clear_either():
    found = objects(TEAMS | {"agents": {"search": {"existingConfigSecret": "mine"}}})
    [agent] = containers(found["Deployment", "ldp-aimd-search"])
    assert "--mesh" not in agent["args"] and "ldp-aimd-search-service-tls" in to_generate(found.values())


def test_a_release_whose_secrets_are_all_its_users_needs_no_right_to_any():
    found = objects({"existingTokensSecret": "tokens", "tls": {"existingSecret": "tls"}})
    assert not [name for _, name in found if "secrets" in name]


def test_every_workload_takes_the_usual_values_and_its_own_come_first(tmp_path):
    proxy, digest = {"name": "HTTPS_PROXY", "value": "http://proxy:3128"}, "sha256:" + "0" * 64
    zones = {"topologyKey": "topology.kubernetes.io/zone", "whenUnsatisfiable": "DoNotSchedule"}
    values = yaml.safe_load((ROOT / "k8s/examples/gateway.yaml").read_text()) | {
        "commonLabels": {"owner": "platform"},
        "commonAnnotations": {"contact": "platform"},
        "image": {"digest": digest},
        "imagePullSecrets": [{"name": "registry"}],
        "agents": {"search": {"autoscaling": {"enabled": True}, "service": {"type": "NodePort"}}},
        "aggregator": {"podDisruptionBudget": {"enabled": False}},
        "defaults": {
            "env": [proxy],
            "envFrom": [{"secretRef": {"name": "more"}}],
            "extraArgs": ["--log-level=warning"],
            "serviceAccountName": "mine",
            "podSecurityContext": {"runAsUser": 1234567, "runAsGroup": None},
            "securityContext": {"readOnlyRootFilesystem": False},
            "topologySpreadConstraints": [zones],
            "service": {"type": "LoadBalancer", "annotations": {"internal": "true"}},
        },
    }
    values["gateway"]["ingress"] = {"enabled": True, "host": "llm.example"}
    found = objects(values)
    (manifests := tmp_path / "all.yaml").write_text(yaml.safe_dump_all(found.values()))
    assert not subprocess.run([need("kubernetes-validate"), "--strict", manifests]).returncode
    for each in found.values():
        labels, annotations = each["metadata"]["labels"], each["metadata"]["annotations"]
        assert labels["owner"] == annotations["contact"] == "platform"
        assert labels["app.kubernetes.io/instance"] == "ldp-aimd"
    workloads = [each for each in found.values() if each["kind"] in ("Deployment", "StatefulSet")]
    assert len(workloads) == 3
    for workload in workloads:
        spec, [container] = pod(workload), containers(workload)
        assert proxy in container["env"] and container["envFrom"] and container["image"].endswith(digest)
        assert "--log-level=warning" in container["args"]
        assert container["securityContext"]["readOnlyRootFilesystem"] is False
        assert spec["securityContext"]["runAsUser"] == 1234567 and "runAsGroup" not in spec["securityContext"]
        assert spec["serviceAccountName"] == "mine" and spec["imagePullSecrets"] == [{"name": "registry"}]
        [spread] = spec["topologySpreadConstraints"]
        assert zones.items() <= spread.items() and spread["labelSelector"] == workload["spec"]["selector"]
    assert found["RoleBinding", "ldp-aimd-election"]["subjects"][0]["name"] == "mine"
    assert found["Service", "ldp-aimd-gateway"]["spec"]["type"] == "LoadBalancer"
    assert found["Service", "ldp-aimd-search"]["spec"]["type"] == "NodePort"
    assert ("PodDisruptionBudget", "ldp-aimd-aggregator") not in found
    assert ("HorizontalPodAutoscaler", "ldp-aimd-search") in found
    assert "replicas" not in found["Deployment", "ldp-aimd-search"]["spec"]


def test_an_alert_can_be_turned_off_or_relabelled():
    changes = {"LdpAimdWaiting": {"enabled": False}, "LdpAimdNoLeader": {"labels": {"severity": "info"}}}
    monitoring = {"enabled": True, "alerts": changes, "alertLabels": {"to": "us"}, "manualUrl": "https://a/"}
    groups = objects({"monitoring": monitoring})["PrometheusRule", "ldp-aimd"]["spec"]["groups"]
    alerts = {each["alert"]: each for each in groups[1]["rules"]}
    assert "LdpAimdWaiting" not in alerts
    assert alerts["LdpAimdNoLeader"]["labels"] == {"severity": "info", "to": "us"}
    assert alerts["LdpAimdTwoLeaders"]["labels"] == {"severity": "critical", "to": "us"}
    assert alerts["LdpAimdNoLeader"]["annotations"]["runbook_url"].startswith("https://a/docs/")


def test_the_chart_the_packages_and_the_image_have_one_version():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    versions = {chart["version"], chart["appVersion"]}
    for file in "pyproject.toml", "clients/python/pyproject.toml":
        versions.add(tomllib.loads((ROOT / file).read_text())["project"]["version"])
    versions.add(json.loads((ROOT / "clients/node/package.json").read_text())["version"])
    assert len(versions) == 1


def test_the_default_has_standbys_no_team_and_nothing_cluster_wide():
    assert subprocess.run([need("helm"), "lint", "--strict", CHART], capture_output=True).returncode == 0
    found = objects({})
    assert found["StatefulSet", "ldp-aimd-aggregator"]["spec"]["replicas"] == 3
    assert to_generate(found.values())["ldp-aimd-tokens"] == {"tokens": ["operator"]}
    assert {kind for kind, _ in found} == {
        *("StatefulSet", "Service", "PodDisruptionBudget", "NetworkPolicy", "ConfigMap", "Secret", "Job"),
        *("Lease", "ServiceAccount", "Role", "RoleBinding", "Pod"),
    }


@pytest.mark.parametrize(
    "values",
    [
        {},
        TEAMS | {"agents": {"search": {}, "Night_Batch": {"config": {"on_expiry": "hold"}}}},
        TEAMS | {"agents": {"search": {}}, "tls": {"enabled": True, "existingSecret": "mine"}},
        TEAMS | {"agents": {"search": {}}, "tls": {"enabled": True, "clientCertificates": True}},
        TEAMS
        | {"identities": {"ci": {"team": "search", "existingSecret": {"name": "ci"}}}, "agents": {"ci": {}}},
        private(),
        TEAMS | {"agents": {"search": {}}, "tls": {"certManager": True}},
        TEAMS | {"agents": {"search": {}}, "tls": {"enabled": False}},
        TEAMS | {"monitoring": {"enabled": True, "labels": {"release": "prometheus"}}},
        {
            "pools": {"site": {"kind": "supply", "resources": {"l1": {"capacity": 32}}}},
            "relays": {"enabled": True},
            "tls": {"enabled": True},
        },
    ],
)
def test_the_objects_and_the_files_in_them_are_valid(values, tmp_path):
    found = objects(values)
    (manifests := tmp_path / "all.yaml").write_text(yaml.safe_dump_all(found.values()))
    result = subprocess.run([need("kubernetes-validate"), "--strict", manifests], capture_output=True)
    assert result.returncode == 0, result.stdout
    files = [file for each in found.values() for file in texts(each).items()]
    for name, text in (file for file in files if file[0].endswith(".toml")):
        (tmp_path / name).write_text(text)
        assert check_file(tmp_path / name)[0] == f"{name.split('.')[-2]} file"
    for each in found.values():
        for volume in each.get("spec", {}).get("template", {}).get("spec", {}).get("volumes", ()):
            made = [each["spec"]["secretName"] for each in found.values() if each["kind"] == "Certificate"]
            if (name := volume.get("secret", {}).get("secretName")) and name not in (*made, "mine", "ci"):
                keys = {item["key"] for item in volume["secret"].get("items", ())}
                wanted = to_generate(found.values()).get(name)
                held = wanted.get("tokens", ["ca.crt"]) if wanted else texts(found["Secret", name])
                assert keys <= set(held)


def test_the_pools_file_says_exactly_what_the_values_say():
    pools = TEAMS["pools"] | {'a "b".c\n': {"resources": {"1": {"capacity": 1e-7}}}}
    pools['a "b".c\n'] |= {"kind": "load", "rule": "x = 1\n[<é>]\\", "list": [1, "two"], "flag": False}
    text = objects({"pools": pools})["ConfigMap", "ldp-aimd-pools"]["data"]["pools.toml"]
    assert json.dumps(tomllib.loads(text)["pools"], sort_keys=True) == json.dumps(pools, sort_keys=True)


def test_two_releases_in_one_namespace_share_no_name_and_no_pod():
    values = {"identities": {"a": {}}, "agents": {"a": {}}}
    values |= {"relays": {"enabled": True}, "monitoring": {"enabled": True}}
    one, other = (objects(values, f"{'x' * 50}-{end}") for end in "ab")
    assert not one.keys() & other.keys()
    assert all(len(name) <= 52 for kind, name in one if kind == "StatefulSet")
    labels = [
        each["spec"]["template"]["metadata"]["labels"]
        for each in one.values()
        if "template" in each.get("spec", {})
    ]
    for (kind, _), each in other.items():
        if kind in ("Service", "NetworkPolicy", "PodDisruptionBudget"):
            selector = each["spec"].get("selector") or each["spec"]["podSelector"]
            assert not any(selector.get("matchLabels", selector).items() <= pod.items() for pod in labels)


def test_a_teams_own_release_has_only_its_agent():
    agent = {"tokenSecret": {"name": "token"}, "config": {"aggregator": "a.b.svc:7070", "pool": "llm"}}
    agent["tlsSecret"] = "token"
    found = objects({"aggregator": {"enabled": False}, "agents": {"search": agent}})
    assert {name.split("-")[2] for _, name in found} == {"search", "check", "secrets", "test"}
    assert [each["name"] for each in containers(found["Deployment", "ldp-aimd-search"])] == ["agent"]


def agents_of(*teams, **values):
    return {"identities": {team: {} for team in teams}, "agents": dict.fromkeys(teams, values)}


def test_values_replace_a_services_affinity_but_not_the_label_that_prometheus_needs():
    values = agents_of("a", service={"sessionAffinity": "None"}, podLabels={"app.kubernetes.io/part-of": "x"})
    found = objects(values)
    assert found["Service", "ldp-aimd-a"]["spec"]["sessionAffinity"] == "None"
    assert objects(agents_of("a"))["Service", "ldp-aimd-a"]["spec"]["sessionAffinity"] == "ClientIP"
    labels = found["Deployment", "ldp-aimd-a"]["spec"]["template"]["metadata"]["labels"]
    assert labels["app.kubernetes.io/part-of"] == "ldp-aimd"


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"replicas": 3}, "replicas"),
        ({"aggregator": {"replicas": "three"}}, "/aggregator/replicas"),
        ({"aggregator": {"electionLease": "15"}}, "/aggregator/electionLease"),
        ({"pools": {"llm": {"kind": "quota"}}}, "resources"),
        ({"identities": {"a/b": {}}}, "a/b"),
        ({"identities": {"a": {"token_file": "/x"}}}, "token_file"),
        (TEAMS | {"poolsFile": "[pools]"}, "only one of"),
        (TEAMS | {"agents": {"serach": {}}}, "no team or identity of that name"),
        ({"pools": {"llm": TEAMS["pools"]["llm"] | {"teams": {"operator": {}}}}}, "give the team another"),
        ({"aggregator": {"enabled": False}, "agents": {"a": {}}}, "agents.a.tokenSecret.name"),
        ({"aggregator": {"enabled": False}, "agents": {"a": {"tokenSecret": {"name": "t"}}}}, "address"),
        (TEAMS | {"relays": {"enabled": True}}, "turn relays off"),
        (
            {"pools": {"llm": TEAMS["pools"]["llm"] | {"teams": {}}}, "relays": {"enabled": True}},
            "is a quota",
        ),
        ({"tls": {"enabled": False, "clientCertificates": True}}, "needs tls.enabled"),
        ({"gateway": {"replica": 3}}, "replica"),
        ({"defaults": {"env": {"A": "b"}}}, "/defaults/env"),
        (TEAMS | {"gateway": {"enabled": True}}, "`teams` beside"),
        ({"upstreams": {"openai": {"url": "https://a"}}}, "set gateway.enabled"),
        (private(autoscaling={"enabled": True}), "spend the privacy budget again"),
        (private(ledger="/tmp/a.ledger"), "no volume holds this path"),
        ({"monitoring": {"enabled": True, "alerts": {"NoLeader": {}}}}, "no such alert"),
        (agents_of("x" * 55), "more than 63 characters"),
        (private(name="x" * 53), "more than 52 characters"),
        (agents_of("Search.EU", "search_eu"), "is taken by agents.Search.EU"),
        (agents_of("aggregator"), "is taken by the chart"),
    ],
)
def test_a_bad_value_is_named(values, cause):
    result = template(values)
    assert result.returncode and cause in result.stderr
