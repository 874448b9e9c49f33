"""The `edge-agent` command. Each command imports what it needs when it runs, so that the agent starts quickly."""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from edge_agent.cli import analyse, files, fleet, service, tools
from edge_agent.cli.output import printable
from edge_agent.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (tools.demo, service.run, service.check, tools.discover, tools.watch, tools.broker):
    app.command()(command)
for command in (files.detect, files.replay, analyse.segment, analyse.evaluate):
    app.command()(command)
app.add_typer(fleet.app, name="fleet")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(version("edge-agent"))
        raise typer.Exit


@app.callback()
def _about(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Listens to an electricity meter over MQTT, and publishes what changed."""


def main() -> None:
    try:
        app(prog_name="edge-agent")
    except InputError as error:
        sys.exit(f"error: {printable(str(error))}")
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
