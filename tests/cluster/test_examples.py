"""The examples, and the values that a newcomer writes first."""

import json
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlencode

import openai
import pytest
import trustme
import yaml

from tests.cluster.cluster import Namespace, metric
from tests.cluster.network import GATEWAY
from tests.deploy.manifests import ROOT
from tests.support.llm import HELLO
from tests.support.llm_vendor import LlmVendor
from tests.support.programs import need
from tests.support.services import free_address, get, until

STREAM_SECONDS = 90


def example(name):
    return yaml.safe_load((ROOT / f"k8s/examples/{name}.yaml").read_text())


def test_the_gateway_cuts_no_stream_in_a_rollout_and_a_reinstall_keeps_tokens_and_spending(cluster):
    vendor = LlmVendor(seconds=STREAM_SECONDS)
    vendor.address = f"{GATEWAY}:7081"  # where the pods can reach it
    values = example("gateway") | {"aggregator": {"replicas": 1}, "commonLabels": {"owner": "platform"}}
    values["upstreams"]["openai"]["url"] = f"http://{vendor.address}"
    values["gateway"] |= {"ingress": {"enabled": True, "host": "llm.example"}}
    values["gateway"] |= {"autoscaling": {"enabled": True}}

    def streamed(_=None):
        """A client of its own has a connection of its own, which may go to either replica."""
        with openai.OpenAI(
            base_url=f"https://{namespace.host('ldp-aimd-gateway')}:7073/proxy/openai/v1",
            api_key=token,
            max_retries=0,
            http_client=openai.DefaultHttpxClient(verify=trust, trust_env=False),
        ) as client:
            chunks = list(client.chat.completions.create(model="gpt-4o", messages=HELLO, stream=True))
        return [choice.finish_reason for chunk in chunks for choice in chunk.choices][-1]

    def billed_exactly():
        billed = sum(call.dollars for call in vendor.calls)
        return metric(namespace.leader(), "ldp_aimd_team_spent") == pytest.approx(billed)

    with Namespace(cluster, "gateway") as namespace, vendor, ThreadPoolExecutor(6) as callers:
        namespace.kubectl("create", "secret", "generic", "openai", "--from-literal=key=dummy")
        namespace.install(values)
        assert "https://ldp-aimd-gateway:7073/readyz: ok" in namespace.passes_helm_test()
        token = namespace.secret("ldp-aimd-tokens", "search").decode()
        authority = namespace.secret_file("ldp-aimd-gateway-service-tls", "ca.crt")
        trust, old = ssl.create_default_context(cafile=authority), namespace.pods("ldp-aimd-gateway")
        endings = callers.map(streamed, range(6))
        until(lambda: vendor.running == 6)
        namespace.kubectl("rollout", "restart", "deployment/ldp-aimd-gateway")
        assert list(endings) == ["stop"] * 6
        assert any("waiting for the calls" in pod.containers[0].log for pod in old)
        assert {call.key for call in vendor.calls} == {"dummy"}

        vendor.seconds = 0
        assert streamed() == "stop"  # the store is now a block ahead of the spending
        namespace.helm("uninstall", "ldp-aimd")
        until(lambda: not namespace.pods("ldp-aimd-aggregator"), pause=0.2)
        namespace.install(values | {"check": False})
        until(billed_exactly, what="the spending is the vendor's bill", pause=0.5)
        assert streamed() == "stop"


def test_the_papers_agents_each_spend_one_budget_and_prometheus_confirms_the_bound(cluster, tmp_path):
    one_node = {"defaults": {"nodeSelector": {"kubernetes.io/hostname": "agents-a"}}}
    with Namespace(cluster, "paper") as namespace, ExitStack() as stack:
        namespace.install(example("paper") | one_node)
        assert namespace.passes_helm_test().count(": ok") == 7
        assert len(namespace.pods("a")) == 6
        assert "r1^2" not in namespace.kubectl("get", "all,configmaps", "-oyaml").stdout

        aggregators = [f"{pod.sandbox.address}:7071" for pod in namespace.pods("ldp-aimd-aggregator")]
        jobs = [{"job_name": "ldp-aimd-aggregator", "static_configs": [{"targets": aggregators}]}]
        for name in example("paper")["agents"]:
            jobs.append(
                {
                    "job_name": name,
                    "scheme": "https",
                    "tls_config": {"ca_file": str(namespace.secret_file(f"{name}-service-tls", "ca.crt"))},
                    "authorization": {"credentials_file": str(namespace.secret_file(name, "token"))},
                    "static_configs": [{"targets": [f"{namespace.host(name)}:7073"]}],
                }
            )
        config = {"global": {"scrape_interval": "3s"}, "scrape_configs": jobs}
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
        command = [need("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
        command += [f"--web.listen-address={(address := free_address())}"]
        stack.callback(stack.enter_context(subprocess.Popen(command, cwd=tmp_path)).kill)

        def values(query):
            status, body = get(f"http://{address}/api/v1/query?{urlencode({'query': query})}")
            found = json.loads(body)["data"]["result"] if status == 200 else []
            return [float(each["value"][1]) for each in found]

        until(lambda: len(values("ldp_aimd_agent_epsilon_spent > 0")) == 6, 120, pause=1)
        until(lambda: values("ldp_aimd_broadcast_bits_total / ldp_aimd_steps_total") == [2], pause=1)
        bytes_per_bound = "ldp_aimd_agent_answer_bytes_total / ldp_aimd_agent_allowed_answer_bytes_total"
        until(lambda: values(bytes_per_bound) == [1] * 6, pause=1)


def test_a_private_agent_and_one_with_its_own_certificate_are_ready_beside_a_tainted_node(cluster, tmp_path):
    private = {"name": "a1", "pool": "site", "cost": "r^2", "privacy": {"epsilon": 3, "factor": 1.25}}
    own_tls = {
        "replicas": 1,
        "config": {"service_tls": {"cert": "/etc/own/tls.pem", "key": "/etc/own/tls.pem"}},
        "volumes": [{"name": "own", "secret": {"secretName": "own"}}],
        "volumeMounts": [{"name": "own", "mountPath": "/etc/own"}],
    }
    values = {
        "defaults": {"nodeSelector": {"for": "aggregators"}},
        "pools": {
            "site": {"kind": "load", "resources": {"r": {"capacity": 5}}},
            "llm": {"kind": "quota", "resources": {"tokens": {"capacity": 9, "per": "1m"}}},
        },
        "teams": {"batch": {}},
        "identities": {"a1": {}},
        "agents": {"a1": {"config": private}, "batch": own_tls},
    }
    cluster.add_volumes(1)
    trustme.CA().issue_cert("own").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    with Namespace(cluster, "private") as namespace, ExitStack() as stack:
        namespace.kubectl("taint", "node", "aggregators-a", "reserved:NoSchedule")
        stack.callback(namespace.kubectl, "taint", "node", "aggregators-a", "reserved-")
        namespace.kubectl("create", "secret", "generic", "own", f"--from-file={tmp_path / 'tls.pem'}")
        namespace.install(values)
        assert namespace.passes_helm_test().count(": ok") == 3
        [agent] = namespace.pods("ldp-aimd-a1")
        until((agent.volume("ledger") / "agent.ledger").exists)
