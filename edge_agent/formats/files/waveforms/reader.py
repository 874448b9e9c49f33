"""Files and pipes of samples, as frames."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import pairwise
from math import isfinite
from pathlib import Path

import numpy as np

from edge_agent.formats.files.opening import first_bytes, plain_stem
from edge_agent.formats.files.options import ReadOptions, parse_moment
from edge_agent.formats.files.waveforms.audio import AUDIO_MARKS, open_audio
from edge_agent.formats.files.waveforms.comtrade import config_of, open_comtrade
from edge_agent.formats.files.waveforms.source import BLOCK_SAMPLES, Source
from edge_agent.formats.files.waveforms.text import BLUED_HEADER, Head, open_text
from edge_agent.formats.native.frames import MAX_RATE_HZ, MIN_RATE_HZ
from edge_agent.model import wording
from edge_agent.model.errors import InputError
from edge_agent.model.names import meter_name
from edge_agent.model.readings import MAX_EPOCH_S, Frame
from edge_agent.model.text import decode_text

MIN_MAINS_PEAK_V = 20


def is_waveform(path: Path, options: ReadOptions) -> bool:
    start = first_bytes(path)
    if start.startswith(AUDIO_MARKS) or options.rate is not None or config_of(path):
        return True
    return bool(BLUED_HEADER.search(text := decode_text(start)) or Head(text.splitlines()).clock())


def open_source(path: Path, options: ReadOptions) -> Source:
    if config := config_of(path):
        return open_comtrade(config, options)
    return open_audio(path, options) if first_bytes(path).startswith(AUDIO_MARKS) else open_text(path, options)


class WaveformFile:
    """One recording, which may go on through several files."""

    def __init__(self, paths: Sequence[Path], options: ReadOptions, piped: Source | None = None) -> None:
        self._paths, self._options, self.is_piped = paths, options, piped is not None
        self.meter = options.meter or meter_name(plain_stem(paths[0]))
        self.skipped = 0
        self.covered = (0.0, 0.0)
        """The times of the first and last sample that `frames` has given."""
        first = self._first = _checked(piped or open_source(paths[0], options))
        self._unread = [first]
        self.rate = first.rate
        self.seconds = first.samples / first.rate if first.samples and len(paths) == 1 else None
        self.start = parse_moment(options.start, "--start", options.zone) if options.start else first.start or 0.0
        if not 0 <= self.start < MAX_EPOCH_S - 86_400:
            raise InputError("--start must lie between the years 1970 and 2286")
        for option, scale in (("--voltage-scale", options.voltage_scale), ("--current-scale", options.current_scale)):
            if scale is not None and not (isfinite(scale) and scale):
                raise InputError(f"{option} must be a number other than 0")

    def explain(self) -> str:
        first = self._first
        length = f", {wording.duration(self.seconds)}" if self.seconds else ""
        channels = "BLUED's phases A and B" if first.is_blued else f"channels {','.join(first.roles)}"
        channels += "" if "v" in first.roles else " (no voltage, so apparent power; see waveform.stated_volts)"
        files = f" and {len(self._paths) - 1} more" if len(self._paths) > 1 else ""
        start = f"{datetime.fromtimestamp(self.start, UTC):%Y-%m-%d %H:%M:%S}"
        return f"{first.path.name}{files}: waveform at {self.rate:,g} Hz, {channels}{length}, from {start} UTC"

    def frames(self, samples: int = BLOCK_SAMPLES, *, settings_scale_volts: bool = False) -> Iterator[Frame]:
        held: Frame | None = None
        for whole in self.stretches(check_volts=not settings_scale_volts):
            self.covered = (whole.time if held is None else self.covered[0], whole.time + len(whole) / self.rate)
            for start in range(0, len(whole), samples):
                if held is not None:
                    yield held
                held = whole.part(start, start + samples)
                held = replace(held, time=round(held.time * 1e6) / 1e6)  # as it would be after publishing
        if held is None:
            raise InputError(f"{self._paths[0]} has no samples" + " between --since and --until" * self._is_cut)
        yield replace(held, last=True)

    @property
    def _is_cut(self) -> bool:
        return bool(self._options.since or self._options.until)

    def stretches(self, check_volts: bool) -> Iterator[Frame]:
        options, index, self.skipped = self._options, 0, 0
        since, until = options.span
        for path in self._paths:
            source = self._unread.pop() if self._unread else _checked(open_source(path, options))
            if (source.rate, source.roles) != (self.rate, self._first.roles):
                raise InputError(f"{path} has another rate or other channels than {self._paths[0]}")
            for block in source.blocks:
                raw_volts, raw_amps = (
                    block[:, [k for k, role in enumerate(source.roles) if role == kind]].T for kind in "vi"
                )
                with np.errstate(over="ignore", invalid="ignore"):
                    volts = (raw_volts * (options.voltage_scale or 1)).astype(np.float32, order="C")
                    amps = (raw_amps * (options.current_scale or 1)).astype(np.float32, order="C")
                if source.is_blued:
                    volts = np.concatenate([volts, -volts])
                if index == 0 and check_volts and len(volts) and options.voltage_scale is None:
                    _check_volts(volts[0], path)
                good = np.asarray(np.isfinite(volts).all(axis=0) & np.isfinite(amps).all(axis=0))
                self.skipped += int((~good).sum())
                if self._is_cut:
                    times = self.start + (index + np.arange(len(block))) / self.rate
                    good &= (times >= since) & (times < until)
                frame = Frame(self.start + index / self.rate, index, self.rate, volts, amps)
                for start, stop in pairwise([0, *(np.flatnonzero(np.diff(good)) + 1).tolist(), len(good)]):
                    if good[start]:
                        yield frame.part(start, stop)
                index += len(block)


def _check_volts(volts: np.ndarray, path: Path) -> None:
    peak = np.abs(volts[np.isfinite(volts)]).max(initial=0)
    if 0 < peak < MIN_MAINS_PEAK_V:
        raise InputError(
            f"{path}: the voltage peaks at {peak:.3g}, which is not mains. Give the volts and amperes that "
            "a sample of 1 stands for with --voltage-scale and --current-scale, or the order with --channels; "
            "`calibrate` finds them"
        )


def _checked(source: Source) -> Source:
    path = source.path
    if not MIN_RATE_HZ <= source.rate <= MAX_RATE_HZ:
        raise InputError(f"{path}: the rate must be {MIN_RATE_HZ:,} to {MAX_RATE_HZ:,} Hz, not {source.rate:g}")
    currents, voltages = source.roles.count("i"), source.roles.count("v")
    if not 1 <= currents <= 3 or voltages not in (0, 1, currents):
        raise InputError(
            f"{path} would have {voltages} voltage and {currents} current channels, but 1 to 3 currents need "
            "one voltage, or one each; name the channels, as in --channels v,i,-, or --channels i for a clamp alone"
        )
    return source
