"""The `appliances` command: energy by appliance and day, or a list of runs, from a recording or a state folder.

A run is one use of an appliance, from switching on to switching off. A state folder holds an agent's database.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from edge_agent.accounting.days import DailyUsage
from edge_agent.app.cli.files import read_recording, recording_options, settings_for_recording
from edge_agent.app.cli.options import OutputFormat, examples, option
from edge_agent.app.cli.output import print_notice, print_rows, progress, resolve_format
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.messages import ApplianceRun

RUN_COLUMNS = ("meter", "time", "end_time", "appliance", "appliance_name", "kind", "energy_wh")


@click.command(
    epilog=examples(
        {
            "Each day's kWh by appliance in your own file": "edge-agent appliances readings.csv",
            "Every run that an agent has stored in the folder named state": "edge-agent appliances state --runs",
        }
    )
)
@option("--runs", "list_runs", is_flag=True, help="List each run (one use of an appliance) instead of daily totals.")
@recording_options
def appliances(
    files: list[Path],
    list_runs: bool,
    output_format: OutputFormat | None,
    config: Path | None,
    setting_overrides: list[str],
    **read_options: Any,
) -> None:
    """Print each day's energy use by appliance.

    FILE is a recording, or an agent's state folder.
    """
    from edge_agent.adapters.sqlite.folder import DATABASE
    from edge_agent.adapters.sqlite.offline import read_runs, read_usage
    from edge_agent.analysis.detection import detect

    options = ReadOptions(**read_options)
    usage_by_meter: dict[str, DailyUsage] = {}
    runs: list[ApplianceRun] = []
    is_state_folder = (files[0] / DATABASE).exists()
    if is_state_folder:
        for path in files[1:]:
            print_notice(f"ignored {path}, because a state folder is read on its own")
        usage_by_meter = {meter: usage for meter, usage in read_usage(files[0]) if options.meter in (None, meter)}
        if list_runs:
            runs = [run for run in read_runs(files[0]) if options.meter in (None, run.meter)]
    else:
        settings = settings_for_recording(config, setting_overrides, options)
        recording = read_recording(files, options)
        with progress("detecting") as advance:
            for message in detect(recording, settings, advance, usage=usage_by_meter):  # this fills usage_by_meter
                if list_runs and isinstance(message, ApplianceRun):
                    runs.append(message)

    if list_runs:
        _print_runs(runs, output_format)
    elif usage_by_meter:
        _print_days(usage_by_meter, output_format)
    elif options.meter:
        print_notice(f"there is no complete day yet for meter {options.meter}")
    else:
        print_notice("there is no complete day yet")


def _print_runs(runs: Iterable[ApplianceRun], output_format: OutputFormat | None) -> None:
    rows = []
    for run in runs:
        row = {column: getattr(run, column) for column in RUN_COLUMNS}
        row["time"] = f"{run.time:%FT%TZ}"
        row["end_time"] = f"{run.end_time:%FT%TZ}"
        rows.append(row)
    print_rows(rows, output_format, RUN_COLUMNS)


def _print_days(usage_by_meter: dict[str, DailyUsage], output_format: OutputFormat | None) -> None:
    """Print one table for each meter, or in the other formats one row for each meter, day and appliance."""
    from edge_agent.analysis.usage_report import rows_by_day_and_appliance

    if resolve_format(output_format) == "table":
        for meter, usage in usage_by_meter.items():
            if len(usage_by_meter) > 1:
                print_notice(f"\n{meter}")
            _print_day_table(usage)
    else:
        rows: list[dict[str, Any]] = []
        for meter, usage in usage_by_meter.items():
            rows.extend(rows_by_day_and_appliance(meter, usage))
        print_rows(rows, output_format, columns=())  # only a table uses `columns`; these formats print every field


def _print_day_table(usage: DailyUsage) -> None:
    """Print a row for each day and one of totals. The columns are kWh: in all, by appliance, and by energy flow."""
    from edge_agent.analysis.usage_report import appliance_kwh_by_date, flow_kwh_by_date

    flows_by_date = flow_kwh_by_date(usage)  # the flows are import, export, solar and battery
    kwh_by_date = {}
    for date, by_appliance in appliance_kwh_by_date(usage).items():
        kwh_by_date[date] = {"kWh": sum(by_appliance.values()), **by_appliance, **flows_by_date[date]}
    days = list(kwh_by_date.values())
    headings = list(days[0]) if days else []
    kwh_by_date["all"] = {heading: sum(day[heading] for day in days) for heading in headings}

    rows = []
    for date, kwh_by_heading in kwh_by_date.items():
        cells = {heading: f"{kwh:,.2f}" for heading, kwh in kwh_by_heading.items()}
        rows.append({"date": date, **cells})
    print_rows(rows, "table", ["date", *headings])
