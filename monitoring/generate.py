"""Write the chart's files that follow from rules.yaml and dashboard.py: `make monitoring`."""

import json
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from monitoring import dashboard

_HERE = Path(__file__).parent
_CHART = _HERE.parent / "k8s" / "chart" / "files"
_NOTE = "# Written by `make monitoring` from monitoring/rules.yaml. Edit that file.\n"


def files() -> dict[Path, str]:
    board = json.loads(JSONEncoder().encode(dashboard.build().build()))
    for number, panel in enumerate(board["panels"], 1):
        panel["id"] = number
    rules, panels = (_HERE / "rules.yaml").read_text(), json.dumps(board, indent=2) + "\n"
    return {
        _CHART / "rules.yaml": _NOTE + rules,
        _CHART / "dashboard.json": panels,
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
