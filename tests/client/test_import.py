import subprocess
import sys


def test_importing_the_client_brings_in_nothing_heavy():
    code = "import sys, ldp_aimd; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    heavy = {
        "aiohttp",
        "click",
        "ldp_aimd_services",
        "matplotlib",
        "opendp",
        "prometheus_client",
        "rich",
        "scipy",
    }
    assert "ldp_aimd" in loaded and not loaded & heavy
