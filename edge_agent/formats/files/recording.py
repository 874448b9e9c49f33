"""Whatever files a command was given, as one waveform or as power series."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import PowerFile
from edge_agent.formats.files.series import Series, Summary
from edge_agent.formats.files.waveforms import WaveformFile, is_waveform
from edge_agent.model.errors import InputError
from edge_agent.model.names import check_level

Recording = WaveformFile | list[tuple[Series, Summary]]


def open_recording(paths: Sequence[Path], options: ReadOptions, say: Callable[[str], None]) -> Recording:
    if options.meter is not None:
        check_level(options.meter)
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


def _samples_in(folder: Path) -> list[Path]:
    """BLUED's folders hold a list of events beside the numbered files of samples."""
    found = [path for path in folder.iterdir() if re.search(r"ivdata|\.(wav|flac)$", path.name, re.IGNORECASE)]
    if not found:
        raise InputError(f"{folder} is a folder, and has no WAV, FLAC or BLUED files; name a file")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.name))
