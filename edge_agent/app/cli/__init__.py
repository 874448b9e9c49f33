"""The `edge-agent` command. Each command imports what it needs when it runs, so that the agent starts quickly."""

import os
import sys
from importlib import import_module

import click

from edge_agent.app.cli.output import printable
from edge_agent.model.errors import InputError

COMMANDS = {
    "analyse": "segment evaluate",
    "appliances": "appliances",
    "capture": "capture calibrate",
    "files": "detect replay",
    "fleet": "fleet",
    "service": "run check addon",
    "setup": "setup",
    "state": "backup forget",
    "tools": "demo discover watch broker",
}
MODULE_OF = {name: module for module, names in COMMANDS.items() for name in names.split()}


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(MODULE_OF)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f"{__name__}.{MODULE_OF[cmd_name]}"), cmd_name) if cmd_name in MODULE_OF else None


@click.group(cls=Commands)
@click.version_option(package_name="edge-agent", message="%(version)s", help="Print the version.")
def app() -> None:
    """Listens to an electricity meter over MQTT, and publishes what changed."""


def main() -> None:
    try:
        app(prog_name="edge-agent")
    except InputError as error:
        sys.exit(f"error: {printable(str(error))}")
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
