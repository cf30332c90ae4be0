"""The public data sets, from the folder that LDP_AIMD_DATA names."""

import csv
import os
from pathlib import Path


class NoData(Exception):
    pass


def table(name: str) -> list[dict[str, str]]:
    folder = os.environ.get("LDP_AIMD_DATA")
    if not folder:
        raise NoData("set LDP_AIMD_DATA to the folder of data sets")
    with (Path(folder) / name).open(newline="") as file:
        return list(csv.DictReader(file))
