"""The public data sets, from the folder that LDP_AIMD_DATA names."""

import csv
import os
from pathlib import Path


class NoData(Exception):
    pass


def path(name: str) -> Path:
    if not (folder := os.environ.get("LDP_AIMD_DATA")):
        raise NoData("set LDP_AIMD_DATA to the folder of data sets")
    return Path(folder) / name


def table(name: str) -> list[dict[str, str]]:
    with path(name).open(newline="") as file:
        return list(csv.DictReader(file))
