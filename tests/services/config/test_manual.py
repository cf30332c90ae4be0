import re
from pathlib import Path

from ldp_aimd_core.model import limits

PAGE = (Path(__file__).parents[3] / "docs/files.md").read_text(encoding="utf-8")


def test_the_manual_states_every_limit():
    stated = {
        float(n.replace(",", "")) for n in re.findall(r"\d[\d,]*(?:e-?\d+)?", PAGE.split("## Limits")[1])
    }
    units = {"FILE_BYTES": 2**20, "LOG_BYTES": 2**20, "DURATION": 86_400, "PERIOD": 86_400}
    assert stated >= {value / units.get(name, 1) for name, value in vars(limits).items() if name.isupper()}
