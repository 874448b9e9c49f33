"""`detect`, the public function that does what the `detect` command does, on a file or a pandas Series."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from edge_agent.analysis import detection
from edge_agent.analysis.arguments import (
    DateOrder,
    DecimalMark,
    FilePath,
    Names,
    PandasData,
    Stamps,
    Time,
    as_paths_or_table,
    errors_naming_keywords,
    name_keywords,
    read_options,
)
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.recording import add_solar_and_battery, open_recording
from edge_agent.formats.files.waveforms.reader import WaveformFile
from edge_agent.model.errors import InputError
from edge_agent.model.message_base import Message
from edge_agent.model.readings import Role
from edge_agent.model.settings import validated
from edge_agent.model.settings_file import merge, nest, read_settings_file
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings

log = logging.getLogger("edge_agent.analysis")

DEFAULT_METER = "meter"  # for a Series, which has no file name to take it from
# The keys of a settings file that concern only the running agent. They are ignored, so that its file can be used here.
AGENT_ONLY_KEYS = (
    "broker",
    "cluster",
    "home_assistant",
    "http",
    "limits",
    "log",
    "name",
    "price",
    "record",
    "sources",
    "state",
    "topics",
    "webhook",
)


def detect(
    source: FilePath | Sequence[FilePath] | PandasData,
    meter: str | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    config: FilePath | None = None,
    timezone: str | None = None,
    since: Time | None = None,
    until: Time | None = None,
    unit: str | None = None,
    solar: FilePath | PandasData | None = None,
    battery: FilePath | PandasData | None = None,
    column: Names | None = None,
    export_column: Names | None = None,
    time_column: str | None = None,
    meter_column: str | None = None,
    counter: bool | None = None,
    stamps: Stamps | None = None,
    hold: float | None = None,
    date_order: DateOrder | None = None,
    decimal: DecimalMark | None = None,
    rate: float | None = None,
    channels: str | None = None,
    voltage_scale: float | None = None,
    current_scale: float | None = None,
    start: Time | None = None,
) -> list[Message]:
    """Run all the agent's detectors on a recording, and return the messages that `edge-agent detect` prints for it.

    `pandas.DataFrame(messages)` makes a table of them. How the source was interpreted is logged at the level INFO.
    Input that cannot be used raises `InputError`.

    >>> import pandas as pd
    >>> times = pd.date_range("2024-03-01 07:00", periods=300, freq="s")
    >>> watts = pd.Series([100] * 100 + [2100] * 100 + [100] * 100, index=times)
    >>> messages = detect(watts, meter="home")
    >>> [(f"{event.time:%H:%M:%S}", event.delta_w) for event in messages if event.type == "appliance_event"]
    [('07:01:40', 2000.0), ('07:03:20', -2000.0)]
    >>> detect(watts, settings={"power.least_step_w": 5000})
    []

    Args:
        source: A file of power, energy or waveform samples; the files of one waveform in order; or a pandas Series of
            watts with a time index. A Series may be unsorted, have NaN for missing readings, or be a DataFrame with
            one column.
        meter: The name to give the meter, or the one to select from a file of several. The default is the file's
            name, or "meter" for a Series.
        settings: Settings by dotted key or in nested dicts, such as `{"hours.confidence": 0.99}`. They override
            `config`. Unlike the command, this function ignores `EDGE_AGENT_*` variables.
        config: A TOML file of settings.
        timezone: The home's time zone, such as "Europe/Berlin", which is also that of times that state none. The
            default is UTC, even if a Series' index has another zone.
        since: Skip what comes before this date or time.
        until: Stop at this time, or at the end of this date.
        unit: The unit of the readings, such as "W", "kW", "Wh" or "kWh". A Series is in watts unless this is given.
        solar: A file or Series of solar production, which is added to the grid power.
        battery: A file or Series of battery power, with discharge positive, which is added to the grid power.
        column: The column of a power file to read, or several to add up.
        export_column: The column or columns of exported power or energy, which are subtracted.
        time_column: The column of timestamps.
        meter_column: The column that names each row's meter.
        counter: Whether energy is a cumulative counter, and not an amount for each interval.
        stamps: Whether each timestamp marks the start or the end of its interval.
        hold: The longest time in seconds for which a power reading stays valid. A longer pause is a gap.
        date_order: The order of day, month and year in ambiguous dates such as 01/02/2024.
        decimal: The decimal mark, for ambiguous numbers such as 1.234.
        rate: The sample rate of a waveform in Hz, if the file does not show it.
        channels: What each channel of a waveform carries, as in "v,i,-": voltage, current, or nothing of use.
        voltage_scale: The volts that a sample value of 1 (full scale in audio) stands for.
        current_scale: The amperes that a sample value of 1 stands for. It is negative for a reversed clamp.
        start: The time of a waveform's first sample. The default is the one in the file, or else 1970-01-01.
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
        rate=rate,
        channels=channels,
        voltage_scale=voltage_scale,
        current_scale=current_scale,
        start=start,
    )
    detection_settings = _load_settings(config, settings or {}, options.timezone)
    grid = as_paths_or_table(source, options)
    if isinstance(grid, Table) and meter is None:
        options = replace(options, meter=DEFAULT_METER)
    supplies: dict[Role, Path | Table] = {}
    supply_of_role: dict[Role, object] = {"solar": solar, "battery": battery}
    for role, supply in supply_of_role.items():
        if supply is not None:
            paths_or_table = as_paths_or_table(supply, options)
            supplies[role] = paths_or_table if isinstance(paths_or_table, Table) else paths_or_table[0]

    with errors_naming_keywords():
        recording = open_recording(grid, options, _log_report)
        recording = add_solar_and_battery(recording, supplies, options, _log_report)
        messages = list(detection.detect(recording, detection_settings, progress=lambda done, total: None))
    if isinstance(recording, WaveformFile) and recording.non_finite_samples:
        text = f"{recording.non_finite_samples:,} samples were not finite numbers, and count as gaps"
        warnings.warn(text, stacklevel=2)
    return messages


def _log_report(text: str) -> None:
    log.info("%s", name_keywords(text))


def _load_settings(config: FilePath | None, overrides: Mapping[str, Any], timezone: str | None) -> DetectionSettings:
    """Merge and validate the settings of the detectors, in the same order as the command does."""
    if not isinstance(overrides, Mapping):
        raise InputError('settings must be a dict, such as {"hours.confidence": 0.99}')
    values = read_settings_file(Path(config).expanduser()) if config is not None else {}
    values = {key: value for key, value in values.items() if key not in AGENT_ONLY_KEYS}
    for key, value in overrides.items():
        values = merge(values, nest(key, value))
    if timezone is not None:
        values["timezone"] = timezone
    settings = validated(DetectionSettings, values)
    try:
        Meter("trial", settings)  # some combinations of settings fail only when the detectors are built
    except (ValueError, OverflowError) as error:
        raise InputError(f"no meter can run with these settings: {error}") from None
    return settings
