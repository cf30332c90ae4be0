"""`ldp-aimd reproduce`: the paper's figures."""

import os
import tempfile
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path

import click

from ldp_aimd_core.model.errors import InputError, printable


@click.command("reproduce")
@click.option(
    "--out", required=True, metavar="DIR", help="The folder for the figures. It is made if need be."
)
@click.option(
    "--steps",
    # A shorter run would end before the events that some figures show.
    type=click.IntRange(400, 1_000_000),
    default=100_000,
    show_default=True,
    metavar="K",
    help="Of the longest runs.",
)
@click.option(
    "--seed", type=click.IntRange(0, 2**32), default=0, metavar="S", help="Of the noise; 0 if not given."
)
def command(out: str, steps: int, seed: int) -> None:
    """Draw the paper's results, each as a PNG with its CSV.

    It takes about half a minute, and replaces the files of an earlier run.
    """
    from rich.console import Console

    from ldp_aimd_services.reproduce.figures import FIGURES, save
    from ldp_aimd_services.reproduce.results import measure

    folder = _folder(out, (f"{name}.{suffix}" for name in FIGURES for suffix in ("png", "csv")))
    console = Console(stderr=True)
    stage = console.status if console.is_terminal else nullcontext
    tables = measure(steps, seed, stage)
    try:
        with stage("Drawing"):
            for name in FIGURES:
                tables[name].save(folder / f"{name}.csv")
                save(name, tables[name], folder / f"{name}.png")
    except OSError as error:
        raise _unwritable(out, error) from None
    click.echo(f"Wrote {len(FIGURES)} figures to {printable(out)}, each as .png and .csv:")
    click.echo("\n".join(f"  {name}" for name in FIGURES))


def _folder(out: str, names: Iterable[str]) -> Path:
    """Create the folder and check that it is writable, before the runs are made."""
    if not out:
        raise InputError("--out: is empty; name a folder")
    folder = Path(out)
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"--out: {printable(out)} is a file; name a folder")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        for path in map(folder.joinpath, names):
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise InputError(
                    f"--out: cannot replace {printable(str(path))}; move it, or name another folder"
                )
    except OSError as error:
        raise _unwritable(out, error) from None
    return folder


def _unwritable(out: str, error: OSError) -> InputError:
    cause = (error.strerror or str(error)).lower()
    return InputError(f"--out: cannot write to {printable(out)}: {cause}; name another folder")
