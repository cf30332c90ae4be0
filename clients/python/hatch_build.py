"""Adds the core, which lives elsewhere in the repository and beside the client in an sdist."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class AddCore(BuildHookInterface[Any]):
    """Hatch's own `force-include` takes one path, and would miss the core in one of the two places."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        here = Path(self.root)
        in_sdist = (here / "ldp_aimd_core").is_dir()
        core = (here if in_sdist else here.parents[1] / "core") / "ldp_aimd_core"
        licence = (here if in_sdist else here.parents[1]) / "LICENSE"
        build_data["force_include"][str(core)] = core.name
        if self.target_name == "sdist":
            build_data["force_include"][str(licence)] = licence.name
        else:
            build_data["extra_metadata"][str(licence)] = licence.name
