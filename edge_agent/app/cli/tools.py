"""`demo`, `broker`, `watch` and `discover`."""

import asyncio
import json
from collections import Counter
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edge_agent.adapters.web.settings import parse_listen_address
from edge_agent.app.cli.loop import run_async, until_stopped
from edge_agent.app.cli.options import FORMATS, Format, broker_option, format_option, option, settings_options
from edge_agent.app.cli.output import MessagePrinter, print_rows, printable, say
from edge_agent.app.loading import load_settings
from edge_agent.model.names import check_level

if TYPE_CHECKING:
    import aiomqtt

SHOWN_OF_A_SORT = 2


@click.command()
@option("--serve", is_flag=True, help="Keep going in real time, and serve the live page.")
@option("--http", metavar="HOST:PORT", help="Where to serve it; by default a free local port.")
@option("--broker", metavar="URL", help="Replay to this broker's agent instead.")
@option("--format", "form", type=FORMATS, default="table")
@settings_options
def demo(
    serve: bool, http: str | None, broker: str | None, form: Format, config: Path | None, assignments: list[str]
) -> None:
    """Run a broker, an agent, a replay and a subscriber together, on bundled data."""
    from edge_agent.app.simulation.demo.play import HOME, play, play_locally
    from edge_agent.app.simulation.replay import Listeners

    settings = load_settings(config, assignments, {"broker.url": broker})
    listen = http or ("0" if serve else None)
    pages: list[str] = []

    def tell(text: str) -> None:
        say("\n" + "\n".join([text, *pages]) + "\n")

    def note_page(port: int) -> None:
        pages.append(f"The live page is at http://{parse_listen_address(listen or '0')[0]}:{port}/ (Ctrl-C stops).")

    printer, seen = MessagePrinter(form, live=True, steps=False), Counter[object]()

    def show(payload: bytes) -> None:
        """Three weeks of a real home have too many messages for a screen, so a table shows the first of each sort."""
        message = json.loads(payload)
        sort = "lasting" if message["type"].startswith("alert") else message.get("scale") or message.get("kind")
        seen[sort] += (is_sampled := form == "table" and message["meter"] == HOME and sort != "lasting")
        if not is_sampled or (sort and seen[sort] <= SHOWN_OF_A_SORT):
            printer.show(payload)

    listeners = Listeners(tell, on_message=show)
    work = play(settings, listeners, endless=serve) if broker else play_locally(settings, listeners, listen, note_page)
    run_async(until_stopped(work))
    if not listen:
        say("\nNext: `edge-agent demo --serve` shows the live page, and `edge-agent detect FILE` reads your own data.")


@click.command()
@option("--port", type=click.IntRange(0, 65_535), default=1883, help="0 picks a free one.")
def broker(port: int) -> None:
    """Run the simulated MQTT broker, on loopback."""
    from edge_agent.app.simulation.broker.server import simulated_broker

    async def serve() -> None:
        async with simulated_broker(port) as url:
            say(f"simulated broker at {url}")
            await asyncio.Event().wait()

    run_async(until_stopped(serve()))


@click.command()
@broker_option
@option("--meter", metavar="ID", help="Only this meter.")
@option("--steps", is_flag=True, help="In a table, show every switching, and not only runs and large loads starting.")
@format_option
@settings_options
def watch(
    broker: str | None, meter: str | None, steps: bool, form: Format | None, config: Path | None, assignments: list[str]
) -> None:
    """Print what agents publish."""
    from edge_agent.adapters.mqtt.client import payload_of, subscribe, with_broker

    settings = load_settings(config, assignments, {"broker.url": broker})
    topics = settings.topics
    outputs, printer = (
        topics.outputs(check_level(meter) if meter else "+"),
        MessagePrinter(form, live=True, steps=steps),
    )

    async def listen(client: "aiomqtt.Client") -> None:
        await subscribe(client, [outputs, topics.status("+")])
        say(f"watching {outputs}")
        async for message in client.messages:
            if message.topic.matches(topics.status("+")):
                say(
                    f"agent {message.topic.value.split('/')[-2]} is {payload_of(message)[:20].decode(errors='replace')}"
                )
            else:
                printer.show(payload_of(message))

    run_async(until_stopped(with_broker(settings.broker, listen, say, inf)))


@click.command()
@broker_option
@option("--seconds", type=click.FloatRange(0.1, 86_400), default=25, help="How long to listen.")
@option("--topic", default="#", help="Where to listen.")
@option("--format", "form", type=FORMATS, default="table")
@settings_options
def discover(
    broker: str | None, seconds: float, topic: str, form: Format, config: Path | None, assignments: list[str]
) -> None:
    """Listen for meters, and print the settings that read them."""
    from edge_agent.adapters.mqtt.settings import parse_broker_url
    from edge_agent.app.onboarding.discover.findings import findings_in
    from edge_agent.app.onboarding.discover.listening import listen
    from edge_agent.app.onboarding.discover.recipes import ready_settings, recipes_for
    from edge_agent.app.onboarding.discover.survey import Survey

    settings = load_settings(config, assignments, {"broker.url": broker})
    say(f"listening for {seconds:g} s")
    run_async(listen(settings.broker, topic, survey := Survey(settings.topics), seconds))
    if not (recipes := recipes_for(findings_in(survey), survey)):
        say("no meter was recognised. Tasmota reports every 300 s unless told otherwise: try --seconds 310")
        return
    print_rows([each.row(seconds) for each in recipes], form, ("preset", "topic", "watts", "every_s", "role", "key"))
    if form == "table":
        print(printable(ready_settings(recipes, str(parse_broker_url(settings.broker.url)), seconds)))
