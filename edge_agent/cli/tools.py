"""`demo`, `broker`, `watch` and `discover`."""

import asyncio
import json
from itertools import count
from math import inf
from typing import TYPE_CHECKING, Annotated

from typer import Option

from edge_agent.cli.loop import run_async, until_stopped
from edge_agent.cli.options import BrokerOption, Format, FormatOption, Load, settings_options, sharing
from edge_agent.cli.output import MessagePrinter, print_rows, printable, say
from edge_agent.config.address import parse_listen_address
from edge_agent.topics import check_level

if TYPE_CHECKING:
    import aiomqtt

HOURS_SHOWN = 6


@sharing(load=settings_options)
def demo(
    load: Load,
    serve: Annotated[bool, Option("--serve", help="Keep going in real time, and serve the live page.")] = False,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Where to serve it; by default a free local port.")
    ] = None,
    broker: Annotated[str | None, Option(metavar="URL", help="Replay to this broker's agent instead.")] = None,
    form: Annotated[Format, Option("--format")] = Format.table,
) -> None:
    """Run a broker, an agent, a replay and a subscriber together, on bundled data."""
    from edge_agent.simulation.demo import play, play_locally
    from edge_agent.simulation.replay import Listeners

    settings = load({"broker.url": broker})
    listen = http or ("0" if serve else None)
    pages: list[str] = []

    def tell(text: str) -> None:
        say("\n" + "\n".join([text, *pages]) + "\n")

    def note_page(port: int) -> None:
        pages.append(f"The live page is at http://{parse_listen_address(listen or '0')[0]}:{port}/ (Ctrl-C stops).")

    printer, hours = MessagePrinter(form, live=True), count(1)

    def show(payload: bytes) -> None:
        seen = next(hours) if form == Format.table and json.loads(payload).get("scale") == "hours" else 0
        if seen <= HOURS_SHOWN:
            printer.show(payload)
        elif seen == HOURS_SHOWN + 1:
            print("(every day has a few of these; the rest are left out here, and shown by --format jsonl)")

    listeners = Listeners(tell, on_message=show)
    work = play(settings, listeners, endless=serve) if broker else play_locally(settings, listeners, listen, note_page)
    run_async(until_stopped(work))
    if not listen:
        say("\nNext: `edge-agent demo --serve` shows the live page, and `edge-agent detect FILE` reads your own data.")


def broker(port: Annotated[int, Option(min=0, max=65_535, help="0 picks a free one.")] = 1883) -> None:
    """Run the simulated MQTT broker, on loopback."""
    from edge_agent.simulation.broker import simulated_broker

    async def serve() -> None:
        async with simulated_broker(port) as url:
            say(f"simulated broker at {url}")
            await asyncio.Event().wait()

    run_async(until_stopped(serve()))


@sharing(load=settings_options)
def watch(
    load: Load,
    broker: BrokerOption = None,
    meter: Annotated[str | None, Option(metavar="ID", help="Only this meter.")] = None,
    form: FormatOption = None,
) -> None:
    """Print what agents publish."""
    from edge_agent.simulation.client import payload_of, subscribe, with_broker

    settings = load({"broker.url": broker})
    topics = settings.topics.names
    outputs, printer = topics.outputs(check_level(meter) if meter else "+"), MessagePrinter(form, live=True)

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


@sharing(load=settings_options)
def discover(
    load: Load,
    broker: BrokerOption = None,
    seconds: Annotated[float, Option(min=0.1, max=86_400, help="How long to listen.")] = 25,
    topic: Annotated[str, Option(help="Where to listen.")] = "#",
    form: Annotated[Format, Option("--format")] = Format.table,
) -> None:
    """Listen for meters, and print the settings that read them."""
    from edge_agent.simulation.discover import find_meters, ready_settings

    settings = load({"broker.url": broker})
    say(f"listening for {seconds:g} s")
    findings = run_async(find_meters(settings, topic, seconds))
    if not findings:
        say("no meter was recognised. Tasmota reports every 300 s unless told otherwise: try --seconds 310")
        return
    print_rows([finding.row() for finding in findings], form, ("preset", "topic", "watts", "every_s"))
    if form == Format.table:
        print(printable(ready_settings(findings, settings)))
