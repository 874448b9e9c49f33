"""The `demo` command, which shows the whole system at work on bundled data."""

import json
import shlex
import shutil
import sys
from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import Any

import click

from edge_agent.adapters.web.settings import page_url, parse_listen_address
from edge_agent.app.cli.loop import run_async, until_stopped
from edge_agent.app.cli.options import OutputFormat, examples, option, settings_options, table_format_option
from edge_agent.app.cli.output import MessagePrinter, print_notice
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings

MAX_ROWS_PER_CATEGORY = 2  # three weeks of a real home give too many messages for one screen
ANY_FREE_PORT = "0"  # as a listening address, a port alone means loopback


class DemoPrinter:
    """Prints the demo's notices and the agent's messages.

    A table shows only a sample of the messages about `sampled_meter`. Its rows are also held back and sorted, because
    the agent publishes an event when it has detected it, which can be long after the time that the row shows.
    """

    def __init__(self, output_format: OutputFormat, sampled_meter: str) -> None:
        self._printer = MessagePrinter(output_format, flush_each_line=True, all_events=False)
        self._is_table = output_format == "table"
        self._sampled_meter = sampled_meter
        self._count_by_category = Counter[str]()
        self._is_sorting = self._is_table
        self._held_rows: list[tuple[datetime, bytes]] = []
        self._page_url: str | None = None

    def set_page_url(self, url: str) -> None:
        """Give the address of the agent's web page, which is then repeated in every notice."""
        self._page_url = url

    def show_notice(self, text: str) -> None:
        """Print the rows so far, and then a paragraph on standard error."""
        self.flush()
        if self._page_url:
            text += f"\nThe live page is at {self._page_url} (press Ctrl-C to stop)."
        print_notice(f"\n{text}\n")

    def show_message(self, payload: bytes) -> None:
        message = json.loads(payload)
        if self._is_table and message["meter"] == self._sampled_meter and not self._admit_to_sample(message):
            return
        if self._is_sorting:
            self._held_rows.append((datetime.fromisoformat(message["time"]), payload))
        else:
            self._printer.show(payload)

    def flush(self) -> None:
        """Print the held rows in time order. Rows with equal times keep their order of arrival."""
        for _time, payload in sorted(self._held_rows, key=lambda row: row[0]):
            self._printer.show(payload)
        self._held_rows.clear()

    def stop_sorting(self) -> None:
        """Print the held rows, and from now on print each message as it arrives."""
        self.flush()
        self._is_sorting = False

    def _admit_to_sample(self, message: dict[str, Any]) -> bool:
        """Count a message, and return whether the table shows it.

        Its category is a change point's `scale` ("hours", or "lasting" if it persists for days), or an appliance's
        `kind`, such as "fridge". Every alert and lasting change point is shown, and the first few of each other
        category. Messages with no category, such as those about unnamed appliances, are not shown.
        """
        category = message.get("scale") or message.get("kind")
        if message["type"].startswith("alert") or category == "lasting":
            return True
        if not category:
            return False
        self._count_by_category[category] += 1
        return self._count_by_category[category] <= MAX_ROWS_PER_CATEGORY


@click.command(
    epilog=examples(
        {
            "Print what the agent finds, and exit": "edge-agent demo",
            "Keep running, and serve the live page": "edge-agent demo --serve",
        }
    )
)
@option("--serve", is_flag=True, help="Keep running in real time, and serve the live page.")
@option(
    "--http",
    metavar="HOST:PORT",
    help="Like --serve, but serve the live page at this address instead of a free port on loopback.",
)
@option(
    "--broker",
    metavar="URL",
    help="Replay to the agent on this MQTT broker, instead of starting both. Only that agent can serve the page.",
)
@table_format_option
@settings_options
def demo(
    serve: bool,
    http: str | None,
    broker: str | None,
    output_format: OutputFormat,
    config: Path | None,
    setting_overrides: list[str],
) -> None:
    """Show the whole system at work on bundled data.

    It starts a simulated broker and an agent, replays a real home's 1-minute power and a simulated kitchen's 12 kHz
    waveforms, and prints what the agent publishes.
    """
    # The simulation is imported only when it is used, so that the other commands start quickly.
    from edge_agent.app.simulation.demo.play import REAL_HOME_METER

    settings = load_settings(config, setting_overrides, flag_overrides={"broker.url": broker})
    http_address = ANY_FREE_PORT if serve and not http else http
    printer = DemoPrinter(output_format, REAL_HOME_METER)
    if broker:
        if http:
            print_notice("--http has no effect with --broker. Give it to the agent that runs on that broker.")
        work = _play(settings, printer, continue_in_real_time=serve)
    else:
        work = _play_to_local_agent(settings, printer, http_address)
    try:
        run_async(until_stopped(work))
    finally:
        printer.flush()
    if not http_address:
        command = _command_to_type()
        print_notice(f"\nNext, to see the live page:  {command} demo --serve")
        print_notice(f"To read your own data:       {command} detect FILE")


async def _play_to_local_agent(settings: Settings, printer: DemoPrinter, http_address: str | None) -> None:
    from edge_agent.app.simulation.demo.play import with_demo_settings
    from edge_agent.app.simulation.local import local_agent

    async with local_agent(with_demo_settings(settings), http_address) as agent:
        if http_address and agent.http_port:
            host, _ = parse_listen_address(http_address)
            printer.set_page_url(page_url(host, agent.http_port))
        await _play(agent.settings, printer, continue_in_real_time=bool(agent.http_port))


async def _play(settings: Settings, printer: DemoPrinter, *, continue_in_real_time: bool) -> None:
    from edge_agent.app.simulation.demo.play import play, play_live
    from edge_agent.app.simulation.replay import ReplayCallbacks

    callbacks = ReplayCallbacks(on_notice=printer.show_notice, on_message=printer.show_message)
    if continue_in_real_time:
        await play_live(settings, callbacks, on_caught_up=printer.stop_sorting)
    else:
        await play(settings, callbacks)


def _command_to_type() -> str:
    """Return how to run this program again. After `make demo` it is not on the PATH, so its path is needed."""
    program = Path(sys.argv[0])
    if program.name == "__main__.py":
        return shlex.join([sys.executable, "-m", "edge_agent"])
    on_path = shutil.which(program.name)
    if on_path and Path(on_path).resolve() == program.resolve():
        return program.name
    return shlex.quote(sys.argv[0])
