"""What a supply refuses by default, and how a site treats a controller that is gone, on real processes."""

import signal
import subprocess
import sys

import pytest
from pytest import approx

from ldp_aimd import Agent, Fleet, InputError, RefusedError, set_capacity
from tests.support.services import Service, cli, pool_file, until

PUBLIC = {"weight": 1, "privacy": "none"}
TOKEN = "the-operators-token-0123456789abcdef"
CONTROLLER = """
import sys, time, ldp_aimd
with ldp_aimd.Agent(sys.argv[1], pool="p", name="cars", weight=1, privacy="none"):
    time.sleep(120)
"""


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """A supply that states nothing but its capacity."""
    with Service("serve", pool_file(tmp_path_factory.mktemp("bare")), "--fresh") as service:
        yield service


def site_file(folder, handover='handover = "200ms"'):
    (folder / "operator.token").write_text(TOKEN)
    file = pool_file(folder, lease="3s", step_interval="20ms", extra=handover)
    file.write_text('operator_token_file = "operator.token"\n' + file.read_text())
    return file


def test_a_capacity_without_a_fallback_cannot_be_set(bare):
    with pytest.raises(RefusedError, match=r"resources\.x\.fallback"):
        set_capacity(bare.address, pool="p", capacity={"x": 20}, valid_for=1)
    assert bare.metrics()("ldp_aimd_capacity") == 100


@pytest.mark.parametrize(
    "device", [{"uses": {"x": 1}}, {"increment": {"x": 1}}, {"below_min": "off", "min": {"x": 6}}], ids=min
)
def test_a_device_is_refused_until_the_pool_states_a_handover(bare, device):
    with pytest.raises(InputError, match=f"{min(device)}: .* add handover"):
        Agent(bare.address, pool="p", name=f"one {min(device)}", **PUBLIC, **device).start()
    with Fleet(bare.address, pool="p", name=f"many {min(device)}") as fleet:
        with pytest.raises(InputError, match="add handover"):
            fleet.add("car", **PUBLIC, **device)
        fleet.add("plain", **PUBLIC)
        fleet.wait_for_grant(30)


def test_a_limiter_is_refused_until_a_period_is_stated(bare):
    early = Agent(bare.address, pool="p", name="early", **PUBLIC)
    limiter = early.limiter("x")
    with early, Agent(bare.address, pool="p", name="late", **PUBLIC) as late:
        for use in limiter.acquire, limiter.try_acquire, lambda: late.limiter("x"):
            with pytest.raises(InputError, match='per = "1m"'):
                use()
        late.limiter("x", per="1s").acquire(timeout=30)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM], ids=lambda each: each.name)
def test_a_controllers_devices_stay_counted_through_a_restart_until_it_is_evicted(tmp_path, ending):
    def evict(name):
        return cli(
            "evict", "p", name, "--aggregator", site.address, "--token-file", tmp_path / "operator.token"
        )

    with (
        Service("serve", site_file(tmp_path), "--fresh") as site,
        Agent(site.address, pool="p", name="heater", **PUBLIC) as heater,
        subprocess.Popen([sys.executable, "-c", CONTROLLER, site.address]) as controller,
    ):
        try:
            until(lambda: site.metrics()("ldp_aimd_agents") == 2)
            settled = site.metrics()("ldp_aimd_steps_total") + 100
            until(lambda: site.metrics()("ldp_aimd_steps_total") > settled)
            seen = []
            heater._session.watch(lambda: seen.append(heater.grant["x"]))
            controller.send_signal(ending)
            until(lambda: site.metrics()("ldp_aimd_missing_members") == 1)
        finally:
            controller.kill()
        assert "'cars' is gone" in site.log
        site.kill()
        site.start()
        until(lambda: "missing member has returned" in site.get("/status.json")[1])
        assert "still has a lease" in evict("heater").stderr and '"cars"' in evict("car").stderr
        assert 40 < max(seen) < 52
        assert "evicted cars" in evict("cars").stdout
        until(lambda: heater.grant["x"] == approx(100, rel=0.02))


@pytest.mark.slow
def test_a_file_that_would_forget_a_sites_devices_is_refused(tmp_path):
    with Service("serve", site_file(tmp_path), "--fresh") as site:
        with Agent(site.address, pool="p", name="cars", **PUBLIC) as cars:
            cars.wait_for_grant(30)
        site_file(tmp_path, handover="")
        until(lambda: 'retired = ["p"]' in site.log)
        assert site.metrics()("ldp_aimd_missing_members") == 1
        site_file(tmp_path, handover="handover = 0")
        until(lambda: site.metrics()("ldp_aimd_members") == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("above", "own", "cause"), [('handover = "1s"', 100, "takes no relay"), ("", 10, "write 100 there")]
)
def test_a_relay_is_refused_at_a_site_and_where_it_would_seem_to_limit(tmp_path, above, own, cause):
    (tmp_path / "relay").mkdir()
    with Service("serve", pool_file(tmp_path, extra=above)) as root:
        flags = "--upstream", root.address, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"
        assert cause in cli("serve", pool_file(tmp_path / "relay", own), *flags).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("edited", "capacity"), [("root", 200), ("relay", 20)])
def test_a_running_relay_warns_when_its_file_comes_to_seem_a_limit(tmp_path, edited, capacity):
    (tmp_path / "relay").mkdir()
    with (
        Service("serve", pool_file(tmp_path), "--fresh") as root,
        Service("serve", pool_file(tmp_path / "relay"), "--upstream", root.address) as relay,
        Agent(relay.address, pool="p", name="a", **PUBLIC) as agent,
    ):
        agent.wait_for_grant(20)
        pool_file(tmp_path if edited == "root" else tmp_path / "relay", capacity)
        until(lambda: f"write {max(capacity, 100)} there" in relay.log)
