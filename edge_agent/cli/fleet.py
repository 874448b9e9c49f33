"""`fleet profiles`, `fleet changes` and `fleet anomalies`."""

import json
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from edge_agent.cli.loop import run_async
from edge_agent.cli.options import (
    BrokerOption,
    FormatOption,
    Load,
    ReportOption,
    settings_options,
    sharing,
    table_options,
)
from edge_agent.cli.output import check_writable, print_rows, progress, say, write_report
from edge_agent.errors import InputError
from edge_agent.extras import require
from edge_agent.recordings.files import first_bytes
from edge_agent.recordings.options import ReadOptions

if TYPE_CHECKING:
    from edge_agent.fleet.customers import Fleet
    from edge_agent.fleet.findings import Findings
    from edge_agent.fleet.workers import Workers

app = typer.Typer(no_args_is_help=True, help="Analyses of many customers' readings.")
MOST_NAMED = 20


@dataclass(frozen=True)
class Job:
    readings: Annotated[
        list[Path], Argument(metavar="READINGS...", help="Wide or long files, or agents' state folders.")
    ]
    quality_column: Annotated[
        str | None, Option(metavar="NAME", help="The column that marks missing and revised records.")
    ] = None
    seed: Annotated[int, Option(min=0)] = 0
    jobs: Annotated[int | None, Option(min=1, help="Local processes; by default one a core.")] = None
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")] = None
    work_dir: Annotated[Path | None, Option(metavar="DIR", help="For the partitions; every worker must see it.")] = None
    form: FormatOption = None
    report: ReportOption = None
    summary: Annotated[
        Path | None, Option(metavar="FILE.json", help="Also write the figures about the whole fleet.")
    ] = None
    publish: Annotated[bool, Option("--publish", help="Send each meter's row to the broker.")] = False
    broker: BrokerOption = None

    def run(self, table: ReadOptions, load: Load, analyse: Callable[["Fleet", "Workers"], "Findings"]) -> None:
        from edge_agent.fleet.customers import gather
        from edge_agent.fleet.workers import Workers

        settings = load({"broker.url": self.broker})
        check_writable(self.report)
        check_writable(self.summary)
        if self.work_dir and not self.work_dir.is_dir():
            raise InputError(f"--work-dir {self.work_dir} is no folder")
        with tempfile.TemporaryDirectory(prefix="edge-agent-", dir=self.work_dir) as folder:
            if self.work_dir:
                Path(folder).chmod(0o755)  # workers may run as another user; the parent folder decides who gets here
            with progress("reading") as advance:
                fleet = gather(
                    self.readings,
                    replace(table, quality_column=self.quality_column),
                    Path(folder).resolve(),
                    say,
                    advance,
                )
            with progress("analysing") as advance:
                findings = analyse(fleet, Workers(self.jobs, self.scheduler, advance))
        self._show(findings)
        if self.publish:
            run_async(findings.publish(settings))
            say(f"published {len(findings.rows):,} findings")

    def _show(self, findings: "Findings") -> None:
        if self.summary:
            write_report(self.summary, json.dumps(findings.summary, indent=1) + "\n")
        if self.report:
            write_report(self.report, findings.page())
        print_rows(
            findings.all_rows(),
            self.form,
            [key for key in ("meter", "score", "flagged", "reason") if key in findings.rows[0]],
        )
        say("\n".join(findings.notes))
        for meter, cause in sorted(findings.left_out.items())[:MOST_NAMED]:
            say(f"left out {meter}: {cause}")
        if len(findings.left_out) > MOST_NAMED:
            say(f"and {len(findings.left_out) - MOST_NAMED:,} more, which are in the results with no score")


def _require_extra() -> None:
    require("analysis", "fleet", "joblib", "matplotlib", "pyarrow", "scipy", "sklearn")


shared = sharing(job=Job, table=table_options, load=settings_options)


@app.command()
@shared
def profiles(job: Job, table: ReadOptions, load: Load) -> None:
    """Cluster customers by their daily profiles, and find the time slots that tell the most."""
    _require_extra()
    from edge_agent.fleet.profiles import find_profiles

    job.run(table, load, lambda fleet, workers: find_profiles(fleet, workers, job.seed))


@app.command()
@shared
def changes(
    job: Job,
    table: ReadOptions,
    load: Load,
    before: Annotated[
        str | None, Option(metavar="DATE..DATE", help="By default the weeks just before --after.")
    ] = None,
    after: Annotated[str | None, Option(metavar="DATE..DATE", help="By default the last four weeks.")] = None,
) -> None:
    """Rank customers by how much their pattern changed between two periods."""
    _require_extra()
    from edge_agent.fleet.changes import choose_periods, find_changes

    job.run(
        table,
        load,
        lambda fleet, workers: find_changes(fleet, *choose_periods(before, after, fleet.period), workers, job.seed),
    )


@app.command()
@shared
def anomalies(
    job: Job,
    table: ReadOptions,
    load: Load,
    weather: Annotated[
        Path, Option(metavar="FILE", help="Temperature, humidity, dew point, wind speed, pressure, visibility.")
    ],
    fast: Annotated[bool, Option("--fast", help="Grow each tree on 1,500 readings.")] = False,
) -> None:
    """Find customers whose readings deserve a look."""
    _require_extra()
    from edge_agent.fleet.anomalies import find_anomalies
    from edge_agent.fleet.weather import read_weather

    first_bytes(weather)  # a mistake shows now, not after the readings are read
    job.run(
        table,
        load,
        lambda fleet, workers: find_anomalies(
            fleet, read_weather(weather, table, fleet.period), workers, job.seed, fast
        ),
    )
