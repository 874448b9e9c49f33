"""Reads a fleet (the customers to be analysed) from files of readings and from agents' state folders.

The fleet stores each meter's mean power by half hour (slot) in partitions, which are small files for worker processes.
"""

from collections.abc import Callable, Sequence
from datetime import tzinfo
from pathlib import Path

import numpy as np

from edge_agent.adapters.sqlite.offline import read_energy
from edge_agent.analysis.fleet.customers import Fleet
from edge_agent.analysis.fleet.periods import SLOT_S
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.formats.files.power.series import MeterSeries
from edge_agent.formats.files.power.times.zones import wall_times
from edge_agent.model.errors import InputError

SLOTS_PER_HOUR = 2


def load_fleet(
    paths: Sequence[Path],
    options: ReadOptions,
    folder: Path,
    log: Callable[[str], None],
    progress: Callable[[float, float | None], None],
) -> Fleet:
    """Read every meter in `paths` into a fleet whose partition files are written to `folder`.

    The fleet leaves out a meter whose readings are over an hour apart, or fill too little of any half hour.
    `log` receives a description of how each input was read. `progress` receives the meters done and their total.
    """
    fleet = Fleet(folder)
    for path in paths:
        if path.is_dir():
            _add_state_folder(fleet, path, options, log)
        else:
            _add_file(fleet, path, options, log, progress)
    fleet.finish()
    if not fleet.size:
        cause = next(iter(fleet.left_out.values()), "the record is empty")
        raise InputError(f"no meter has 15, 30 or 60-minute readings: {cause}")
    return fleet


def _add_file(
    fleet: Fleet,
    path: Path,
    options: ReadOptions,
    log: Callable[[str], None],
    progress: Callable[[float, float | None], None],
) -> None:
    """Add a file's meters. An unreadable meter is left out, but the whole file is refused if most are unreadable."""
    # As a fleet, a file may have a column per meter, its estimated rows are skipped, and kWh is the default unit.
    file = PowerFile(path, options, as_fleet=True)
    for meter in file.empty_meters:
        fleet.leave_out(meter, "it has no readings")

    summaries = []
    errors = []
    for done, meter in enumerate(file.meters, 1):
        try:
            series, summary = file.series(meter)
        except InputError as error:
            errors.append(error)
            fleet.leave_out(meter, str(error).removeprefix(f"{path}: "))
        else:
            if summary.readings:
                summaries.append(summary)
            _add_series(fleet, series, options.zone)
        progress(done, len(file.meters))

    if len(errors) > len(file.meters) / 2:
        raise errors[0]
    if summaries:
        log(file.explain(*summaries))


def _add_series(fleet: Fleet, series: MeterSeries, zone: tzinfo) -> None:
    """Add one meter's readings, with their times converted to the local clock."""
    chunks = list(series.intervals())
    if chunks:
        times, watts, seconds = (np.concatenate(column) for column in zip(*chunks, strict=True))
    else:
        times = watts = seconds = np.empty(0)
    fleet.add(series.meter, wall_times(times, zone), watts, seconds)


def _add_state_folder(fleet: Fleet, path: Path, options: ReadOptions, log: Callable[[str], None]) -> None:
    """Add the half-hourly energy that an agent has stored for its meters."""
    size_before = fleet.size
    since, until = options.span  # --since and --until, in seconds since 1970
    for meter, half_hours, _daily_totals in read_energy(path):
        slots, wh = np.array(half_hours).T  # these slots are half hours since 1970 in UTC
        starts = slots * SLOT_S
        inside = (starts >= since) & (starts < until)
        times = wall_times(starts[inside], options.zone)
        fleet.add(meter, times, SLOTS_PER_HOUR * wh[inside], np.full(len(times), float(SLOT_S)))
    log(f"{path}: an agent's record of half-hourly energy, {fleet.size - size_before:,} meters")
