"""The `ldp-aimd` command. Each subcommand is a module that delays its heavy imports until it runs."""

import importlib
import io
import os
import sys

import click

from ldp_aimd_core.model.errors import Error

_COMMANDS = (
    "demo",
    "simulate",
    "gateway",
    "serve",
    "agent",
    "check",
    "status",
    "usage",
    "adjust",
    "set-capacity",
    "evict",
    "privacy",
    "reproduce",
)


class _Commands(click.Group):
    """Imports a subcommand only when it is named."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return (
            importlib.import_module(f"{__name__}.{cmd_name.replace('-', '_')}").command
            if cmd_name in _COMMANDS
            else None
        )


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="ldp-aimd", prog_name="ldp-aimd")
def _group() -> None:
    """Split limited capacity among parties who keep its worth private. Try: ldp-aimd demo"""


def main() -> None:
    # gRPC's own log would only repeat our errors, less clearly.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user a finished run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _group(sys.argv[1:] or ["--help"], prog_name="ldp-aimd", standalone_mode=False)
    except click.Abort:
        sys.exit(130)
    except (Error, TimeoutError, click.UsageError) as error:
        cause = error.format_message() if isinstance(error, click.UsageError) else error
        click.echo(f"ldp-aimd: {cause}", err=True)
        sys.exit(2)
