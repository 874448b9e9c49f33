"""Opens a text file with a sample on each line, and returns its samples, their rate and the channels' roles.

Three kinds of file are recognised:

- Plain columns of numbers, for which the user gives the sample rate.
- The export of an oscilloscope or a logger, which has each sample's time as a number, or as a date and a time of day.
- The files of BLUED, a public data set, which LabVIEW wrote with a preamble and the columns of `BLUED_HEADER`.

`text_layout` infers which it is from the first lines, and `timing` measures the rate. The roles are a string with a
letter for each column: "v" for a voltage, "i" for a current, and "-" for any other.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.opening import read_line_batches
from edge_agent.formats.files.options import ReadOptions, parse_time_option
from edge_agent.formats.files.power.timestamps import DAY_S
from edge_agent.formats.files.waveforms.source import SampleSource, channel_roles
from edge_agent.formats.files.waveforms.text_layout import (
    BLUED_HEADER,
    MAX_PREAMBLE_LINES,
    MIN_EPOCH_S,
    MIN_TIMED_ROWS,
    TextLayout,
    leading_numbers,
)
from edge_agent.formats.files.waveforms.timing import SampleTimes
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import Floats

BLUED_ROLES = "-iiv"  # the time, the currents of phases A and B, and the voltage of phase A
BLUED_RATE_HZ = 12_000

HEAD_LINES = 4000  # how many lines are examined to infer the layout and measure the sample rate
MIN_TIMED_RATE_HZ = 1000  # anything slower is a file of power readings
MAX_TIME_JUMP_S = 0.02  # one 50 Hz cycle; a larger error in a time step means that samples are missing

# If the times are so coarse that they change too rarely in those lines, more lines are read to measure the rate.
ENOUGH_TICKS = 4  # changes of the time; they bound three intervals, so that one with a jump is noticed
MAX_TIMED_LINES = 1_000_000  # four seconds at the highest rate


def is_text_waveform(start: str, options: ReadOptions) -> bool:
    """Return whether the start of a text file shows a waveform: it has BLUED's header or the times of fast samples."""
    if BLUED_HEADER.search(start):
        return True
    layout = TextLayout(start.splitlines()[:HEAD_LINES], options)
    if len(layout.rows) <= MIN_TIMED_ROWS or not layout.has_times:
        return False
    times = layout.sample_times
    rate_hz = times.rate_hz()
    is_fast = rate_hz is not None and rate_hz >= MIN_TIMED_RATE_HZ
    if times.tick_count >= MIN_TIMED_ROWS - 1:
        return is_fast
    # Many rows share each time. That is also so in a table of many meters, so the values must decide.
    may_be_fast = is_fast or times.tick_count < 2
    return may_be_fast and (options.channels is not None or layout.has_alternating_column())


def open_text(path: Path, options: ReadOptions) -> SampleSource:
    """Open a text file of samples. With `--rate`, any times in it give only the start."""
    layout = TextLayout(list(islice(chain.from_iterable(read_line_batches(path)), HEAD_LINES)), options)
    if not layout.rows:
        raise InputError(f"{path} has no rows of two or more numbers in its first {MAX_PREAMBLE_LINES} lines")
    if layout.blued_header_line is not None:
        return _open_blued(path, layout, options)

    if layout.stamps and layout.stamps.note:  # the date fits either order, but a change of day would show which
        date_order = layout.stamps.order_shown_by(layout.lines[layout.first_data_line], _last_line(path))
        if date_order:
            layout = TextLayout(layout.lines, replace(options, date_order=date_order))

    roles = _choose_roles(path, layout, options)
    factors = _unit_factors(layout, roles, options)
    if not layout.has_times:
        return SampleSource(path, options.rate or 0, roles, _read_blocks(path, layout, factors))

    times = _read_enough_times(path, layout)
    rate_hz = times.rate_hz() if options.rate is None else options.rate
    if rate_hz is None:
        raise InputError(f"{path}: the times are too coarse or too uneven to show the sample rate; give it with --rate")
    continuity = None if options.rate else _ContinuityCheck(path, layout, times, rate_hz)
    blocks = _read_blocks(path, layout, factors, continuity)
    start = times.start(rate_hz)
    if start is not None and start < MIN_EPOCH_S:
        start = None
    note = layout.stamps.note if layout.stamps and not options.start else ""
    return SampleSource(path, rate_hz, roles, blocks, start=start, note=note)


