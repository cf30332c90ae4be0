"""`ldp-aimd check`: validate files without starting anything."""

import sys
from pathlib import Path

import click

from ldp_aimd_core.model.error_text import at
from ldp_aimd_core.model.errors import InputError, printable


@click.command("check")
@click.argument("files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="FILE...")
def command(files: tuple[Path, ...]) -> None:
    """Validate pools files, agent files, scenarios and tables.

    Each agent file is also compared with the pools files that are given.
    The tokens and certificates that a file names are checked too, unless their folder is not on this machine.
    The exit status is 2 if any file is bad.
    """
    from ldp_aimd_services.aggregator.settings import Settings
    from ldp_aimd_services.cli.check_files import check_file
    from ldp_aimd_services.cli.check_match import check_match
    from ldp_aimd_services.config import AgentFile

    checked, errors = {}, []
    for path in files:
        try:
            checked[path] = check_file(path)
        except InputError as error:
            errors.append(str(error))
    # A pools file that is bad may have the pools that the others lack.
    aggregators = {
        path: each for path, (_, _, each) in checked.items() if isinstance(each, Settings) and not errors
    }
    for path, (kind, warnings, contents) in checked.items():
        for warning in warnings:
            click.echo(printable(f"ldp-aimd: warning: {path}: {warning}"), err=True)
        try:
            if isinstance(contents, AgentFile):
                with at(str(path)):
                    check_match(contents, aggregators)
            click.echo(printable(f"{path}: a valid {kind}"))
        except InputError as error:
            errors.append(str(error))
    for message in errors:
        click.echo(f"ldp-aimd: {message}", err=True)
    if errors:
        sys.exit(2)
