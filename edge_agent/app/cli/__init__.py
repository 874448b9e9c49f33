"""The `edge-agent` command. Each command imports what it needs when it runs, so that the agent starts quickly."""

import os
import sys

import click

from edge_agent.app.cli import analyse, appliances, capture, files, fleet, service, setup, state, tools
from edge_agent.app.cli.output import printable
from edge_agent.model.errors import InputError

COMMANDS = [tools.demo, setup.setup, service.run, service.check, tools.discover, tools.watch, tools.broker]
COMMANDS += [files.detect, appliances.appliances, files.replay, analyse.segment, analyse.evaluate, fleet.fleet]
COMMANDS += [capture.capture, capture.calibrate, state.backup, state.forget, service.addon]


@click.group(commands=COMMANDS)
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
