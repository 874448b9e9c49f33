"""`run` and `check`."""

import logging
from pathlib import Path
from typing import Any

import click

from edge_agent.app.cli.loop import run_async, stop_signal
from edge_agent.app.cli.options import PATH, broker_option, option, settings_options, together
from edge_agent.app.cli.output import printable
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.runtime.logs import log, start_logging
from edge_agent.runtime.settings import LogSettings

agent_options = together(
    broker_option,
    option("--state", type=PATH, metavar="DIR", help="Keep state here, so that a restart loses nothing."),
    option("--cluster", metavar="URL", help="Be one worker of a cluster on NATS JetStream: nats:// or tls://."),
    option("--http", metavar="HOST:PORT", help="Serve the live page, /healthz and /metrics."),
    option("--source", multiple=True, metavar="PRESET:TOPIC", help="A gateway to read; may be repeated."),
    option("--home-assistant", is_flag=True, help="Publish Home Assistant discovery."),
    option("--log-format", metavar="text|json"),
    settings_options,
)
KEYS = {
    "broker": "broker.url",
    "cluster": "cluster.url",
    "state": "state",
    "http": "http.listen",
    "home_assistant": "home_assistant.enabled",
    "log_format": "log.format",
}


def _settings(config: Path | None, assignments: list[str], source: list[str], **flags: Any) -> Settings:
    given = {KEYS[name]: value for name, value in flags.items() if value is not False}
    return load_settings(config, assignments, given, source)


@click.command()
@agent_options
def run(**options: Any) -> None:
    """Run the agent."""
    from edge_agent.app.wiring import run_agent

    settings = _settings(**options)
    start_logging(settings.log)
    if settings.state is None and not settings.cluster.url:
        log.info("no --state folder, so what is learned is lost when the agent stops")

    async def serve() -> None:
        await run_agent(settings, stop_signal())

    run_async(serve())


@click.command(hidden=True)
@option("--data", type=PATH, default="/data")
@option("--supervisor", default="http://supervisor")
@option("--http", default="0.0.0.0:8099")
@option("--ingress", default="172.30.32.2", help="The only address that is served.")
def addon(data: Path, supervisor: str, http: str, ingress: str) -> None:
    """Run as Home Assistant's add-on."""
    from edge_agent.app.addon import addon_settings
    from edge_agent.app.wiring import run_agent

    async def serve() -> None:
        settings = await addon_settings(data, supervisor, http, ingress)
        await run_agent(settings, stop_signal())

    start_logging(LogSettings())
    run_async(serve())


@click.command()
@agent_options
def check(**options: Any) -> None:
    """Check the settings, the state folder and the broker, without disturbing a running agent."""
    from edge_agent.app.wiring import check_all

    log.addHandler(logging.NullHandler())  # the link's trouble is reported once, as the error
    run_async(check_all(_settings(**options), lambda line: print(printable(line), flush=True)))
