"""Whatever files a command was given, as one waveform or as power series."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.reader import PowerFile
from edge_agent.formats.files.power.series import MeterSeries, Summary
from edge_agent.formats.files.waveforms.piped import Pipe, is_pipe
from edge_agent.formats.files.waveforms.reader import WaveformFile, is_waveform
from edge_agent.model.errors import InputError
from edge_agent.model.names import check_level
from edge_agent.model.readings import Role

Recording = WaveformFile | list[tuple[MeterSeries, Summary]]


def open_recording(paths: Sequence[Path], options: ReadOptions, say: Callable[[str], None]) -> Recording:
    if options.meter is not None:
        check_level(options.meter)
    if is_pipe(paths[0]):
        if len(paths) > 1:
            raise InputError("standard input, or another pipe, cannot go on in further files")
        if (pipe := Pipe(paths[0])).has_samples(options):
            say((waveform := WaveformFile([pipe.path], options, pipe.source(options))).explain())
            return waveform
        paths = [pipe.saved()]
    files = [file for path in paths for file in (_samples_in(path) if path.is_dir() else [path])]
    if is_waveform(files[0], options):
        waveform = WaveformFile(files, options)
        say(waveform.explain())
        return waveform
    if len(files) > 1:
        raise InputError("give one power file at a time; only a waveform may go on through several")
    file = PowerFile(files[0], options)
    found = [(series, summary) for series, summary in map(file.series, file.meters) if summary.readings]
    if not found:
        cause = (
            "between --since and --until"
            if options.since or options.until
            else "as energy needs two times to become power"
        )
        raise InputError(f"{files[0]} has no readings {cause}")
    say(file.explain(*(summary for _, summary in found)))
    return found


def add_supplies(
    recording: Recording, paths: Mapping[Role, Path], options: ReadOptions, say: Callable[[str], None]
) -> Recording:
    """The options that pick columns are the grid's alone."""
    if not paths:
        return recording
    if not isinstance(recording, list) or len(recording) > 1:
        raise InputError("--solar and --battery go with the power of one meter; pick it with --meter")
    (grid, span), feeds = recording[0], list(recording)
    options = replace(
        options,
        meter=None,
        columns=(),
        export_columns=(),
        stamps=None,
        time_column=None,
        meter_column=None,
        counter=None,
        rate=None,
    )
    for role, path in paths.items():
        found = open_recording([path], options, lambda text, role=role: say(f"{role}: {text}"))  # type: ignore[misc]
        if not isinstance(found, list) or len(found) > 1:
            raise InputError(f"--{role} takes a file with the power of one meter, which {path} is not")
        series, summary = found[0]
        if summary.last < span.first or summary.first > span.last:
            raise InputError(f"{path} has no time in common with the grid's readings; check the files and --timezone")
        if role == "solar" and summary.kwh < 0:
            say("solar: its values are negative, so they are taken as production")
            series = replace(series, parts=[replace(part, factor=-part.factor) for part in series.parts])
        feeds.append((replace(series, meter=grid.meter, role=role), summary))
    return feeds


def _samples_in(folder: Path) -> list[Path]:
    """BLUED's folders hold a list of events beside the numbered files of samples."""
    found = [path for path in folder.iterdir() if re.search(r"ivdata|\.(wav|flac)$", path.name, re.IGNORECASE)]
    if not found:
        raise InputError(f"{folder} is a folder, and has no WAV, FLAC or BLUED files; name a file")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name))
