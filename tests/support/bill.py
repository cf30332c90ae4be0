"""An aggregator with budgets and an operator, and the commands that the operator runs."""

import json
import os
from collections import Counter
from pathlib import Path

from tests.support.services import Service, cli

# The aggregator's wall clock is ahead by as many seconds as the file `ahead` says.
_CLOCK = """import pathlib, time
real, ahead = time.time, pathlib.Path(__file__).with_name("ahead")
time.time = lambda: real() + float(ahead.read_text())
"""


class Billing(Service):
    """It serves the quota pool `p`, whose table is `pool`, with the default store unless flags name one."""

    def __init__(self, folder, pool, *flags):
        self.folder = Path(folder)
        (self.folder / "operator").write_text("o" * 32)
        (self.folder / "sitecustomize.py").write_text(_CLOCK)
        self.move_clock(0)
        environment = os.environ | {"PYTHONPATH": str(folder)}
        super().__init__("serve", self.write(pool), "--fresh", *flags, env=environment)

    def write(self, pool, name="p", top=""):
        text = f'{top}\noperator_token_file = "operator"\n[pools.{name}]\nkind = "quota"\n{pool}\n'
        (self.folder / "next").write_text(text)
        return (self.folder / "next").replace(self.folder / "pools.toml")

    def move_clock(self, ahead):
        (self.folder / "next").write_text(str(ahead))
        (self.folder / "next").replace(self.folder / "ahead")

    def operate(self, *arguments):
        return cli(*arguments, "--aggregator", self.address, "--token-file", self.folder / "operator")

    def usage(self, *flags):
        done = self.operate("usage", "--json", *flags)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def usd_by(self, *keys, period=""):
        """Sum the bill's dollars by these keys."""
        sums = Counter()
        for row in self.usage("--period", period):
            if row["resource"] == "usd":
                key = tuple(({"kind": "metered"} | row)[each] for each in keys)
                sums[key if len(keys) > 1 else key[0]] += row["amount"]
        return dict(sums)
