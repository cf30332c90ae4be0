"""Loads what the service runs: an agent's file, or one for each team of a gateway."""

from collections.abc import Callable
from pathlib import Path

from ldp_aimd._wire.credentials import read_tokens
from ldp_aimd_core.model.error_text import at
from ldp_aimd_services.config import AgentFile
from ldp_aimd_services.serving.bearer import check_distinct
from ldp_aimd_services.serving.reloads import Files

ByTeam = dict[str, AgentFile]  # the agent service has one team, ""


class TeamSource(Files):
    """The file behind the service, with its callers' tokens and its vendors' keys."""

    def __init__(self, path: Path, read: Callable[[Path], ByTeam]) -> None:
        super().__init__(path)
        self._read = read

    def load(self) -> ByTeam:
        self.note_reading()
        files = self._read(self.path)
        tokens = {team: file.service_token_file for team, file in files.items() if file.service_token_file}
        keys = {each.api_key_file for file in files.values() for each in file.upstreams.values()}
        keys |= {file.token_file for file in files.values()}
        self.note_secrets([*tokens.values(), *keys])
        with at(str(self.path)):
            check_distinct(
                "teams", ((team, each) for team, path in tokens.items() for each in read_tokens(path))
            )
            for key in filter(None, keys):
                read_tokens(key)
        return files
