"""A gateway's file with its teams' tokens, and the gateway as a real process."""

from pathlib import Path

from tests.support.llm import Proxy, chat_request
from tests.support.services import Service, free_address, until

TEAMS = {"search": 3, "support": 2, "batch": 1}


def gateway_file(
    folder, vendor, pools, models='{ "*" = ["p"] }', *, teams=TEAMS, rule="usage", top="", more=""
):
    """Write the file. A team's token is `NAME-token`, and `pools` has the rest of each quota pool's table."""
    folder, text = Path(folder), f"{top}\n[teams]\n"
    for name, content in {"vendor.key": "vendor-key"}.items() | {(f"{t}.token", f"{t}-token") for t in teams}:
        if not (folder / name).exists():
            (folder / name).write_text(content)
    for team, weight in teams.items():
        text += f'{team} = {{ weight = {weight}, token_file = "{team}.token" }}\n'
    text += "".join(f'[pools.{name}]\nkind = "quota"\n{table}\n' for name, table in pools.items())
    text += f'[upstreams.v]\nurl = "http://{vendor.address}"\nvendor = "{rule}"\nmodels = {models}\n'
    (file := folder / "gateway.toml").write_text(f'{text}api_key_file = "vendor.key"\n{more}\n')
    return file


class Gateway(Proxy):
    """With an `aggregator` it is a replica. Otherwise `address` and `status` are its own aggregator's."""

    def __init__(self, file, aggregator=None, *flags):
        self.aggregator, self.status = aggregator, free_address()
        Service.__init__(self, "gateway", file, *flags)
        self.url = f"http://{self.http}/proxy/v"

    def call(self, team, headers=None, **fields):
        return self.ask(*chat_request(**fields), key_of(team) | (headers or {}))

    def _addresses(self):
        own = ["--listen", self.address, "--status", self.status, "--fresh"]
        return ["--http", self.http, *(["--aggregator", self.aggregator.address] if self.aggregator else own)]

    def _listening(self):
        return self.get("/readyz")[0] == 200

    def reloading(self, change):
        """Make a change to its files, and wait until it has followed."""
        before = self.log.count("reload")
        change()
        until(lambda: self.log.count("reload") > before)


def key_of(team):
    return {"Authorization": f"Bearer {team}-token"}
