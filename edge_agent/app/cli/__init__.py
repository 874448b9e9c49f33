"""The `edge-agent` command line: the list of commands, the top-level help, and the entry point.

A command's module is imported only when that command is used, and the commands import heavy modules inside their
functions. This keeps the agent quick to start and small in memory.
"""

import inspect
import os
import sys
from importlib import import_module

import click

from edge_agent import __version__
from edge_agent.app.cli.options import examples
from edge_agent.app.cli.output import printable
from edge_agent.model.errors import InputError

# Each command, and the module of this package that defines it, in the sections and the order of `--help`.
HELP_SECTIONS = {
    "Main commands": {
        "run": "service",
        "replay": "files",
        "detect": "files",
        "watch": "tools",
        "demo": "demo",
        "broker": "tools",
    },
    "Setup and maintenance": {
        "setup": "setup",
        "discover": "tools",
        "check": "service",
        "backup": "state",
        "forget": "state",
        "addon": "service",
    },
    "Waveforms from a sound card": {
        "calibrate": "capture",
        "capture": "capture",
    },
    "Offline analysis": {
        "appliances": "appliances",
        "segment": "analyse",
        "evaluate": "analyse",
        "fleet": "fleet",
    },
}
MODULE_OF_COMMAND = {name: module for section in HELP_SECTIONS.values() for name, module in section.items()}


class LazyCommandGroup(click.Group):
    """A click group that imports each command on demand, and lists them in sections with their whole summaries."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULE_OF_COMMAND)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load_command(cmd_name) if cmd_name in MODULE_OF_COMMAND else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        name_width = max(map(len, MODULE_OF_COMMAND))  # so that the summaries of all sections line up
        for title, names in HELP_SECTIONS.items():
            rows = []
            for name in names:
                command = _load_command(name)
                if not command.hidden:
                    rows.append((name.ljust(name_width), command.get_short_help_str()))
            with formatter.section(title):
                formatter.write_dl(rows)


def _load_command(name: str) -> click.Command:
    module = import_module(f"{__name__}.{MODULE_OF_COMMAND[name]}")
    command: click.Command = getattr(module, name)
    _set_whole_summaries(command)
    return command


def _set_whole_summaries(command: click.Command) -> None:
    """Make the first paragraph of its help the summary of a command, and of each of its subcommands.

    click cuts a summary that it derives itself to one line, ending in "...". It wraps an explicit one instead.
    """
    if command.help and not command.short_help:
        first_paragraph = inspect.cleandoc(command.help).partition("\n\n")[0]
        command.short_help = " ".join(first_paragraph.split())
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            _set_whole_summaries(subcommand)


@click.group(
    cls=LazyCommandGroup,
    epilog=examples(
        {
            "See it work on bundled data, with no meter or broker": "edge-agent demo",
            "Show one command's options and examples": "edge-agent run --help",
        }
    ),
)
@click.version_option(__version__, message="%(version)s", help="Print the version and exit.")
def app() -> None:
    """A streaming service that reads 1-minute power or 12 kHz waveforms from electricity meters over MQTT, and
    publishes change points and appliance events.
    """


def main() -> None:
    """Run the command line. An error in the user's input is printed as one message, with no traceback."""
    try:
        app(prog_name="edge-agent")
    except InputError as error:
        sys.exit(f"error: {printable(str(error))}")
    except BrokenPipeError:
        # The reader of standard output has gone, as after `| head`. Redirect it, or the flush at exit would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
