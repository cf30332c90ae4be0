"""examples/member.mjs, which follows docs/protocol.md, in pools beside our own agent."""

import json
import shutil
import subprocess
import threading
from contextlib import contextmanager

import pytest
from pytest import approx

from ldp_aimd import Agent, set_capacity
from tests.support.node import ROOT
from tests.support.programs import need
from tests.support.services import Service, until

pytestmark = pytest.mark.slow

TWO = "resources.x = {{ capacity = 100, fallback = 100{0} }}\nresources.y = {{ capacity = 8{0} }}\n"
POOLS = {
    "supply": 'kind = "supply"\n' + TWO.format(""),
    "load": 'kind = "load"\n' + TWO.format(""),
    "every-setting": 'kind = "supply"\nhandover = "200ms"\nreserved.ours = { x = 5 }\n'
    + TWO.format(', per = "1m"'),
}


@contextmanager
def member(package, aggregator, weight):
    """Gives a list of all that the member has printed."""
    script = shutil.copy(ROOT / "examples/member.mjs", package["packed"].parent)
    proto = ROOT / "protos/ldp_aimd/v1/aggregator.proto"
    command, lines = [need("node"), script, proto, aggregator.address, "p", "theirs", str(weight)], []
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        reader = threading.Thread(target=lambda: lines.extend(map(json.loads, process.stdout)))
        reader.start()
        try:
            until(lambda: lines or process.poll() is not None)
            yield lines
        finally:
            process.terminate()
            reader.join()
    assert process.returncode == 0


def serve(folder, pool):
    (file := folder / "pools.toml").write_text(f'[pools.p]\nstep_interval = "5ms"\nlease = "4s"\n{pool}')
    return Service("serve", file, "--fresh")


@pytest.mark.parametrize("pool", POOLS)
def test_it_holds_the_same_price_as_ours_and_gets_its_share_through_cuts_and_a_restart(
    package, tmp_path, pool
):
    cost = {"cost": "(x^2 + y^2) / 2"} if pool == "load" else {"weight": 1}
    with serve(tmp_path, POOLS[pool]) as aggregator:
        with (
            Agent(aggregator.address, pool="p", name="ours", privacy="none", **cost) as ours,
            member(package, aggregator, 3) as lines,
        ):

            def settles_at(x):
                until(lambda: lines[-1]["grant"] == approx({"x": 0.75 * x, "y": 6}, rel=0.01))
                until(lambda: ours.grant == approx({"x": 0.25 * x, "y": 2}, rel=0.01))
                session = ours._session
                signal = list(session.between_steps(session.member.pool.price_state.state))
                until(lambda: signal in [line["signal"] for line in lines[-5000:]])

            settles_at(100)
            for capacity in 40, 0, 60:
                set_capacity(aggregator.address, pool="p", capacity={"x": capacity}, valid_for="1h")
                settles_at(capacity)
            set_capacity(aggregator.address, pool="p", capacity={"x": 100}, valid_for="1h")
            aggregator.kill()
            aggregator.start()
            until(lambda: (aggregator.metrics()("ldp_aimd_steps_total") or 0) > 10)
            settles_at(100)
        missing = 2 * ("handover" in POOLS[pool])  # a site goes on counting their devices
        until(lambda: aggregator.metrics()("ldp_aimd_agents") == 0)
        assert aggregator.metrics()("ldp_aimd_members") == missing
        assert aggregator.metrics()("ldp_aimd_expired_members_total") == 0


def test_under_the_papers_rule_its_average_nears_its_optimum(package, tmp_path):
    pool = (
        'kind = "load"\nrule = "paper"\nresources.x = { capacity = 4, alpha = 0.05, beta = 0.7, gamma = 0.3 }'
    )
    with (
        serve(tmp_path, pool) as aggregator,
        Agent(aggregator.address, pool="p", name="ours", cost="x^2 / 2", privacy="none") as ours,
        member(package, aggregator, 3) as lines,
    ):
        until(lambda: [*lines[-1]["average"], ours.average["x"]] == approx([3, 1], abs=0.25))
