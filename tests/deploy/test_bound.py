"""A real Prometheus, with the shipped rules, watches an honest aggregator and three that break the bound."""

import json
import subprocess
from contextlib import ExitStack
from urllib.parse import urlencode

import pytest
import yaml
from prometheus_client import CollectorRegistry, start_http_server

from ldp_aimd import Agent
from tests.deploy.manifests import ROOT
from tests.support.programs import need
from tests.support.services import Service, cli, free_address, get, until
from tests.support.wasteful import INVENTS, PADS, RESTATES, changed_command

CHANGES = {"honest": "pass", "pads": PADS, "restates": RESTATES, "invents": INVENTS}
POOL = """
[pools.{}]
kind = "load"
rule = "paper"
step_interval = "20ms"
resources.x = {{ capacity = 5, alpha = 0.1, beta = 0.7, gamma = 0.01 }}
"""


def start_prometheus(stack, folder, aggregators, agents):
    """Its rules are the shipped ones, with minutes cut to seconds. Returns a way to ask it."""
    rules = (ROOT / "monitoring/rules.yaml").read_text()
    (folder / "rules.yaml").write_text(rules.replace("[5m]", "[15s]").replace("for: 6m", "for: 18s"))
    jobs = {"ldp-aimd-aggregator": aggregators, "ldp-aimd-agent": agents}
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": ["rules.yaml"],
        "scrape_configs": [
            {"job_name": job, "static_configs": [{"targets": each}]} for job, each in jobs.items()
        ],
    }
    (folder / "prometheus.yaml").write_text(yaml.safe_dump(config))
    address = free_address()
    command = [need("prometheus"), "--config.file=prometheus.yaml", f"--web.listen-address={address}"]
    stack.callback(stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)).kill)
    until(lambda: get(f"http://{address}/-/ready")[0] == 200)

    def pools(query):
        _, body = get(f"http://{address}/api/v1/query?{urlencode({'query': query})}")
        return {each["metric"].get("pool") for each in json.loads(body)["data"]["result"]}

    return pools


@pytest.mark.slow
def test_the_alert_fires_for_each_waste_while_another_aggregator_cannot_be_scraped(tmp_path):
    need("prometheus")
    registry, services = CollectorRegistry(), {}
    with ExitStack() as stack:
        for name, change in CHANGES.items():
            (file := tmp_path / f"{name}.toml").write_text(POOL.format(name))
            service = stack.enter_context(Service("serve", file, "--fresh", program=changed_command(change)))
            settings = {"pool": name, "name": "a", "cost": "x^2", "privacy": "none", "registry": registry}
            stack.enter_context(Agent(service.address, **settings))
            services[name] = service
        server, _ = start_http_server(0, "127.0.0.1", registry)
        stack.callback(server.server_close)
        stack.callback(server.shutdown)
        aggregators = [*(each.http for each in services.values()), free_address()]
        pools = start_prometheus(stack, tmp_path, aggregators, [f"127.0.0.1:{server.server_port}"])

        firing = 'ALERTS{alertname="LdpAimdBoundBroken", alertstate="firing"}'
        until(lambda: pools(firing) == {"pads", "restates", "invents"})
        assert pools("up == 0") == {None}
        assert pools("pool:ldp_aimd_sent_bytes_per_bound:ratio_rate5m == 1") == {"honest"}
        assert pools("pool:ldp_aimd_received_bytes_per_bound:ratio_rate5m > 1") == {"pads", "restates"}
        until(lambda: pools("pool:ldp_aimd_received_bits_per_bound:ratio_rate5m > 1.05") == {"invents"})
        for name, verdict in ("honest", "within the"), ("restates", "MORE THAN the"):
            assert f"in answers, {verdict}" in cli("status", "--http", services[name].http).stdout
