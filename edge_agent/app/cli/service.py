"""The commands that start or test the streaming service: `run`, `check`, and the hidden `addon`."""

import logging
from pathlib import Path
from typing import Any

import click

from edge_agent.app.cli.loop import run_async, stop_signal
from edge_agent.app.cli.options import PATH, broker_option, combine_options, examples, option, settings_options
from edge_agent.app.cli.output import printable
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.runtime.logs import log, start_logging
from edge_agent.runtime.settings import LogSettings

agent_options = combine_options(
    broker_option,
    option("--state", type=PATH, metavar="DIR", help="Store the state in this folder, so that it survives a restart."),
    option(
        "--cluster",
        metavar="URL",
        help="Run as one worker of a cluster on NATS JetStream, such as nats://localhost:4222. Use tls:// for TLS.",
    ),
    option(
        "--http",
        metavar="HOST:PORT",
        help="Serve the live page, /healthz and /metrics at this address. A port alone listens on loopback.",
    ),
    option(
        "--source",
        "sources",
        multiple=True,
        metavar="PRESET:TOPIC",
        help="Also read a gateway's own topic, such as tasmota:tele/main/SENSOR. May be repeated.",
    ),
    option("--home-assistant", is_flag=True, help="Create entities in Home Assistant, through MQTT discovery."),
    option("--log-format", metavar="text|json", help="The format of the log on standard error. The default is text."),
    settings_options,
)


def _settings_from_options(
    broker: str | None,
    state: Path | None,
    cluster: str | None,
    http: str | None,
    sources: list[str],
    home_assistant: bool,
    log_format: str | None,
    config: Path | None,
    setting_overrides: list[str],
) -> Settings:
    """Load the settings. Flags such as `--broker` win over `--set` (`setting_overrides`), and that over `--config`."""
    flag_overrides = {
        "broker.url": broker,
        "state": state,
        "cluster.url": cluster,
        "http.listen": http,
        "home_assistant.enabled": True if home_assistant else None,  # an absent flag must not override the file
        "log.format": log_format,
    }
    return load_settings(config, setting_overrides, flag_overrides, sources)


@click.command(
    epilog=examples(
        {
            "Run beside a local broker, with the live page on port 8080": (
                "edge-agent run --broker mqtt://localhost --state state --http 8080"
            ),
            "Read a Tasmota meter": "edge-agent run --state state --source tasmota:tele/main/SENSOR",
        }
    )
)
@agent_options
def run(**options: Any) -> None:
    """Run the agent: read meters over MQTT and publish events.

    By default it reads power on meters/<meter>/power and waveforms on meters/<meter>/waveform, and publishes change
    points, appliance events and alerts under edge-agent/meters/<meter>/. It runs until Ctrl-C or SIGTERM.
    """
    from edge_agent.app.wiring import run_agent

    settings = _settings_from_options(**options)
    start_logging(settings.log)
    if settings.state is None and not settings.cluster.url:
        log.info("no --state folder was given, so everything that the agent learns is lost when it stops")

    async def serve() -> None:
        await run_agent(settings, stop_signal())

    run_async(serve())


@click.command(
    epilog=examples({"Test a broker and a state folder": "edge-agent check --broker mqtt://localhost --state state"})
)
@agent_options
def check(**options: Any) -> None:
    """Test the settings, the state folder and the broker.

    It takes the same options as `run`, and does not disturb an agent that is running.
    """
    from edge_agent.app.wiring import check_all

    # Discard the log, because a connection failure is also raised as an error and would be shown twice.
    log.addHandler(logging.NullHandler())
    settings = _settings_from_options(**options)
    run_async(check_all(settings, lambda line: print(printable(line), flush=True)))


@click.command(hidden=True)
@option("--data", type=PATH, default="/data", help="The add-on's data folder, for its options and the agent's state.")
@option("--supervisor", default="http://supervisor", help="The URL of Home Assistant's Supervisor.")
@option("--http", default="0.0.0.0:8099", help="The address at which to serve the live page.")
@option("--ingress", default="172.30.32.2", help="The address of the ingress proxy, the only client that is served.")
def addon(data: Path, supervisor: str, http: str, ingress: str) -> None:
    """Run the agent as a Home Assistant add-on."""
    from edge_agent.app.addon import addon_settings
    from edge_agent.app.wiring import run_agent

    async def serve() -> None:
        settings = await addon_settings(data, supervisor, http, ingress)
        await run_agent(settings, stop_signal())

    start_logging(LogSettings())
    run_async(serve())
