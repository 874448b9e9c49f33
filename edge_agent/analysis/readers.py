"""`read_power` and `read_waveform`, the public functions that return a file's content as arrays.

They use the readers of the `detect` command, which docs/files.md describes. Unlike that command, they hold the whole
recording in memory.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from edge_agent.analysis.arguments import (
    DateOrder,
    DecimalMark,
    FilePath,
    Names,
    Stamps,
    Time,
    as_paths,
    errors_naming_keywords,
    name_keywords,
    read_options,
)
from edge_agent.formats.files.power.columns.names import quote_names
from edge_agent.formats.files.recording import open_recording
from edge_agent.formats.files.waveforms.reader import WaveformFile
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats, Samples

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class PowerReadings:
    """One meter's net power, in order of time. Missing readings are left out."""

    meter: str
    time: NDArray[np.datetime64] = field(repr=False)
    """The start of each reading's interval, in UTC."""
    watts: Floats = field(repr=False)
    """The mean power in each interval: import minus export."""
    duration_s: Floats = field(repr=False)
    """The length of each interval. Where it ends before the next begins, there is a gap."""
    description: str
    """How the file was interpreted, as the command reports it."""

    def to_frame(self) -> "pandas.DataFrame":
        """Return a DataFrame with the columns `watts` and `duration_s`, indexed by time in UTC."""
        import pandas

        index = pandas.DatetimeIndex(self.time, tz="UTC", name="time")
        return pandas.DataFrame({"watts": self.watts, "duration_s": self.duration_s}, index=index)


@dataclass(frozen=True, eq=False)
class Waveform:
    """Evenly spaced samples of voltage and current. Missing samples are NaN."""

    meter: str
    volts: Samples | None = field(repr=False)
    """Of shape (n,), or (n, phases) if there are several. None if only the current was recorded."""
    amps: Samples = field(repr=False)
    """Of shape (n,), or (n, phases) if there are several."""
    sample_rate: float
    """In Hz."""
    start: datetime
    """The time of the first sample, in UTC."""
    description: str
    """How the file was interpreted, as the command reports it."""

    def to_frame(self) -> "pandas.DataFrame":
        """Return a DataFrame indexed by `time_s` since `start`. Several phases are `amps_1`, `amps_2` and so on."""
        import pandas

        columns = {}
        for name, samples in [("volts", self.volts), ("amps", self.amps)]:
            if samples is None:
                continue
            if samples.ndim == 1:
                columns[name] = samples
            else:
                columns |= {f"{name}_{phase}": column for phase, column in enumerate(samples.T, 1)}
        index = pandas.Index(np.arange(len(self.amps)) / self.sample_rate, name="time_s")
        return pandas.DataFrame(columns, index=index)


def read_power(
    path: FilePath,
    meter: str | None = None,
    *,
    timezone: str | None = None,
    since: Time | None = None,
    until: Time | None = None,
    unit: str | None = None,
    column: Names | None = None,
    export_column: Names | None = None,
    time_column: str | None = None,
    meter_column: str | None = None,
    counter: bool | None = None,
    stamps: Stamps | None = None,
    hold: float | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
) -> PowerReadings:
    """Read a file of power or energy readings, such as a utility's export, and return one meter's net watts.

    The layout, the unit and the form of the times are inferred. The keywords correct that, and mean what they do for
    `detect`. If the file has several meters, `meter` must select one. An unusable file raises `InputError`.

    >>> from pathlib import Path
    >>> _ = Path("usage.csv").write_text("Date;Import (kWh)\\n21.03.2024 10:00;0,25\\n21.03.2024 10:30;0,5\\n")
    >>> readings = read_power("usage.csv", timezone="Europe/Berlin")
    >>> readings.watts.tolist(), str(readings.to_frame().index[0])
    ([500.0, 1000.0], '2024-03-21 09:00:00+00:00')
    """
    options = read_options(
        meter=meter,
        timezone=timezone,
        since=since,
        until=until,
        unit=unit,
        column=column,
        export_column=export_column,
        time_column=time_column,
        meter_column=meter_column,
        counter=counter,
        stamps=stamps,
        hold=hold,
        date_order=date_order,
        decimal=decimal,
    )
    reports: list[str] = []
    with errors_naming_keywords():
        recording = open_recording(as_paths(path), options, reports.append)
    if isinstance(recording, WaveformFile):
        raise InputError(f"{path} holds a waveform, and not power readings; use read_waveform")
    if len(recording) > 1:
        names = quote_names([series.meter for series, _ in recording])
        raise InputError(f"{path} has {len(recording):,} meters; select one of {names} with `meter`")
    [(series, _)] = recording
    epoch_s, watts, duration_s = map(np.concatenate, zip(*series.intervals(), strict=True))
    time = np.round(epoch_s * 1e6).astype(np.int64).astype("datetime64[us]")
    return PowerReadings(series.meter, time, watts, duration_s, name_keywords("\n".join(reports)))


def read_waveform(
    path: FilePath | Sequence[FilePath],
    meter: str | None = None,
    *,
    rate: float | None = None,
    channels: str | None = None,
    voltage_scale: float | None = None,
    current_scale: float | None = None,
    start: Time | None = None,
    timezone: str | None = None,
    since: Time | None = None,
    until: Time | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
) -> Waveform:
    """Read a WAV, FLAC, COMTRADE or text file, or several in order, and return the samples in volts and amperes.

    The keywords mean what they do for `detect`. An unusable file raises `InputError`.

    >>> import numpy as np
    >>> volts = 325 * np.sin(2 * np.pi * 50 * np.arange(4000) / 4000)
    >>> np.savetxt("samples.txt", np.column_stack([volts, volts / 50]))
    >>> waveform = read_waveform("samples.txt", rate=4000)
    >>> waveform.amps.shape, float(waveform.amps.max())
    ((4000,), 6.5)
    """
    options = read_options(
        meter=meter,
        rate=rate,
        channels=channels,
        voltage_scale=voltage_scale,
        current_scale=current_scale,
        start=start,
        timezone=timezone,
        since=since,
        until=until,
        date_order=date_order,
        decimal=decimal,
    )
    with errors_naming_keywords():
        file = open_recording(as_paths(path), options, report=lambda text: None)
        if not isinstance(file, WaveformFile):
            raise InputError(f"{path} holds power readings; use read_power, or give --rate if these are samples")
        frames = list(file.frames())
    first, last = frames[0], frames[-1]
    sample_count = last.index + len(last) - first.index
    volts = np.full((sample_count, len(first.volts)), np.nan, np.float32)
    amps = np.full((sample_count, len(first.amps)), np.nan, np.float32)
    for frame in frames:
        rows = slice(frame.index - first.index, frame.index - first.index + len(frame))
        volts[rows] = frame.volts.T
        amps[rows] = frame.amps.T
    return Waveform(
        meter=file.meter,
        volts=_without_single_phase_axis(volts) if volts.shape[1] else None,
        amps=_without_single_phase_axis(amps),
        sample_rate=file.rate,
        start=datetime.fromtimestamp(first.time, UTC),
        description=name_keywords(file.explain()),
    )


def _without_single_phase_axis(samples: Samples) -> Samples:
    return samples[:, 0] if samples.shape[1] == 1 else samples
