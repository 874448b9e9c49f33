"""Waveform files as frames: WAV and FLAC, columns of text, and BLUED's text files."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import chain, islice, pairwise
from math import isfinite
from pathlib import Path

import numpy as np

from edge_agent.formats.files.cells import Floats
from edge_agent.formats.files.files import first_bytes, open_bytes, plain_stem, read_lines
from edge_agent.formats.files.options import ReadOptions, parse_moment
from edge_agent.formats.native.frames import HIGHEST_RATE, LOWEST_RATE
from edge_agent.model import wording
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import meter_name
from edge_agent.model.readings import END_OF_TIME, Frame
from edge_agent.model.text import decode_text

AUDIO_MARKS = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC")
BLUED_HEADER = re.compile(r"^\W*X_Value\W+Current ?A\W+Current ?B\W+Voltage ?A", re.IGNORECASE | re.MULTILINE)
BLUED_RATE = 12_000
BLOCK_SAMPLES = 1 << 16
MOST_PREAMBLE_LINES = 200
LEAST_MAINS_PEAK_V = 20


def is_waveform(path: Path, options: ReadOptions) -> bool:
    start = first_bytes(path)
    return start.startswith(AUDIO_MARKS) or options.rate is not None or bool(BLUED_HEADER.search(decode_text(start)))


@dataclass(frozen=True)
class Source:
    """One file: blocks of rows, and what their columns are."""

    path: Path
    rate: float
    roles: str
    """A letter a column: v, i, or - for one that is not used."""
    blocks: Iterator[Floats]
    samples: int | None = None
    is_blued: bool = False
    start: float | None = None


class WaveformFile:
    """One recording, which may go on through several files."""

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        self._paths, self._options = paths, options
        self.meter = options.meter or meter_name(plain_stem(paths[0]))
        self.skipped = 0
        self.covered = (0.0, 0.0)
        """The times of the first and last sample that `frames` has given."""
        first = self._first = _open(paths[0], options)
        self.rate = first.rate
        self.seconds = first.samples / first.rate if first.samples and len(paths) == 1 else None
        self.start = parse_moment(options.start, "--start", options.zone) if options.start else first.start or 0.0
        if not 0 <= self.start < END_OF_TIME - 86_400:
            raise InputError("--start must lie between the years 1970 and 2286")
        for option, scale in (("--voltage-scale", options.voltage_scale), ("--current-scale", options.current_scale)):
            if scale is not None and not (isfinite(scale) and scale):
                raise InputError(f"{option} must be a number other than 0")

    def explain(self) -> str:
        first = self._first
        length = f", {wording.duration(self.seconds)}" if self.seconds else ""
        channels = "BLUED's phases A and B" if first.is_blued else f"channels {','.join(first.roles)}"
        files = f" and {len(self._paths) - 1} more" if len(self._paths) > 1 else ""
        start = f"{datetime.fromtimestamp(self.start, UTC):%Y-%m-%d %H:%M:%S}"
        return f"{first.path.name}{files}: waveform at {self.rate:,g} Hz, {channels}{length}, from {start} UTC"

    def frames(self, samples: int = BLOCK_SAMPLES, *, settings_scale_volts: bool = False) -> Iterator[Frame]:
        held: Frame | None = None
        for whole in self._stretches(check_volts=not settings_scale_volts):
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

    def _stretches(self, check_volts: bool) -> Iterator[Frame]:
        options, index, self.skipped = self._options, 0, 0
        since, until = options.span
        for path in self._paths:
            source = _open(path, options)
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
                if index == 0 and check_volts and options.voltage_scale is None:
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
    if 0 < peak < LEAST_MAINS_PEAK_V:
        raise InputError(
            f"{path}: the voltage peaks at {peak:.3g}, which is not mains. Give the volts and amperes that "
            "a sample of 1 stands for with --voltage-scale and --current-scale, or the order with --channels"
        )


def _open(path: Path, options: ReadOptions) -> Source:
    source = _open_audio(path, options) if first_bytes(path).startswith(AUDIO_MARKS) else _open_text(path, options)
    if not LOWEST_RATE <= source.rate <= HIGHEST_RATE:
        raise InputError(f"{path}: the rate must be {LOWEST_RATE:,} to {HIGHEST_RATE:,} Hz, not {source.rate:g}")
    currents, voltages = source.roles.count("i"), source.roles.count("v")
    if not 1 <= currents <= 3 or voltages not in (1, currents):
        raise InputError(
            f"{path} would have {voltages} voltage and {currents} current channels, but 1 to 3 currents need "
            "one voltage, or one each; name the channels, as in --channels v,i,-"
        )
    return source


def _roles(options: ReadOptions, default: str, count: int, path: Path) -> str:
    roles = re.sub(r"[,\s]", "", options.channels.lower()) if options.channels else default
    if not re.fullmatch("[-vi]+", roles) or len(roles) > count:
        raise InputError(f"{path} has {count} channel(s); --channels takes v, i or - for each, as in v,i,-")
    return roles


def _open_audio(path: Path, options: ReadOptions) -> Source:
    import soundfile

    def blocks() -> Iterator[Floats]:
        try:
            with open_bytes(path) as stream, soundfile.SoundFile(stream) as sound:
                while len(block := sound.read(BLOCK_SAMPLES, "float32", always_2d=True)):
                    yield block
        except soundfile.LibsndfileError as error:
            raise InputError(f"{path} is damaged: {error.error_string}") from None

    try:
        with open_bytes(path) as stream, soundfile.SoundFile(stream) as sound:
            rate, count, samples = sound.samplerate, sound.channels, sound.frames
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is no readable WAV or FLAC file: {error.error_string}") from None
    return Source(path, options.rate or rate, _roles(options, "v" + "i" * (count - 1), count, path), blocks(), samples)


def _open_text(path: Path, options: ReadOptions) -> Source:
    head = list(islice(chain.from_iterable(read_lines(path)), MOST_PREAMBLE_LINES))
    header = max((index for index, line in enumerate(head) if BLUED_HEADER.search(line)), default=-1)
    last = next((line for line in reversed(head) if len(re.findall(r"\d\b", line)) > 1), "")
    is_comma_decimal = "," in last and "." not in last and bool(re.search(r"[;\t]|\d +[-\d]", last))
    table = str.maketrans({",": "." if is_comma_decimal else " ", ";": " ", '"': " "})
    rows = ((index, _numbers(line.translate(table))) for index, line in enumerate(head) if index > header)
    skip, first = next(((index, row) for index, row in rows if len(row) >= 2), (0, []))
    if not first:
        raise InputError(f"{path} has no rows of two or more numbers in its first {MOST_PREAMBLE_LINES} lines")
    if header < 0:
        roles = _roles(options, _named_roles(head[skip - 1] if skip else "", len(first)), len(first), path)
        return Source(path, options.rate or 0, roles, _text_blocks(path, skip, table, len(roles)))
    start = _blued_start(head[:header], options)
    blocks = _text_blocks(path, skip, table, 4)
    return Source(path, options.rate or BLUED_RATE, "-iiv", blocks, None, True, start and start + first[0])


def _numbers(line: str) -> list[float]:
    """Those that the line starts with."""
    numbers = []
    with suppress(ValueError):
        for cell in line.split():
            numbers.append(float(cell))
    return numbers


def _named_roles(header: str, count: int) -> str:
    """By the header, if there is one that names both; or else voltage, then current."""
    names = re.split(r"[,;\t]" if re.search(r"[,;\t]", header) else " +", header.strip().lower())[:count]
    kinds = (("v", r"volt|^\W*[uv]\d?\b"), ("i", r"current|amp(s|ere)|^\W*i\d?\b"))
    roles = "".join(next((role for role, pattern in kinds if re.search(pattern, name)), "-") for name in names)
    return roles if "v" in roles and "i" in roles else "vi"


def _blued_start(preamble: list[str], options: ReadOptions) -> float | None:
    """LabVIEW's last Date and Time lines say when X_Value was 0."""
    text = "\n".join(preamble)
    dates = re.findall(r"^Date\W+(\d{4})/(\d\d)/(\d\d)", text, re.MULTILINE)
    clocks = re.findall(r"^Time\W+(\d\d:\d\d:\d\d(?:\.\d{1,6})?)", text, re.MULTILINE)
    if not dates or not clocks:
        return None
    return parse_moment(f"{'-'.join(dates[-1])}T{clocks[-1]}", "the preamble's date", options.zone)


def _text_blocks(path: Path, skip: int, table: dict[int, str], width: int) -> Iterator[Floats]:
    done = 0
    for batch in read_lines(path):
        first = max(skip - done, 0)
        lines = "\n".join(batch[first:]).translate(table).split("\n")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about a batch of blank lines
                block = np.loadtxt(lines, usecols=range(width), ndmin=2)
        except ValueError:
            bad = (
                n
                for n, line in enumerate(lines)
                if line.strip() and len(_numbers(" ".join(line.split()[:width]))) < width
            )
            at = first + next(bad, 0)
            raise InputError(f"{path}, line {done + at + 1}: {excerpt(batch[at])} is not {width} numbers") from None
        done += len(batch)
        if len(block):
            yield block
