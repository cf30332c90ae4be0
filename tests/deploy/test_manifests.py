"""What must agree between the objects of an example, which no schema can tell."""

import importlib
import subprocess
import tomllib

import pytest

from ldp_aimd_core.model.durations import seconds
from ldp_aimd_core.model.params import LEASE_MARGIN
from tests.deploy.manifests import (
    EXAMPLES,
    ROOT,
    Manifests,
    containers,
    flags,
    pod,
    pod_labels,
    ports,
    rendered,
    to_generate,
)
from tests.support.programs import need

pytestmark = pytest.mark.slow

CUSTOM = {
    "monitoring.coreos.com/v1": "cloudcoil.models.prometheus_operator.v1",
    "cert-manager.io/v1": "cloudcoil.models.cert_manager.v1",
}
# Scheduling, starting Python, and the Service's endpoints catching up.
SECONDS_TO_START = 10


@pytest.fixture(params=EXAMPLES)
def manifests(request):
    return Manifests(request.param)


def config(manifests, workload):
    """The file that a workload's service reads."""
    *_, folder, name = containers(workload)[0]["args"][1].split("/")
    [volume] = [each for each in pod(workload)["volumes"] if each["name"] == folder]
    return tomllib.loads(manifests.files(volume)[name])


def open_ports(container):
    """The ports on which a service listens beyond loopback, by the names that Services give them."""
    names = {"--listen": "grpc", "--http": "http", "--https": "http"}
    return {
        names[flag]: int(address.rpartition(":")[2])
        for flag, address in flags(container).items()
        if flag in names and not address.startswith("127.")
    }


def lease(manifests):
    pools = config(manifests, manifests.named("StatefulSet", "ldp-aimd-aggregator"))["pools"]
    return min(seconds(pool["lease"]) for pool in pools.values() if "lease" in pool)


def allows(manifests, direction, workload, port, peer, namespace="ldp-aimd"):
    """Whether the network policies let a workload's pods hear from, or talk to, a pod with these labels."""

    def matches(selector, labels):
        return selector.get("matchLabels", {}).items() <= labels.items()

    def covers(each):
        if "namespaceSelector" in each:
            there = matches(each["namespaceSelector"], {"kubernetes.io/metadata.name": namespace})
        else:
            there = namespace == "ldp-aimd"
        return there and matches(each.get("podSelector", {}), peer)

    specs = [
        policy["spec"]
        for policy in manifests.of("NetworkPolicy")
        if direction in policy["spec"]["policyTypes"]
        and matches(policy["spec"]["podSelector"], pod_labels(workload))
    ]
    return not specs or any(
        port in [each["port"] for each in rule["ports"]]
        and (not (peers := rule.get("from") or rule.get("to")) or any(map(covers, peers)))
        for spec in specs
        for rule in spec.get(direction.lower(), [])
    )


