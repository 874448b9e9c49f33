"""Takes waveform files or a pipe, and returns `Frame`s: timed blocks of samples in volts and amperes.

This module recognises the format, joins consecutive files into one recording, and applies the user's scale factors,
start time and time span. Samples that are not finite numbers are left out, which makes a gap between frames.

Each format's module opens a file as a `SampleSource`: the sample rate, blocks of unscaled samples, and `roles`, which
has a letter for each channel ("v" for a voltage, "i" for a current, and "-" for an unused one). `is_blued` marks
a file of BLUED, a public data set of split-phase mains that has both phases' currents but only phase A's voltage.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from math import isfinite
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.opening import base_name, first_bytes
from edge_agent.formats.files.options import ReadOptions, parse_time_option
from edge_agent.formats.files.waveforms.audio import AUDIO_MAGIC, open_audio
from edge_agent.formats.files.waveforms.comtrade import find_comtrade_config, open_comtrade
from edge_agent.formats.files.waveforms.source import BLOCK_SAMPLES, SampleSource
from edge_agent.formats.files.waveforms.text import is_text_waveform, open_text
from edge_agent.formats.native.frames import MAX_RATE_HZ, MIN_RATE_HZ
from edge_agent.model import wording
from edge_agent.model.errors import InputError
from edge_agent.model.names import to_meter_name
from edge_agent.model.readings import MAX_EPOCH_S, Floats, Frame
from edge_agent.model.text import decode_text

MIN_MAINS_PEAK_V = 20  # a lower peak cannot be mains, so the samples need a scale or the channels are in another order
MAX_START_EPOCH_S = MAX_EPOCH_S - 86_400  # leaves a day for the recording before the latest supported time


def is_waveform(path: Path, options: ReadOptions) -> bool:
    """Return whether a file holds waveform samples rather than power readings. With `--rate`, it always does."""
    start = first_bytes(path)
    if start.startswith(AUDIO_MAGIC) or options.rate is not None or find_comtrade_config(path):
        return True
    return is_text_waveform(decode_text(start), options)


def open_source(path: Path, options: ReadOptions) -> SampleSource:
    """Open one waveform file with the reader for its format, and return its unscaled samples."""
    comtrade_config = find_comtrade_config(path)
    if comtrade_config:
        return open_comtrade(comtrade_config, options)
    if first_bytes(path).startswith(AUDIO_MAGIC):
        return open_audio(path, options)
    return open_text(path, options)


class WaveformFile:
    """One waveform recording, read from consecutive files or from a pipe that is already open (`piped`)."""

    def __init__(self, paths: Sequence[Path], options: ReadOptions, piped: SampleSource | None = None) -> None:
        self._paths = paths
        self._options = options
        self.is_piped = piped is not None
        self.meter = options.meter or to_meter_name(base_name(paths[0]))
        self.non_finite_samples = 0
        """How many of the samples read so far were not finite numbers."""
        self.time_span = (0.0, 0.0)
        """The start and end, in epoch seconds, of the samples that `frames` has read so far."""

        first = piped or open_source(paths[0], options)
        _check_rate_and_channels(first)
        self._first_source = first
        self._is_first_source_unread = True
        self.rate = first.rate
        """The sample rate in Hz."""
        self.seconds = first.sample_count / first.rate if first.sample_count and len(paths) == 1 else None
        """The length of the recording, if it is known without reading the samples."""
        self.start = _start_time(first, options)
        """The time of the first sample, in epoch seconds."""
        _check_scale("--voltage-scale", options.voltage_scale)
        _check_scale("--current-scale", options.current_scale)

    def explain(self) -> str:
        """Return one line that tells the user how the recording is being read."""
        source = self._first_source
        channels = "BLUED's phases A and B" if source.is_blued else f"channels {','.join(source.roles)}"
        if "v" not in source.roles:
            channels += " (no voltage channel, so power is apparent power; see waveform.stated_volts)"
        more_files = f" and {len(self._paths) - 1} more" if len(self._paths) > 1 else ""
        length = f", {wording.duration(self.seconds)}" if self.seconds else ""
        start = f"{datetime.fromtimestamp(self.start, UTC):%Y-%m-%d %H:%M:%S}"
        note = f"; {source.note}" if source.note else ""
        name = f"{source.path.name}{more_files}"
        return f"{name}: waveform at {self.rate:,g} Hz, {channels}{length}, from {start} UTC{note}"

    def frames(self, samples: int = BLOCK_SAMPLES, *, has_voltage_scale: bool = False) -> Iterator[Frame]:
        """Yield the recording in frames of at most `samples` samples, with the final frame marked as `last`.

        Set `has_voltage_scale` if the agent's settings scale the voltage later, so that it need not look like mains.
        Files can be read more than once, but a pipe cannot.
        """
        pending: Frame | None = None  # each frame is delayed by one, so that the final one can be marked
        for stretch in self.stretches(check_volts=not has_voltage_scale):
            first_time = stretch.time if pending is None else self.time_span[0]
            self.time_span = (first_time, stretch.time + len(stretch) / self.rate)
            for start in range(0, len(stretch), samples):
                if pending is not None:
                    yield pending
                frame = stretch.part(start, start + samples)
                # MQTT frames carry whole microseconds. Rounding makes a file's direct analysis match its replay.
                pending = replace(frame, time=round(frame.time * 1e6) / 1e6)
        if pending is None:
            where = " between --since and --until" if self._has_time_limits else ""
            cause = (
                "; a voltage or a current is missing from every row" if self.non_finite_samples and not where else ""
            )
            raise InputError(f"{self._paths[0]} has no samples{where}{cause}")
        yield replace(pending, last=True)

    def stretches(self, check_volts: bool) -> Iterator[Frame]:
        """Yield the usable parts of each block of samples as soon as it is read, without cutting them to a length.

        With `check_volts`, a recording whose first samples are too small to be mains voltage is refused.
        """
        self.non_finite_samples = 0
        since, until = self._options.span
        sample_index = 0
        for path in self._paths:
            source = self._open(path)
            for block in source.blocks:
                volts, amps = self._scale(block, source)
                if sample_index == 0 and check_volts and len(volts) and self._options.voltage_scale is None:
                    _check_is_mains(volts[0], path)
                usable = np.asarray(np.isfinite(volts).all(axis=0) & np.isfinite(amps).all(axis=0))
                self.non_finite_samples += int((~usable).sum())
                if self._has_time_limits:
                    times = self.start + (sample_index + np.arange(len(block))) / self.rate
                    usable &= (times >= since) & (times < until)
                frame = Frame(self.start + sample_index / self.rate, sample_index, self.rate, volts, amps)
                yield from _usable_parts(frame, usable)
                sample_index += len(block)

    @property
    def _has_time_limits(self) -> bool:
        return bool(self._options.since or self._options.until)

    def _open(self, path: Path) -> SampleSource:
        """Open a file, and check that its rate and channels are those of the first file.

        The very first call is for the first file or the pipe, and returns the source that the constructor opened.
        """
        if self._is_first_source_unread:
            self._is_first_source_unread = False
            return self._first_source
        source = open_source(path, self._options)
        _check_rate_and_channels(source)
        if source.rate != self.rate or source.roles != self._first_source.roles:
            raise InputError(f"{path} has a different sample rate or different channels from {self._paths[0]}")
        return source

    def _scale(self, block: Floats, source: SampleSource) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """Return a block's volts and amperes, each with a row for every channel."""
        volts = _scaled_channels(block, source.roles, "v", self._options.voltage_scale)
        amps = _scaled_channels(block, source.roles, "i", self._options.current_scale)
        if source.is_blued:  # in split-phase mains, phase B's voltage is the negative of phase A's
            volts = np.concatenate([volts, -volts])
        return volts, amps


