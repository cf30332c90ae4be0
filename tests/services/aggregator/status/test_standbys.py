"""Behind a load balancer, most connections lead to a standby. The page and the command find the leader."""

import json
import subprocess
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from tests.support.programs import need
from tests.support.services import Service, cli, free_address, get, pool_file, until
from tests.support.stores import Etcd

pytestmark = pytest.mark.slow

NGINX = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
  access_log off;
  upstream all {{ server {standby} weight=4; server {leader}; }}
  server {{ listen {address}; location / {{ proxy_pass http://all; proxy_buffering off; }} }}
}}
"""


def test_the_page_and_the_command_show_the_leader_though_four_answers_in_five_are_a_standbys(page, tmp_path):
    file, address = pool_file(tmp_path), free_address()
    with Etcd(tmp_path) as store, ExitStack() as stack:
        election = "--election", store.via(store.address)[0] + "?lease=60s"
        leader = stack.enter_context(Service("serve", file, "--fresh", *election))
        until(lambda: leader.metrics()("ldp_aimd_leader"))
        standby = stack.enter_context(Service("serve", file, *election))
        config = NGINX.format(standby=standby.http, leader=leader.http, address=address)
        (tmp_path / "nginx.conf").write_text(config)
        command = [need("nginx"), "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]
        stack.callback(stack.enter_context(subprocess.Popen(command)).kill)
        # After the leader's turn, the next four are the standby's.
        until(lambda: '"standby": false' in get(f"http://{address}/status.json")[1])
        assert list(json.loads(cli("status", "--http", address, "--json").stdout)["pools"]) == ["p"]
        assert "is a standby" in cli("status", "--http", standby.http).stdout

        page.goto(f"http://{address}/")
        for _ in range(5):
            with page.expect_response(lambda answer: answer.url.endswith("/status.json")):
                pass
            expect(page.locator("h2")).to_have_text(["p"])
            assert page.locator("#standby").is_hidden()
