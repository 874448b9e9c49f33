"""`run` and `check`."""

import gc
import logging
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Option

from edge_agent.cli.loop import run_async, stop_signal
from edge_agent.cli.options import BrokerOption, Load, settings_options, sharing
from edge_agent.cli.output import printable
from edge_agent.config.agent import Settings


def agent_options(
    broker: BrokerOption = None,
    state: Annotated[
        Path | None, Option(metavar="DIR", help="Keep state here, so that a restart loses nothing.")
    ] = None,
    http: Annotated[str | None, Option(metavar="HOST:PORT", help="Serve the live page, /healthz and /metrics.")] = None,
    source: Annotated[
        list[str] | None, Option(metavar="PRESET:TOPIC", help="A gateway to read; may be repeated.")
    ] = None,
    home_assistant: Annotated[bool, Option("--home-assistant", help="Publish Home Assistant discovery.")] = False,
    log_format: Annotated[str | None, Option(metavar="text|json")] = None,
) -> tuple[dict[str, object], list[str]]:
    flags = {"broker.url": broker, "state": state, "http.listen": http, "log.format": log_format}
    return {**flags, "home_assistant.enabled": home_assistant or None}, source or []


@sharing(flags=agent_options, load=settings_options)
def run(flags: tuple[dict[str, object], list[str]], load: Load) -> None:
    """Run the agent."""
    from edge_agent.service.logs import start_logging

    settings = load(*flags)
    start_logging(settings.log)
    # A batch of readings would otherwise set off collections that walk every meter.
    gc.set_threshold(50_000)
    run_async(_serve(settings))


async def _serve(settings: Settings) -> None:
    from edge_agent.service.agent import Agent
    from edge_agent.service.logs import log
    from edge_agent.service.store import Store

    stop = stop_signal()
    with closing(Store(settings.state, settings.record)) as store:
        if settings.state is None:
            log.info("no --state folder, so what is learned is lost when the agent stops")
        await Agent(settings, store).run(stop)


@sharing(flags=agent_options, load=settings_options)
def check(flags: tuple[dict[str, object], list[str]], load: Load) -> None:
    """Check the settings, the state folder and the broker, without disturbing a running agent."""
    from edge_agent.service.check import check_all
    from edge_agent.service.logs import log

    log.addHandler(logging.NullHandler())  # the link's trouble is reported once, as the error
    run_async(check_all(load(*flags), lambda line: print(printable(line), flush=True)))
