"""`appliances`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from edge_agent.accounting.days import DailyUsage
from edge_agent.app.cli.files import read, recording_options, settings_for
from edge_agent.app.cli.options import Format, option
from edge_agent.app.cli.output import chosen, print_rows, progress, say
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.messages import ApplianceRun

RUN_COLUMNS = ("meter", "time", "end_time", "appliance", "appliance_name", "kind", "energy_wh")


@click.command()
@option("--runs", is_flag=True, help="List each use instead.")
@recording_options
def appliances(
    files: list[Path], runs: bool, form: Format | None, config: Path | None, assignments: list[str], **reading: Any
) -> None:
    """Print each day's kWh by appliance, from a recording or an agent's state folder."""
    from edge_agent.adapters.sqlite.folder import DATABASE
    from edge_agent.adapters.sqlite.offline import read_runs, read_usage
    from edge_agent.analysis.detection import detect

    options = ReadOptions(**reading)
    usage: dict[str, DailyUsage] = {}
    if (files[0] / DATABASE).exists():
        usage = {meter: days for meter, days in read_usage(files[0]) if options.meter in (None, meter)}
        found = [run for run in (read_runs(files[0]) if runs else ()) if options.meter in (None, run.meter)]
    else:
        settings, recording = settings_for(config, assignments, options), read(files, options)
        with progress("detecting") as advance:
            messages = detect(recording, settings, advance, usage=usage)
            found = [message for message in messages if runs and isinstance(message, ApplianceRun)]
    if runs:
        _print_runs(found, form)
    elif usage:
        _print_days(usage, form)
    else:
        say("no day is over yet" + (f" for meter {options.meter}" if options.meter else ""))


def _print_runs(runs: Iterable[ApplianceRun], form: Format | None) -> None:
    rows = [{key: getattr(run, key) for key in RUN_COLUMNS} for run in runs]
    print_rows([row | {key: f"{row[key]:%FT%TZ}" for key in ("time", "end_time")} for row in rows], form, RUN_COLUMNS)


def _print_days(usage: dict[str, DailyUsage], form: Format | None) -> None:
    from edge_agent.analysis.usage_report import flow_rows, long_rows, wide_rows

    if chosen(form) != "table":
        print_rows([row for meter, days in usage.items() for row in long_rows(meter, days)], form, ())
        return
    for meter, days in usage.items():
        flows = flow_rows(days)
        by_date = {date: {"kWh": sum(row.values())} | row | flows[date] for date, row in wide_rows(days).items()}
        headings = list(next(iter(by_date.values()), ()))
        by_date["all"] = {heading: sum(row[heading] for row in by_date.values()) for heading in headings}
        rows = [{"date": date} | {key: f"{kwh:,.2f}" for key, kwh in row.items()} for date, row in by_date.items()]
        if len(usage) > 1:
            say(f"\n{meter}")
        print_rows(rows, form, ["date", *headings])