def _scaled_channels(block: Floats, roles: str, wanted_role: str, scale: float | None) -> NDArray[np.float32]:
    columns = [column for column, role in enumerate(roles) if role == wanted_role]
    with np.errstate(over="ignore", invalid="ignore"):
        return (block[:, columns].T * (scale or 1)).astype(np.float32, order="C")


def _usable_parts(frame: Frame, usable: NDArray[np.bool_]) -> Iterator[Frame]:
    """Yield the parts of a frame in which every sample is usable."""
    edges = (np.flatnonzero(np.diff(usable)) + 1).tolist()
    for start, stop in pairwise([0, *edges, len(usable)]):
        if usable[start]:
            yield frame.part(start, stop)


def _start_time(source: SampleSource, options: ReadOptions) -> float:
    """Return the epoch seconds of the first sample: from `--start`, or else from the file, or else 0."""
    start = source.start or 0.0
    if options.start:
        start = parse_time_option(options.start, "--start", options.zone)
    if 0 <= start < MAX_START_EPOCH_S:
        return start
    if options.start:
        raise InputError("--start must lie between the years 1970 and 2286")
    raise InputError(f"{source.path} states a start outside the years 1970 to 2286; give the right one with --start")


def _check_scale(option: str, scale: float | None) -> None:
    if scale is not None and (scale == 0 or not isfinite(scale)):
        raise InputError(f"{option} must be a number other than 0")


def _check_is_mains(volts: NDArray[np.float32], path: Path) -> None:
    peak = np.abs(volts[np.isfinite(volts)]).max(initial=0)
    if 0 < peak < MIN_MAINS_PEAK_V:
        raise InputError(
            f"{path}: the voltage peaks at {peak:.3g}, which is too low for mains. Give the volts and amperes that "
            "a sample value of 1 represents with --voltage-scale and --current-scale, or the order of the channels "
            "with --channels. The `calibrate` command can find these values"
        )


def _check_rate_and_channels(source: SampleSource) -> None:
    if not MIN_RATE_HZ <= source.rate <= MAX_RATE_HZ:
        raise InputError(
            f"{source.path} was read as a waveform, whose sample rate must be {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz, "
            f"not {source.rate:g}"
        )
    currents = source.roles.count("i")
    voltages = source.roles.count("v")
    if not 1 <= currents <= 3 or voltages not in (0, 1, currents):
        raise InputError(
            f"{source.path} was read as {voltages} voltage and {currents} current channels, but a waveform needs 1 to "
            "3 currents, with one voltage or one for each; name the channels, as in --channels v,i,-, or give "
            "--channels i for a current clamp without a voltage"
        )
