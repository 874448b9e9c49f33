"""The commands `fleet profiles`, `fleet changes` and `fleet anomalies`, which analyse many customers at once.

A fleet is a utility's set of customers, each with one meter. Each analysis gives every meter a score, which is higher
the more it stands out. The analyses need optional packages, which each command checks for first.
"""

import asyncio
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_agent.app.cli.files import check_readable
from edge_agent.app.cli.loop import run_async
from edge_agent.app.cli.options import (
    PATH,
    OutputFormat,
    broker_option,
    combine_options,
    format_option,
    option,
    power_file_options,
    report_option,
    settings_options,
)
from edge_agent.app.cli.output import check_writable, print_notice, print_rows, progress, write_report
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require_extra

if TYPE_CHECKING:
    import aiomqtt

    from edge_agent.analysis.fleet.customers import Fleet
    from edge_agent.analysis.fleet.results import FleetResult
    from edge_agent.analysis.fleet.workers import WorkerPool

TABLE_COLUMNS = ("meter", "score", "flagged", "reason")
MAX_LOGGED_LEFT_OUT = 20  # this many unusable meters are named on standard error, and the rest are only counted
MESSAGES_PER_SECOND = 500  # the rate of `--publish`, so that a slow subscriber's queue at the broker does not overflow

common_options = combine_options(
    click.argument("readings", type=PATH, nargs=-1, required=True),
    option("--quality-column", metavar="NAME", help="The column that marks missing and revised records."),
    option("--seed", type=click.IntRange(0), default=0, help="The random seed. The same seed gives the same results."),
    option("--jobs", type=click.IntRange(1), help="The number of local processes; by default one per core."),
    option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask scheduler."),
    option("--work-dir", type=PATH, metavar="DIR", help="A folder for temporary files, which every worker can read."),
    format_option,
    report_option,
    option("--summary", type=PATH, metavar="FILE.json", help="Also write the figures about the whole fleet."),
    option("--publish", is_flag=True, help="Also publish each meter's row to the MQTT broker."),
    broker_option,
    power_file_options,
    settings_options,
)


@click.group(short_help="Analyse the readings of many customers.")
def fleet() -> None:
    """Analyse the readings of many customers.

    Each command reads files of 15, 30 or 60-minute readings, or agents' state folders. It prints one row per meter,
    with the highest score first.

    \b
    Example:
      edge-agent fleet changes readings.csv --report changes.html
    """


@fleet.command(short_help="Cluster customers by their daily profiles.")
@common_options
def profiles(seed: int, **common: Any) -> None:
    """Cluster customers by their daily profiles, and find the half hours that best describe a day.

    This is the method of Kojury-Naftchali et al. (2021). The score is how far a meter's daily shape is from the fleet's
    median shape. A typical meter scores 1, and none is flagged.

    \b
    Example:
      edge-agent fleet profiles readings.csv --report profiles.html
    """
    _require_packages()
    from edge_agent.analysis.fleet.profiles import find_profiles

    def analyse(customers: "Fleet", workers: "WorkerPool", _options: ReadOptions) -> "FleetResult":
        return find_profiles(customers, workers, seed)

    _run(analyse, **common)


@fleet.command(short_help="Rank customers by how much their pattern changed.")
@option("--before", metavar="DATE..DATE", help="The earlier period; by default just before --after, and as long.")
@option(
    "--after",
    metavar="DATE..DATE",
    help="The later period; by default just after --before, or else the last four weeks.",
)
@common_options
def changes(before: str | None, after: str | None, seed: int, **common: Any) -> None:
    """Rank customers by how much their consumption pattern changed between two periods.

    A score of 1 or more is flagged. A change that the whole fleet shares, such as the season, does not count.

    \b
    Example:
      edge-agent fleet changes readings.csv --after 2013-03-04..2013-03-31
    """
    _require_packages()
    from edge_agent.analysis.fleet.changes import choose_periods, find_changes

    def analyse(customers: "Fleet", workers: "WorkerPool", _options: ReadOptions) -> "FleetResult":
        earlier, later = choose_periods(before, after, customers.period)
        return find_changes(customers, earlier, later, workers, seed)

    _run(analyse, **common)