def _last_line(path: Path) -> str:
    """Return the file's last row. The file may be compressed, so it is read from its start."""
    last_rows = [""]
    for batch in read_line_batches(path):
        last_rows = _without_empty_rows(batch[-MAX_PREAMBLE_LINES:]) or last_rows
    return last_rows[-1]


def _choose_roles(path: Path, layout: TextLayout, options: ReadOptions) -> str:
    """Return the roles from `--channels`, or else from the headings, or else a voltage followed by a current.

    Roles that leave out the time columns are shifted past them: "vi" becomes "-vi", or "-v" if there are two columns.
    Roles such as "v-i", which skip a stamp between the channels, stay as they are.
    """
    column_count = len(layout.rows[0])
    roles = channel_roles(options, default=layout.named_roles() or "vi", channel_count=column_count, path=path)
    unused_at_start = len(roles) - len(roles.lstrip("-"))
    shift = max(layout.leading_columns - unused_at_start, 0)
    if layout.stamps and layout.stamps.kept_columns:
        skips_stamp = set(roles[layout.stamps.kept_columns : layout.leading_columns]) == {"-"}
        if skips_stamp and shift + len(roles) > column_count:
            return roles
    return ("-" * shift + roles)[:column_count]


def _unit_factors(layout: TextLayout, roles: str, options: ReadOptions) -> list[float]:
    """Return a factor for each role. A unit such as kV counts in a named channel whose scale the user did not give."""
    if not layout.named_roles():
        return [1.0] * len(roles)  # an oscilloscope's "mV" is its probe's output
    user_scales = {"v": options.voltage_scale, "i": options.current_scale, "-": 1.0}
    return [1.0 if user_scales[role] else factor for role, factor in zip(roles, layout.unit_factors(), strict=False)]


def _open_blued(path: Path, layout: TextLayout, options: ReadOptions) -> SampleSource:
    """Open a BLUED file. Its first column counts seconds from the last Date and Time lines of the preamble."""
    preamble = "\n".join(layout.lines[: layout.blued_header_line])
    dates = re.findall(r"^Date\W+(\d{4})/(\d\d)/(\d\d)", preamble, re.MULTILINE)
    clocks = re.findall(r"^Time\W+(\d\d:\d\d:\d\d(?:\.\d{1,6})?)", preamble, re.MULTILINE)
    start = None
    if dates and clocks:
        start = parse_time_option(f"{'-'.join(dates[-1])}T{clocks[-1]}", "the preamble's date", options.zone)
    if start:
        start += layout.rows[0][0]
    blocks = _read_blocks(path, layout, factors=[1.0] * len(BLUED_ROLES))
    return SampleSource(path, options.rate or BLUED_RATE_HZ, BLUED_ROLES, blocks, is_blued=True, start=start)


def _read_enough_times(path: Path, layout: TextLayout) -> SampleTimes:
    """Return the times of the first samples, for as many as it takes for coarse times to change a few times."""
    if layout.sample_times.tick_count >= MIN_TIMED_ROWS:
        return layout.sample_times
    parts = []
    line_count = 0
    tick_count = 0
    previous = np.empty(0)
    for _, lines in _data_batches(path, layout):
        times = layout.times(_without_empty_rows(lines))
        parts.append(times)
        line_count += len(times)
        tick_count += int((np.abs(np.diff(np.append(previous, times))) > 0).sum())
        previous = times[-1:]
        if (tick_count >= ENOUGH_TICKS and line_count >= HEAD_LINES) or line_count >= MAX_TIMED_LINES:
            break
    return SampleTimes(np.concatenate(parts))


