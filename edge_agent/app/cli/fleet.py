"""`fleet profiles`, `fleet changes` and `fleet anomalies`."""

import asyncio
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_agent.app.cli.loop import run_async
from edge_agent.app.cli.options import (
    PATH,
    Format,
    broker_option,
    format_option,
    option,
    report_option,
    settings_options,
    table_options,
    together,
)
from edge_agent.app.cli.output import check_writable, print_rows, progress, say, write_report
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.formats.files.opening import first_bytes
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require

if TYPE_CHECKING:
    import aiomqtt

    from edge_agent.analysis.fleet.customers import Fleet
    from edge_agent.analysis.fleet.findings import FleetResult
    from edge_agent.analysis.fleet.workers import Workers

MAX_NAMED = 20
MESSAGES_A_SECOND = 500  # so that a slow subscriber's queue at the broker does not overflow

job_options = together(
    click.argument("readings", type=PATH, nargs=-1, required=True),
    option("--quality-column", metavar="NAME", help="The column that marks missing and revised records."),
    option("--seed", type=click.IntRange(0), default=0),
    option("--jobs", type=click.IntRange(1), help="Local processes; by default one a core."),
    option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
    option("--work-dir", type=PATH, metavar="DIR", help="For the partitions; every worker must see it."),
    format_option,
    report_option,
    option("--summary", type=PATH, metavar="FILE.json", help="Also write the figures about the whole fleet."),
    option("--publish", is_flag=True, help="Send each meter's row to the broker."),
    broker_option,
    table_options,
    settings_options,
)


@click.group()
def fleet() -> None:
    """Analyses of many customers' readings: wide or long files, or agents' state folders."""


@fleet.command()
@job_options
def profiles(seed: int, **job: Any) -> None:
    """Cluster customers by their daily profiles, and find the time slots that tell the most."""
    _require_extra()
    from edge_agent.analysis.fleet.profiles import find_profiles

    _run(lambda homes, workers, _: find_profiles(homes, workers, seed), **job)


@fleet.command()
@option("--before", metavar="DATE..DATE", help="By default the weeks just before --after.")
@option("--after", metavar="DATE..DATE", help="By default the last four weeks.")
@job_options
def changes(before: str | None, after: str | None, seed: int, **job: Any) -> None:
    """Rank customers by how much their pattern changed between two periods."""
    _require_extra()
    from edge_agent.analysis.fleet.changes import choose_periods, find_changes

    _run(
        lambda homes, workers, _: find_changes(homes, *choose_periods(before, after, homes.period), workers, seed),
        **job,
    )


@fleet.command()
@option(
    "--weather",
    type=PATH,
    required=True,
    metavar="FILE",
    help="Temperature, humidity, dew point, wind speed, pressure, visibility.",
)
@option("--fast", is_flag=True, help="Grow each tree on 1,500 readings.")
@option("--visits", type=click.IntRange(1), metavar="N", help="List only the N that most deserve one.")
@job_options
def anomalies(weather: Path, fast: bool, visits: int | None, seed: int, **job: Any) -> None:
    """Find customers whose readings deserve a look."""
    _require_extra()
    from edge_agent.analysis.fleet.anomalies import find_anomalies
    from edge_agent.analysis.fleet.weather import read_weather

    def analyse(homes: "Fleet", workers: "Workers", options: ReadOptions) -> "FleetResult":
        return find_anomalies(homes, read_weather(weather, options, homes.period), workers, seed, fast, visits)

    first_bytes(weather)  # a mistake shows now, not after the readings are read
    _run(analyse, **job)


def _require_extra() -> None:
    require("analysis", "fleet", "joblib", "matplotlib", "pyarrow", "scipy", "sklearn")


def _run(
    analyse: Callable[["Fleet", "Workers", ReadOptions], "FleetResult"],
    readings: list[Path],
    quality_column: str | None,
    jobs: int | None,
    scheduler: str | None,
    work_dir: Path | None,
    form: Format | None,
    report: Path | None,
    summary: Path | None,
    publish: bool,
    broker: str | None,
    config: Path | None,
    assignments: list[str],
    **reading: Any,
) -> None:
    from edge_agent.analysis.fleet.customers import gather
    from edge_agent.analysis.fleet.workers import Workers

    settings = load_settings(config, assignments, {"broker.url": broker})
    check_writable(report)
    check_writable(summary)
    if work_dir and not work_dir.is_dir():
        raise InputError(f"--work-dir {work_dir} is no folder")
    with tempfile.TemporaryDirectory(prefix="edge-agent-", dir=work_dir) as folder:
        if work_dir:
            Path(folder).chmod(0o755)  # workers may run as another user; the parent folder decides who gets here
        with progress("reading") as advance:
            options = ReadOptions(**reading, quality_column=quality_column)
            homes = gather(readings, options, Path(folder).resolve(), say, advance)
        with progress("analysing") as advance:
            findings = analyse(homes, Workers(jobs, scheduler, advance), ReadOptions(**reading))
    if summary:
        write_report(summary, json.dumps(findings.summary, indent=1) + "\n")
    if report:
        write_report(report, findings.page())
    _show(findings, form)
    if publish:
        _publish(findings, settings)


def _show(findings: "FleetResult", form: Format | None) -> None:
    columns = [key for key in ("meter", "score", "flagged", "reason") if key in findings.rows[0]]
    print_rows(findings.all_rows(), form, columns)
    say("\n".join(findings.notes))
    for meter, cause in sorted(findings.left_out.items())[:MAX_NAMED]:
        say(f"left out {meter}: {cause}")
    if len(findings.left_out) > MAX_NAMED:
        say(f"and {len(findings.left_out) - MAX_NAMED:,} more, which are in the results with no score")


def _publish(findings: "FleetResult", settings: Settings) -> None:
    from edge_agent.adapters.mqtt.client import with_broker

    async def send(client: "aiomqtt.Client") -> None:
        began = time.monotonic()
        for count, (row, payload) in enumerate(zip(findings.rows, findings.payloads(), strict=True)):
            await client.publish(settings.topics.output(row["meter"], f"fleet/{findings.command}"), payload, qos=1)
            await asyncio.sleep(began + count / MESSAGES_A_SECOND - time.monotonic())

    run_async(with_broker(settings.broker, send))
    say(f"published {len(findings.rows):,} findings")
