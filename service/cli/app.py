"""The list of commands. Each imports what it needs when it runs, so that help is quick."""

import logging
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from boldstream.algorithms.errors import InputError
from boldstream.service.cli import (
    adapters,
    analyze,
    atlas,
    check,
    compare,
    compile,
    demo,
    export,
    fusion,
    health,
    keys,
    replay,
    serve,
    train,
    validate,
)
from boldstream.service.cli.output import plain

app = typer.Typer(
    help="Real-time fMRI: live activation maps, quality figures and alerts. Research use only.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    demo.demo,
    serve.serve,
    adapters.watch,
    adapters.receive,
    check.check,
    replay.replay,
    analyze.analyze,
    adapters.convert,
    compare.compare,
    fusion.fuse,
    fusion.dipoles,
    train.train,
    export.export,
    keys.keys,
    compile.compile,
    health.health,
    validate.validate,
):
    app.command(short_help=command.__doc__)(command)
app.add_typer(atlas.app, name="atlas")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"boldstream {version('boldstream')}")
        raise typer.Exit


@app.callback()
def _before(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    logging.basicConfig(format="warning: %(message)s")


def run(arguments: list[str]) -> int:
    """The exit status of a command line."""
    try:
        return int(app(arguments or ["--help"], prog_name="boldstream", standalone_mode=False) or 0)
    except (InputError, OSError) as error:
        reason = str(error)
    except typer.TyperException as error:
        reason = f"{error.format_message().rstrip('.')}; see --help"
    except (KeyboardInterrupt, typer.Abort):
        return 130
    print(f"error: {plain(reason)}", file=sys.stderr)
    return 2
