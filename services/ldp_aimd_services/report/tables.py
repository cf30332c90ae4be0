"""The tables that the commands print. Users' text in them stays text."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.table import Column, Table
from rich.text import Text

from ldp_aimd_core.model.errors import printable


def table(headings: Sequence[str], rows: Iterable[Iterable[str]], names: int = 1) -> Table:
    """Return a table whose first columns are `names`, and whose others are numbers."""
    columns = (
        Column(Text(printable(heading)), justify="left" if place < names else "right", overflow="fold")
        for place, heading in enumerate(headings)
    )
    made = Table(*columns, title_justify="left", box=box.SIMPLE_HEAD)
    for row in rows:
        made.add_row(*(Text(printable(cell)) for cell in row))
    return made