@fleet.command(short_help="Find meters that may show less than is used.")
@option(
    "--weather",
    type=PATH,
    required=True,
    metavar="FILE",
    help="A table with any of temperature, humidity, dew point, wind speed, pressure and visibility. "
    "The score uses only the temperature, to allow for heating.",
)
@option(
    "--fast",
    is_flag=True,
    help="Fit each tree of the random forest on only 1,500 readings. "
    "The forest estimates how much each weather variable affects a meter, which is not part of the score.",
)
@option("--visits", type=click.IntRange(1), metavar="N", help="List only the N meters with the highest scores.")
@common_options
def anomalies(weather: Path, fast: bool, visits: int | None, seed: int, **common: Any) -> None:
    """Rank customers by the evidence that their meter shows less than they use.

    A score of 1 or more is flagged. A flag is a reason to inspect a meter, and is not proof of theft.

    \b
    Example:
      edge-agent fleet anomalies readings.csv --weather weather.csv --fast
    """
    _require_packages()
    from edge_agent.analysis.fleet.anomalies import find_anomalies
    from edge_agent.analysis.fleet.weather import read_weather

    def analyse(customers: "Fleet", workers: "WorkerPool", options: ReadOptions) -> "FleetResult":
        observations = read_weather(weather, options, customers.period)
        return find_anomalies(customers, observations, workers, seed, fast, visits)

    check_readable(weather)
    _run(analyse, **common)


def _require_packages() -> None:
    require_extra("analysis", needed_for="fleet", modules=["joblib", "matplotlib", "pyarrow", "scipy", "sklearn"])


def _run(
    analyse: Callable[["Fleet", "WorkerPool", ReadOptions], "FleetResult"],
    readings: list[Path],
    quality_column: str | None,
    jobs: int | None,
    scheduler: str | None,
    work_dir: Path | None,
    output_format: OutputFormat | None,
    report: Path | None,
    summary: Path | None,
    publish: bool,
    broker: str | None,
    config: Path | None,
    setting_overrides: list[str],
    **read_options: Any,
) -> None:
    """Load the readings, call `analyse`, and write its result in each form that the common options ask for."""
    from edge_agent.analysis.fleet.loading import load_fleet
    from edge_agent.analysis.fleet.workers import WorkerPool

    settings = load_settings(config, setting_overrides, flag_overrides={"broker.url": broker})
    check_writable(report)
    check_writable(summary)
    if work_dir and not work_dir.is_dir():
        raise InputError(f"--work-dir {work_dir} is not a folder")
    options = ReadOptions(**read_options, quality_column=quality_column)

    with tempfile.TemporaryDirectory(prefix="edge-agent-", dir=work_dir) as folder:
        if work_dir:
            Path(folder).chmod(0o755)  # workers may run as another user; the parent folder still controls access
        with progress("reading") as advance:
            customers = load_fleet(readings, options, Path(folder).resolve(), print_notice, advance)
        with progress("analysing") as advance:
            result = analyse(customers, WorkerPool(jobs, scheduler, advance), options)

    if summary:
        write_report(summary, json.dumps(result.summary, indent=1) + "\n")
    if report:
        write_report(report, result.html())
    _print_result(result, output_format)
    if publish:
        _publish_result(result, settings)


def _print_result(result: "FleetResult", output_format: OutputFormat | None) -> None:
    """Print the rows on standard output, and the notes and the meters that were left out on standard error.

    A meter that could not be analysed is left out. It gets a row with no score, unless `--visits` limits the rows.
    """
    rows = result.printed_rows()
    print_rows(rows, output_format, [column for column in TABLE_COLUMNS if column in rows[0]])
    print_notice("\n".join(result.notes))
    for meter, cause in sorted(result.left_out.items())[:MAX_LOGGED_LEFT_OUT]:
        print_notice(f"left out {meter}: {cause}")
    if len(result.left_out) > MAX_LOGGED_LEFT_OUT:
        print_notice(f"and {len(result.left_out) - MAX_LOGGED_LEFT_OUT:,} more, which are in the results with no score")


def _publish_result(result: "FleetResult", settings: Settings) -> None:
    """Publish each printed row that has a score (the listed rows) on its meter's topic, at a limited rate."""
    from edge_agent.adapters.mqtt.client import with_broker

    async def send(client: "aiomqtt.Client") -> None:
        started = time.monotonic()
        for count, (meter, payload) in enumerate(result.payloads()):
            await client.publish(settings.topics.output(meter, f"fleet/{result.command}"), payload, qos=1)
            await asyncio.sleep(started + count / MESSAGES_PER_SECOND - time.monotonic())

    run_async(with_broker(settings.broker, send))
    print_notice(f"messages published: {len(result.listed_rows()):,}")