def _data_batches(path: Path, layout: TextLayout) -> Iterator[tuple[int, list[str]]]:
    """Yield the lines from the first sample on in batches, each with the number of its first line, counted from 1."""
    lines_read = 0
    for batch in read_line_batches(path):
        skipped = max(layout.first_data_line - lines_read, 0)
        if skipped < len(batch):
            yield lines_read + skipped + 1, batch[skipped:]
        lines_read += len(batch)


def _without_empty_rows(lines: list[str]) -> list[str]:
    return [line for line in lines if line.strip(' ,;\t|"') and not line.startswith("#")]


class _ContinuityCheck:
    """Raises an error where the times show that a recording is not continuous."""

    def __init__(self, path: Path, layout: TextLayout, times: SampleTimes, rate_hz: float) -> None:
        self._path = path
        self._layout = layout
        self._rate_hz = rate_hz
        self._tolerance_s = MAX_TIME_JUMP_S + (times.usual_step_s if times.has_repeats else 0)
        self._previous_line: list[str] = []

    def check(self, batch: list[str], sample_count: int) -> None:
        """Check the next lines. Parsing times is slow, so those between the ends are parsed only to place a jump."""
        lines = self._previous_line + (batch if len(batch) == sample_count else _without_empty_rows(batch))
        self._previous_line = lines[-1:]
        if len(lines) < 2 or not self._find_jumps([lines[0], lines[-1]], samples_apart=len(lines) - 1).any():
            return
        jumps = self._find_jumps(lines, samples_apart=1)
        if jumps.any():
            raise InputError(
                f"{self._path}: the times jump after {excerpt(lines[jumps.argmax()])}; "
                "split the file there, or give --rate to ignore the times"
            )

    def _find_jumps(self, lines: list[str], samples_apart: int) -> NDArray[np.bool_]:
        with np.errstate(all="ignore"):
            times = self._layout.times(lines)
            steps = np.diff(times)
            stamps = self._layout.stamps
            if stamps and not stamps.has_date:
                steps %= DAY_S  # a time of day starts again at midnight
            errors_s = np.abs(steps - samples_apart / self._rate_hz)
            is_jump: NDArray[np.bool_] = (errors_s > self._tolerance_s) & np.isfinite(steps)
        if stamps and stamps.has_date and is_jump.any():
            changes_s = stamps.clock_changes_s(times[1:][is_jump], " ".join(self._layout.headings))
            is_jump[is_jump] = np.abs(errors_s[is_jump] - changes_s) > self._tolerance_s
        return is_jump


def _read_blocks(
    path: Path, layout: TextLayout, factors: list[float], continuity: _ContinuityCheck | None = None
) -> Iterator[Floats]:
    """Yield the first columns of the file's data lines in blocks. There is a factor to apply to each column."""
    width = len(factors)
    for first_line_number, lines in _data_batches(path, layout):
        plain_lines = layout.to_plain(lines)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # NumPy warns if a batch has only blank lines
                block = np.loadtxt(plain_lines, usecols=range(width), ndmin=2) * factors
        except ValueError:
            index = _first_bad_line(plain_lines, width)
            place = f"{path}, line {first_line_number + index}"
            raise InputError(f"{place}: expected {width} numbers, but found {excerpt(lines[index])}") from None
        if continuity:
            continuity.check(lines, len(block))
        if len(block):
            yield block


def _first_bad_line(lines: list[str], width: int) -> int:
    """Return the index of the first line that is not blank and does not start with `width` numbers."""
    for index, line in enumerate(lines):
        if line.strip() and len(leading_numbers(line)) < width:
            return index
    return 0
