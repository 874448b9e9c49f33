"""The entry point for reading files: takes the paths that a command was given, and returns a `Recording`.

A path may be a file, a folder of waveform files, a named pipe, or `-` for standard input. Its content decides whether
it is read as a waveform or as power. The `report` callback receives text for the user on how the input was read.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeGuard

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.formats.files.power.series import MeterSeries, SeriesSummary
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.waveforms.piped import Pipe, is_pipe
from edge_agent.formats.files.waveforms.reader import WaveformFile, is_waveform
from edge_agent.model.errors import InputError
from edge_agent.model.names import validated_topic_level
from edge_agent.model.readings import Role

PowerRecording = list[tuple[MeterSeries, SeriesSummary]]
"""A series of watts and its summary for each meter, and for any solar or battery file."""
Recording = WaveformFile | PowerRecording

# The files that are read from a folder. BLUED, a public waveform data set, has "ivdata" in the names of its sample
# files. Matching that, and not their extension, leaves out the list of events in the same folder.
WAVEFORM_FILE_NAME = re.compile(r"ivdata|\.(wav|flac)$", re.IGNORECASE)


def open_recording(paths: Sequence[Path] | Table, options: ReadOptions, report: Callable[[str], None]) -> Recording:
    """Open one power file or table in memory, or one waveform that may continue through several files."""
    if options.meter is not None:
        validated_topic_level(options.meter)  # raises an error if the name cannot be part of an MQTT topic
    if isinstance(paths, Table):
        return _read_power(paths, options, report)
    if is_pipe(paths[0]):
        if len(paths) > 1:
            raise InputError("standard input, or another pipe, cannot be combined with other files")
        pipe = Pipe(paths[0])
        if pipe.has_binary_samples(options):
            waveform = WaveformFile([pipe.path], options, pipe.source(options))
            report(waveform.explain())
            return waveform
        paths = [pipe.save_to_file()]
    files = _expand_folders(paths)
    if is_waveform(files[0], options):
        waveform = WaveformFile(files, options)
        report(waveform.explain())
        return waveform
    if len(files) > 1:
        raise InputError("give one power file at a time; only a waveform can continue through several files")
    return _read_power(files[0], options, report)


def add_solar_and_battery(
    recording: Recording, sources: Mapping[Role, Path | Table], options: ReadOptions, report: Callable[[str], None]
) -> Recording:
    """Return the recording of a grid meter, extended with the series in its solar and battery files."""
    if not sources:
        return recording
    if not _is_power_of_one_meter(recording):
        raise InputError("--solar and --battery need the power readings of a single meter; select it with --meter")
    [(grid, grid_summary)] = recording
    extended = list(recording)
    for role, source in sources.items():
        path = _path_of(source)
        series, summary = _read_solar_or_battery(role, source, options, report)
        if summary.last < grid_summary.first or summary.first > grid_summary.last:
            raise InputError(f"{path} does not overlap in time with the grid readings; check the files and --timezone")
        if role == "solar" and summary.kwh < 0:
            report("solar: the values are negative, so their sign is reversed to give production")
            series = series.negated()
            summary = replace(summary, kwh=-summary.kwh)
        extended.append((replace(series, meter=grid.meter, role=role), summary))
    return extended


def _is_power_of_one_meter(recording: Recording) -> TypeGuard[PowerRecording]:
    return not isinstance(recording, WaveformFile) and len(recording) == 1


def _path_of(source: Path | Table) -> Path:
    return source.path if isinstance(source, Table) else source


def _read_power(source: Path | Table, options: ReadOptions, report: Callable[[str], None]) -> PowerRecording:
    """Return the series of every meter in the file that has readings."""
    file = PowerFile(source, options)
    path = file.path
    every_meter = [file.series(meter) for meter in file.meters]
    recording = [(series, summary) for series, summary in every_meter if summary.readings]
    if not recording:
        if options.since or options.until:
            raise InputError(f"{path} has no readings between --since and --until")
        # `PowerFile` refuses a file with no readable row, so these readings were lost in the conversion to watts.
        raise InputError(f"{path} has no usable readings; converting energy to power needs at least two timestamps")
    report(file.explain(*(summary for _, summary in recording)))
    return recording


def _read_solar_or_battery(
    role: Role, source: Path | Table, options: ReadOptions, report: Callable[[str], None]
) -> tuple[MeterSeries, SeriesSummary]:
    """Read a solar or battery file, ignoring the options that describe the layout of the grid meter's file."""
    general_options = replace(
        options,
        meter=None,
        columns=(),
        export_columns=(),
        stamps=None,  # whether timestamps are the starts or the ends of intervals
        time_column=None,
        meter_column=None,
        counter=None,  # whether the values are a cumulative energy counter
        rate=None,  # the sample rate, which would make the file a waveform
    )
    paths = source if isinstance(source, Table) else [source]
    recording = open_recording(paths, general_options, lambda text: report(f"{role}: {text}"))
    if not _is_power_of_one_meter(recording):
        path = _path_of(source)
        raise InputError(f"--{role} needs the power readings of a single meter, but {path} holds something else")
    return recording[0]


def _expand_folders(paths: Sequence[Path]) -> list[Path]:
    """Replace each folder with the waveform files in it."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        waveforms = [file for file in path.iterdir() if WAVEFORM_FILE_NAME.search(file.name)]
        if not waveforms:
            raise InputError(f"{path} is a folder with no WAV, FLAC or BLUED files; name a file instead")
        files += sorted(waveforms, key=_natural_sort_key)
    return files


def _natural_sort_key(path: Path) -> str:
    """Pad the numbers in a file's name, so that 9 sorts before 10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name)
