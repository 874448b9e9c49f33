"""Small MQTT tools: the commands `broker`, `watch` and `discover`.

The shared option decorators supply the parameters `broker` (--broker), `output_format` (--format), `config` (--config)
and `setting_overrides` (each --set KEY=VALUE).
"""

import asyncio
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_agent.app.cli.loop import run_async, until_stopped
from edge_agent.app.cli.options import (
    OutputFormat,
    broker_option,
    examples,
    format_option,
    option,
    settings_options,
    table_format_option,
)
from edge_agent.app.cli.output import MessagePrinter, print_notice, print_rows, printable
from edge_agent.app.loading import load_settings
from edge_agent.model.names import validated_topic_level

if TYPE_CHECKING:
    import aiomqtt

MAX_STATUS_BYTES = 20  # an agent's status is "online" or "offline", but any client can publish on its topic
# The columns of the table that `discover` prints, with a row for each meter. Their names are a released interface.
DISCOVER_COLUMNS = (
    "preset",  # the built-in decoder for the device's message format, such as tasmota
    "topic",
    "watts",  # the latest power
    "every_s",  # the seconds between reports
    "role",  # what the meter measures: grid, house, solar, battery or circuit
    "key",  # where the power is in a JSON payload
)


@click.command(epilog=examples({"Listen on mqtt://localhost:1883": "edge-agent broker"}))
@option("--port", type=click.IntRange(0, 65_535), default=1883, help="The TCP port to listen on. 0 picks a free one.")
def broker(port: int) -> None:
    """Run a simulated MQTT broker, for trying things out.

    It accepts connections only from this machine, needs no login, and keeps nothing on disk. It does not start an
    agent: use `edge-agent run` for that.
    """
    from edge_agent.app.simulation.broker.server import simulated_broker

    async def serve() -> None:
        async with simulated_broker(port) as url:
            print_notice(f"simulated broker at {url}")
            print_notice(f"start an agent on it, in another terminal, with `edge-agent run --broker {url}`")
            await asyncio.Event().wait()  # until cancelled

    run_async(until_stopped(serve()))


@click.command(
    epilog=examples(
        {
            "Watch every meter": "edge-agent watch --broker mqtt://localhost",
            "Print one meter's whole messages as JSON Lines": "edge-agent watch --meter home --format jsonl",
        }
    )
)
@broker_option
@option("--meter", metavar="ID", help="Show only this meter's messages.")
@option(
    "--steps",  # an appliance event is a step in power, as when an appliance switches on or off
    "all_events",
    is_flag=True,
    help="In a table, show every appliance event. Without it, the only ones shown are large loads switching on.",
)
@format_option
@settings_options
def watch(
    broker: str | None,
    meter: str | None,
    all_events: bool,
    output_format: OutputFormat | None,
    config: Path | None,
    setting_overrides: list[str],
) -> None:
    """Print the messages that agents publish, as they arrive."""
    from edge_agent.adapters.mqtt.client import payload_of, subscribe, with_broker

    settings = load_settings(config, setting_overrides, flag_overrides={"broker.url": broker})
    # By default, these filters are edge-agent/meters/+/# and edge-agent/agents/+/status.
    output_filter = settings.topics.outputs(validated_topic_level(meter) if meter else "+")
    status_filter = settings.topics.status("+")
    printer = MessagePrinter(output_format, flush_each_line=True, all_events=all_events)

    async def print_messages(client: "aiomqtt.Client") -> None:
        await subscribe(client, [output_filter, status_filter])
        print_notice(f"watching {output_filter}")
        async for message in client.messages:
            if message.topic.matches(status_filter):
                agent_name = message.topic.value.removesuffix("/status").rpartition("/")[2]
                status = payload_of(message)[:MAX_STATUS_BYTES].decode(errors="replace")
                # An empty payload is not a status. It deletes a retained one, or is a test by `edge-agent check`.
                if status:
                    print_notice(f"agent {agent_name} is {status}")
            else:
                printer.show(payload_of(message))

    reconnect_timeout_s = inf
    run_async(until_stopped(with_broker(settings.broker, print_messages, print_notice, reconnect_timeout_s)))


@click.command(epilog=examples({"Listen for a minute": "edge-agent discover --broker mqtt://localhost --seconds 60"}))
@broker_option
@option("--seconds", type=click.FloatRange(0.1, 86_400), default=25, help="How many seconds to listen.")
@option("--topic", default="#", help="The MQTT topic filter to listen on.")
@table_format_option
@settings_options
def discover(
    broker: str | None,
    seconds: float,
    topic: str,
    output_format: OutputFormat,
    config: Path | None,
    setting_overrides: list[str],
) -> None:
    """List the meters on a broker, with the settings to read them."""
    from edge_agent.adapters.mqtt.settings import parse_broker_url
    from edge_agent.app.onboarding.discover.findings import find_candidates
    from edge_agent.app.onboarding.discover.listening import survey_broker
    from edge_agent.app.onboarding.discover.recipes import notes_and_settings, recipes_for
    from edge_agent.app.onboarding.discover.survey import Survey

    settings = load_settings(config, setting_overrides, flag_overrides={"broker.url": broker})
    print_notice(f"listening for {seconds:g} s")
    seen_values = Survey(settings.topics)
    run_async(survey_broker(settings.broker, topic, seen_values, seconds))  # this fills seen_values
    likely_meters = find_candidates(seen_values)
    recipes = recipes_for(likely_meters, seen_values)  # each holds one meter and the settings that read it
    if not recipes:
        print_notice("no meter was recognised. By default Tasmota reports only every 300 s, so try --seconds 310")
        return
    # The time spent listening shows whether a meter reports too seldom, which a row warns of.
    rows = [recipe.row(listened_s=seconds) for recipe in recipes]
    print_rows(rows, output_format, DISCOVER_COLUMNS)
    if output_format == "table":
        broker_address = str(parse_broker_url(settings.broker.url))  # without the login
        print(printable(notes_and_settings(recipes, broker_address, seconds)))