@pytest.mark.parametrize("example", EXAMPLES)
def test_every_example_renders_and_validates_strictly(example, tmp_path):
    (file := tmp_path / "all.yaml").write_text(rendered(example))
    result = subprocess.run([need("kubernetes-validate"), "--strict", file], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    objects = Manifests(example).with_hooks
    custom = [each for each in objects if each["apiVersion"] in CUSTOM]
    # It only warns of kinds that it does not know.
    assert result.stdout.count("INFO") == len(objects) - len(custom), result.stdout
    for each in custom:
        model = getattr(importlib.import_module(CUSTOM[each["apiVersion"]]), each["kind"])
        # A key that the schema lacks is dropped on the way in.
        assert model.model_validate(each).model_dump(mode="json", by_alias=True, exclude_unset=True) == each


def test_every_selector_finds_its_pods(manifests):
    for workload in manifests.workloads:
        assert manifests.selected(workload["spec"]["selector"]["matchLabels"]) == [workload]
    for workload in manifests.of("StatefulSet"):
        service = manifests.named("Service", workload["spec"]["serviceName"])
        assert manifests.selected(service["spec"]["selector"]) == [workload]
    for policy in manifests.of("NetworkPolicy"):
        assert manifests.selected(policy["spec"]["podSelector"]["matchLabels"])


def test_services_and_probes_lead_to_ports_that_are_listened_on(manifests):
    for workload in manifests.services:
        service = containers(workload)[0]
        assert set(ports(service).values()) == set(open_ports(service).values())
        for probe in service.keys() & {"startupProbe", "livenessProbe", "readinessProbe"}:
            assert ports(service)[service[probe]["httpGet"]["port"]] == open_ports(service)["http"]
        assert service["livenessProbe"]["httpGet"]["path"] == "/healthz"
    for service in manifests.of("Service"):
        for port in service["spec"]["ports"]:
            workload, number = manifests.behind(f"{service['metadata']['name']}:{port['port']}")
            assert open_ports(containers(workload)[0])[port["name"]] == number


def test_mounts_and_volumes_match_and_every_source_exists(manifests):
    secrets = {each["metadata"]["name"] for each in manifests.of("Secret")}
    secrets |= to_generate(manifests.with_hooks).keys()
    secrets |= {each["spec"]["secretName"] for each in manifests.of("Certificate")}
    for workload in manifests.workloads:
        claims = [each["metadata"]["name"] for each in workload["spec"].get("volumeClaimTemplates", [])]
        mounts = [mount for each in containers(workload) for mount in each["volumeMounts"]]
        assert {each["name"] for each in mounts} == {*claims, *(v["name"] for v in pod(workload)["volumes"])}
        assert not any("subPath" in mount for mount in mounts)  # which would never be updated
        assert all(mount.get("readOnly", False) != (mount["name"] in claims) for mount in mounts)
        for volume in pod(workload)["volumes"]:
            if "secret" in volume:
                assert volume["secret"]["secretName"] in secrets
                assert volume["secret"]["defaultMode"] == 0o440
            elif "configMap" in volume:
                assert manifests.named("ConfigMap", volume["configMap"]["name"])


def test_pods_are_restricted_and_bounded(manifests):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    for workload in manifests.workloads:
        spec, context = pod(workload), pod(workload)["securityContext"]
        assert spec["enableServiceLinks"] is False
        assert spec["automountServiceAccountToken"] is ("--election" in flags(containers(workload)[0]))
        assert context["runAsNonRoot"] and context["seccompProfile"] == {"type": "RuntimeDefault"}
        assert f"\nUSER {context['runAsUser']}:{context['fsGroup']}\n" in (ROOT / "Dockerfile").read_text()
        for container in containers(workload):
            assert container["image"] == f"ldp-aimd:{version}"
            assert container["securityContext"] == {
                "allowPrivilegeEscalation": False,
                "readOnlyRootFilesystem": True,
                "capabilities": {"drop": ["ALL"]},
            }
            assert container["resources"]["requests"].keys() == {"cpu", "memory"}
            assert "memory" in container["resources"]["limits"]


def test_every_service_authenticates_and_encrypts_and_none_skips_its_wait(manifests):
    for workload in manifests.services:
        assert not flags(containers(workload)[0]).keys() & {"--insecure", "--mesh", "--fresh"}
        assert config(manifests, workload).keys() & {"identities", "service_token_file"}


def test_one_aggregator_serves_and_a_hung_one_is_back_within_the_lease(manifests):
    aggregator = manifests.named("StatefulSet", "ldp-aimd-aggregator")
    assert "--election" in flags(containers(aggregator)[0])
    probe = containers(aggregator)[0]["livenessProbe"]
    noticing = probe["periodSeconds"] * probe["failureThreshold"] + probe["timeoutSeconds"]
    assert noticing + pod(aggregator)["terminationGracePeriodSeconds"] + SECONDS_TO_START <= lease(manifests)
    assert manifests.named("ConfigMap", "ldp-aimd-pools")  # with no hash, so an edit restarts nothing


@pytest.mark.parametrize("example", ["sidecars", "mtls", "relays"])
def test_each_agent_has_its_own_name_and_a_ledger_that_lasts(example):
    manifests = Manifests(example)
    search = manifests.named("StatefulSet", "search")
    agent, program = containers(search)
    assert flags(agent)["--name"] == "$(POD_NAME)" and agent["restartPolicy"] == "Always"
    [claim] = search["spec"]["volumeClaimTemplates"]
    [mount] = [each for each in agent["volumeMounts"] if each["name"] == claim["metadata"]["name"]]
    assert config(manifests, search)["privacy"]["ledger"].startswith(mount["mountPath"] + "/")
    assert set(search["spec"]["persistentVolumeClaimRetentionPolicy"].values()) == {"Retain"}
    assert {each["name"] for each in program["volumeMounts"]} == {"service"}


def test_the_network_lets_members_through_and_strangers_only_to_the_gateway(manifests):
    for workload in manifests.services:
        service = containers(workload)[0]
        dialled = flags(service).get("--upstream") or flags(service).get("--aggregator")
        if dialled := dialled or config(manifests, workload).get("aggregator"):
            target, port = manifests.behind(dialled)
            assert allows(manifests, "Egress", workload, 53, {}, "kube-system")
            assert allows(manifests, "Egress", workload, port, pod_labels(target))
            assert allows(manifests, "Ingress", target, port, pod_labels(workload))
        is_open = any(allows(manifests, "Ingress", workload, port, {}) for port in ports(service).values())
        assert is_open == (service["name"] == "gateway")
        http = int(flags(service)["--http"].split(":")[1])
        assert allows(manifests, "Ingress", workload, http, {"app.kubernetes.io/name": "ldp-aimd-test"})


def test_prometheus_finds_every_pod_under_the_job_that_the_queries_expect(manifests):
    def selects(selector, labels):
        left_out = any(
            labels[each["key"]] not in each["values"] for each in selector.get("matchExpressions", ())
        )
        return selector["matchLabels"].items() <= labels.items() and not left_out

    monitors = [each["spec"] for each in manifests.of("ServiceMonitor")]
    scraped = []
    for service in manifests.of("Service"):
        labels = service["metadata"]["labels"]
        [monitor] = [each for each in monitors if selects(each["selector"], labels)]
        [endpoint] = monitor["endpoints"]
        [port] = [each["port"] for each in service["spec"]["ports"] if each["name"] == endpoint["port"]]
        workload, port = manifests.behind(f"{service['metadata']['name']}:{port}")
        assert labels[monitor["jobLabel"]] == f"ldp-aimd-{containers(workload)[0]['name']}"
        assert allows(manifests, "Ingress", workload, port, {}, "monitoring")
        tokens = [
            each["secret"]["secretName"] for each in pod(workload)["volumes"] if each["name"] == "service"
        ]
        assert [each["name"] for each in endpoint.get("authorization", {}).values()] == tokens
        probe = containers(workload)[0]["livenessProbe"]["httpGet"]
        assert endpoint.get("scheme", "http") == probe["scheme"].lower()
        assert not tokens or endpoint["scheme"] == "https"
        scraped.append(workload["metadata"]["name"])
    assert sorted(scraped) == sorted(each["metadata"]["name"] for each in manifests.services)


def test_relays_scale_and_go_one_at_a_time_a_lease_apart():
    manifests = Manifests("relays")
    [relay] = manifests.of("Deployment")
    [scaler] = manifests.of("HorizontalPodAutoscaler")
    budget = manifests.named("PodDisruptionBudget", "ldp-aimd-relay")
    target = scaler["spec"]["scaleTargetRef"]
    assert manifests.named(target["kind"], target["name"]) == relay
    assert "replicas" not in relay["spec"] and scaler["spec"]["minReplicas"] >= 2
    assert manifests.selected(budget["spec"]["selector"]["matchLabels"]) == [relay]
    assert budget["spec"]["maxUnavailable"] == 1
    assert relay["spec"]["strategy"]["rollingUpdate"] == {"maxSurge": 1, "maxUnavailable": 0}
    [policy] = scaler["spec"]["behavior"]["scaleDown"]["policies"]
    assert (policy["type"], policy["value"]) == ("Pods", 1)
    assert min(policy["periodSeconds"], relay["spec"]["minReadySeconds"]) > lease(manifests) * LEASE_MARGIN


def test_members_keep_trying_and_sidecars_are_scraped_by_number(manifests):
    for workload in manifests.services:
        assert ("--keep-trying" in flags(service := containers(workload)[0])) == (
            service["name"] != "aggregator"
        )
    for service in manifests.of("Service"):
        if "initContainers" in pod(manifests.selected(service["spec"]["selector"])[0]):
            assert all(isinstance(port["targetPort"], int) for port in service["spec"]["ports"])


def test_a_teams_program_reaches_its_agents_and_another_teams_does_not():
    manifests = Manifests("teams")
    agent, port = manifests.behind("ldp-aimd-search:7073")
    assert agent["spec"]["replicas"] > 1
    assert allows(manifests, "Ingress", agent, port, {"ldp-aimd/team": "search"})
    assert not allows(manifests, "Ingress", agent, port, {"ldp-aimd/team": "batch"})


def test_standbys_are_spread_go_one_at_a_time_and_may_touch_only_their_lease_and_store():
    manifests = Manifests("teams")
    aggregator = manifests.named("StatefulSet", "ldp-aimd-aggregator")
    name = flags(containers(aggregator)[0])["--election"].removeprefix("kubernetes://")
    [role], [binding] = manifests.of("Role"), manifests.of("RoleBinding")
    budget = manifests.named("PodDisruptionBudget", "ldp-aimd-aggregator")
    assert manifests.named("Lease", name)
    assert [rule["resourceNames"] for rule in role["rules"]] == [
        [name],
        [f"{name}-store", f"{name}-store-bills"],
    ]
    assert binding["roleRef"]["name"] == role["metadata"]["name"]
    account = manifests.named("ServiceAccount", pod(aggregator)["serviceAccountName"])
    assert [each["name"] for each in binding["subjects"]] == [account["metadata"]["name"]]
    spread, _ = pod(aggregator)["topologySpreadConstraints"]
    for selector in spread["labelSelector"], budget["spec"]["selector"]:
        assert manifests.selected(selector["matchLabels"]) == [aggregator]
    assert budget["spec"]["maxUnavailable"] == 1 < aggregator["spec"]["replicas"]
    assert allows(manifests, "Egress", aggregator, 6443, {}, "default")
