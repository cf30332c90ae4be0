"""Options and process set-up that `gateway`, `serve` and `agent` share."""

import contextlib
import resource
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


def service_options(command: F) -> F:
    for option in (
        click.option(
            "--log-level", type=click.Choice(["info", "warning", "error"]), default="info", show_default=True
        ),
        click.option(
            "--log-format", type=click.Choice(["plain", "json"]), default="plain", show_default=True
        ),
        click.option("--keep-trying", is_flag=True, help="Take no refusal by the aggregator as final."),
        click.option("--insecure", is_flag=True, help="Trust every caller, with no authentication or TLS."),
        click.option("--mesh", is_flag=True, help="Take tokens without TLS, since a mesh encrypts them."),
    ):
        command = option(command)
    return command


def aggregator_options(command: F) -> F:
    for option in (
        click.option(
            "--store",
            type=click.Path(path_type=Path),
            metavar="FILE",
            help="Keep what must outlast a restart, such as a month's spending, in this SQLite file.  "
            "[default: the file's name, ending in .db]",
        ),
        click.option(
            "--fresh", is_flag=True, help="Grant at once. Safe only when no agent can hold an earlier grant."
        ),
    ):
        command = option(command)
    return command


def allow_many_files() -> None:
    """Raise the limit on open files. Each stream is a socket, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard if hard > 0 else max(soft, 10_240), hard))
