import subprocess
import sys
import traceback

import pytest

import ldp_aimd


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


def test_public_classes_go_by_their_public_names():
    assert {getattr(ldp_aimd, name).__module__ for name in ldp_aimd.__all__} == {"ldp_aimd"}
    with pytest.raises(ldp_aimd.InputError) as caught:
        ldp_aimd.Budget(epsilon=-1)
    assert traceback.format_exception_only(caught.value)[0].startswith("ldp_aimd.InputError: ")


@pytest.mark.parametrize(
    ("module", "extra", "settings"),
    [
        ("opendp", "privacy", {"privacy": ldp_aimd.Budget(epsilon=1, delta=1e-5, sensitivity=1, ledger="l")}),
        ("prometheus_client", "metrics", {"privacy": "none", "registry": object()}),
    ],
)
def test_a_missing_extra_is_named_at_once(monkeypatch, module, extra, settings):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ldp_aimd.Error, match=rf"needs {module}.*\[{extra}\]"):
        ldp_aimd.Agent("127.0.0.1:1", pool="p", name="a", cost="x^2", **settings)
