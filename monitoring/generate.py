"""Write the files of k8s/monitoring that follow from rules.yaml and dashboard.py: `make monitoring`."""

import json
import textwrap
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from monitoring import dashboard

_HERE = Path(__file__).parent
_TARGET = _HERE.parent / "k8s" / "monitoring"
_RULE_HEAD = """\
# Written by `make monitoring` from monitoring/rules.yaml. Edit that file.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: ldp-aimd
spec:
"""


def files() -> dict[Path, str]:
    board = json.loads(JSONEncoder().encode(dashboard.build().build()))
    for number, panel in enumerate(board["panels"], 1):
        panel["id"] = number
    rules = textwrap.indent((_HERE / "rules.yaml").read_text(), "  ")
    return {
        _TARGET / "prometheus-rule.yaml": _RULE_HEAD + rules,
        _TARGET / "ldp-aimd.json": json.dumps(board, indent=2) + "\n",
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
