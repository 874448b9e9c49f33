"""Opens a text file with a sample on each line, and returns its samples, their rate and the channels' roles.

Three layouts are recognised:

- Plain columns of numbers, for which the user gives the sample rate.
- An oscilloscope's CSV export, whose first column is the time of each sample.
- The files of BLUED, a public data set, which LabVIEW wrote with a preamble and the columns of `BLUED_HEADER`.

The roles are a string with a letter for each column: "v" for a voltage, "i" for a current, and "-" for any other.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.opening import read_line_batches
from edge_agent.formats.files.options import ReadOptions, parse_time_option
from edge_agent.formats.files.waveforms.source import SampleSource, channel_roles
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import Floats

BLUED_HEADER = re.compile(r"^\W*X_Value\W+Current ?A\W+Current ?B\W+Voltage ?A", re.IGNORECASE | re.MULTILINE)
BLUED_ROLES = "-iiv"  # the time, the currents of phases A and B, and the voltage of phase A
BLUED_RATE_HZ = 12_000

MAX_PREAMBLE_LINES = 200  # the samples must start within this many lines
HEAD_LINES = 4000  # how many lines are examined to measure the sample rate
MAX_LINE_CHARACTERS = 2000  # longer lines are cut when the layout is examined, which limits the work

# The first column is taken as the sample time only within these limits.
MIN_TIMED_ROWS = 50  # fewer rows cannot show that the steps are regular
MIN_TIMED_RATE_HZ = 1000  # anything slower is a file of power readings
MIN_TIME_STEP_S = 1e-12  # a shorter time between rows is absurd
MAX_TIME_RANGE = 1e12  # a longer span from the first row to the last, in the column's own unit, is absurd

MIN_RATE_TOLERANCE = 1e-7  # allows for floating-point error in a rate that is measured from exact times
MAX_TIME_JUMP_S = 0.02  # one 50 Hz cycle; a larger error in a time step means that samples are missing
MIN_EPOCH_S = 3e8  # the year 1979; a smaller time is relative, for example to the oscilloscope's trigger
SECONDS_PER_UNIT = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}  # micro sign and Greek mu

DELIMITER = re.compile(r"[,;\t]")
VOLTAGE_NAME = re.compile(r"volt|^\W*[uv]\d?\b")  # such as "voltage", "u1" or "(v)"
CURRENT_NAME = re.compile(r"current|amp(s|ere)|^\W*a\W*$|^\W*i\d?\b")  # such as "current", "amps", "(a)" or "i2"


class TimeColumn(NamedTuple):
    """The sample rate that a first column of times shows, and the unit of those times."""

    rate_hz: float
    seconds_per_unit: float


class TextHead:
    """The first lines of a text file, separated into headings and rows of numbers."""

    def __init__(self, lines: list[str]) -> None:
        self.lines = [line[:MAX_LINE_CHARACTERS] for line in lines]
        preamble = self.lines[:MAX_PREAMBLE_LINES]
        blued_headers = [index for index, line in enumerate(preamble) if BLUED_HEADER.search(line)]
        self.blued_header_line = max(blued_headers, default=None)
        self.translation = _number_translation(preamble)
        """A table for `str.translate` that leaves spaces between the numbers and a point as the decimal mark."""

        numbers = [_leading_numbers(line.translate(self.translation)) for line in self.lines]
        search_from = 0 if self.blued_header_line is None else self.blued_header_line + 1
        data_lines = _find_data_lines(numbers, search_from)
        self.first_data_line = min(data_lines, default=0)
        self.rows = [numbers[index] for index in data_lines]
        self.headings = [line for line in self.lines[: self.first_data_line] if line.strip()][-2:]
        """Up to two lines above the data, which usually hold the columns' names and units."""

    def time_column(self) -> TimeColumn | None:
        """Measure the sample rate from the first column. Return None unless it rises in small, regular steps."""
        times = np.array([row[0] for row in self.rows[:-1]])  # the last row may have been cut short
        if len(times) < MIN_TIMED_ROWS or not np.isfinite(times).all():
            return None
        time_range = times[-1] - times[0]
        if not 0 < time_range < MAX_TIME_RANGE:
            return None
        step = time_range / (len(times) - 1)
        seconds_per_unit = self._seconds_per_time_unit()
        step_s = step * seconds_per_unit
        max_deviation = np.abs(times - times[0] - step * np.arange(len(times))).max()
        if max_deviation > step or not MIN_TIME_STEP_S < step_s <= 1 / MIN_TIMED_RATE_HZ:
            return None
        # The times were rounded when they were written, so the measured rate is only accurate to about this fraction.
        tolerance = 2 * max_deviation / time_range + MIN_RATE_TOLERANCE
        return TimeColumn(_roundest_number(1 / step_s, tolerance), seconds_per_unit)

    def named_roles(self) -> str | None:
        """Return each column's role according to a heading, if one names both a voltage and a current."""
        for heading in reversed(self.headings):
            separator = DELIMITER if DELIMITER.search(heading) else " +"
            names = re.split(separator, heading.strip().lower())
            roles = "".join(map(_role_from_name, names[: len(self.rows[0])]))
            if "v" in roles and "i" in roles:
                return roles
        return None

    def _seconds_per_time_unit(self) -> float:
        if not self.headings:
            return 1.0
        if len(self.headings) == 2 and "increment" in self.headings[0].lower():
            # Rigol oscilloscopes number their rows, and end the second heading with the seconds per row:
            #   X,CH1,CH2,Start,Increment,
            #   Sequence,Volt,Volt,-2e0,2.5e-04
            last_cell = self.headings[1].replace(",", " ").split()[-1]
            increment = _leading_numbers(last_cell)
            return increment[0] if increment else 1.0
        first_cell = DELIMITER.split(self.headings[-1])[0]
        words = re.findall(r"[^\W_]+", first_cell.lower())
        return next((SECONDS_PER_UNIT[word] for word in words if word in SECONDS_PER_UNIT), 1.0)


def is_text_waveform(start: str) -> bool:
    """Return whether the start of a text file shows a waveform: it has BLUED's header or a column of sample times."""
    return bool(BLUED_HEADER.search(start)) or TextHead(start.splitlines()).time_column() is not None


def open_text(path: Path, options: ReadOptions) -> SampleSource:
    """Open a text file of samples. The rate is 0 if neither the file nor `--rate` gives one."""
    head = TextHead(list(islice(chain.from_iterable(read_line_batches(path)), HEAD_LINES)))
    if not head.rows:
        raise InputError(f"{path} has no rows of two or more numbers in its first {MAX_PREAMBLE_LINES} lines")
    if head.blued_header_line is not None:
        return _open_blued(path, head, options)

    time_column = head.time_column()
    roles = _choose_roles(path, head, options, has_time_column=time_column is not None)
    blocks = _read_blocks(path, head, len(roles))
    if options.rate or not time_column:
        return SampleSource(path, options.rate or 0, roles, blocks)
    first_time_s = head.rows[0][0] * time_column.seconds_per_unit
    start = first_time_s if first_time_s > MIN_EPOCH_S else None
    return SampleSource(path, time_column.rate_hz, roles, _refuse_time_jumps(blocks, time_column, path), start=start)


def _choose_roles(path: Path, head: TextHead, options: ReadOptions, *, has_time_column: bool) -> str:
    """Return the roles from `--channels`, or else from the headings, or else a voltage followed by a current.

    Roles that leave out the time column are shifted past it: "vi" becomes "-vi", or "-v" if there are only two columns.
    """
    column_count = len(head.rows[0])
    usual_roles = "-vi" if has_time_column and column_count > 2 else "vi"
    roles = channel_roles(options, default=head.named_roles() or usual_roles, channel_count=column_count, path=path)
    if has_time_column and roles[0] != "-":
        return ("-" + roles)[:column_count]
    return roles


def _find_data_lines(numbers_of_line: list[list[float]], search_from: int) -> list[int]:
    """Return the indices of the lines that start with two or more numbers, or [] if the first comes too late."""
    data_lines = [index for index in range(search_from, len(numbers_of_line)) if len(numbers_of_line[index]) >= 2]
    return data_lines if data_lines and data_lines[0] < MAX_PREAMBLE_LINES else []


def _open_blued(path: Path, head: TextHead, options: ReadOptions) -> SampleSource:
    """Open a BLUED file. Its first column counts seconds from the last Date and Time lines of the preamble."""
    preamble = "\n".join(head.lines[: head.blued_header_line])
    dates = re.findall(r"^Date\W+(\d{4})/(\d\d)/(\d\d)", preamble, re.MULTILINE)
    clocks = re.findall(r"^Time\W+(\d\d:\d\d:\d\d(?:\.\d{1,6})?)", preamble, re.MULTILINE)
    start = None
    if dates and clocks:
        start = parse_time_option(f"{'-'.join(dates[-1])}T{clocks[-1]}", "the preamble's date", options.zone)
    if start:
        start += head.rows[0][0]
    blocks = _read_blocks(path, head, len(BLUED_ROLES))
    return SampleSource(path, options.rate or BLUED_RATE_HZ, BLUED_ROLES, blocks, is_blued=True, start=start)


def _number_translation(lines: list[str]) -> dict[int, str]:
    """Decide from the last line that has several numbers whether a comma is a decimal mark or a delimiter.

    It is a decimal mark if the line has no point and has another delimiter: "1,5;2,5" and "1,5 2,5" are two numbers,
    but "1,5,2,5" is four.
    """
    example = next((line for line in reversed(lines) if len(re.findall(r"\d\b", line)) > 1), "")
    has_other_delimiter = re.search(r"[;\t]|\d +[-\d]", example) is not None
    has_decimal_comma = "," in example and "." not in example and has_other_delimiter
    return str.maketrans({",": "." if has_decimal_comma else " ", ";": " ", '"': " "})


def _leading_numbers(line: str) -> list[float]:
    """Return the space-separated numbers that a line starts with."""
    numbers = []
    with suppress(ValueError):
        for cell in line.split():
            numbers.append(float(cell))
    return numbers


def _roundest_number(value: float, tolerance: float) -> float:
    """Return the number with the fewest significant digits that is within a relative `tolerance` of `value`."""
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 17))
    return next(rounded for rounded in roundings if abs(rounded / value - 1) <= tolerance)


def _role_from_name(name: str) -> str:
    if VOLTAGE_NAME.search(name):
        return "v"
    return "i" if CURRENT_NAME.search(name) else "-"


def _read_blocks(path: Path, head: TextHead, width: int) -> Iterator[Floats]:
    """Yield the first `width` columns of the file's data lines, in blocks."""
    lines_read = 0
    for batch in read_line_batches(path):
        skipped = max(head.first_data_line - lines_read, 0)
        lines = "\n".join(batch[skipped:]).translate(head.translation).split("\n")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # NumPy warns if a batch has only blank lines
                block = np.loadtxt(lines, usecols=range(width), ndmin=2)
        except ValueError:
            index = skipped + _first_bad_line(lines, width)
            place = f"{path}, line {lines_read + index + 1}"
            raise InputError(f"{place}: expected {width} numbers, but found {excerpt(batch[index])}") from None
        lines_read += len(batch)
        if len(block):
            yield block


def _first_bad_line(lines: list[str], width: int) -> int:
    """Return the index of the first line that is not blank and does not start with `width` numbers."""
    for index, line in enumerate(lines):
        if line.strip() and len(_leading_numbers(line)) < width:
            return index
    return 0


def _refuse_time_jumps(blocks: Iterator[Floats], time_column: TimeColumn, path: Path) -> Iterator[Floats]:
    """Pass the blocks on, and raise an error where their times show that the recording is not continuous."""
    previous_time = np.empty(0)
    for block in blocks:
        times = np.append(previous_time, block[:, 0] * time_column.seconds_per_unit)
        jumps = np.abs(np.diff(times) - 1 / time_column.rate_hz) > MAX_TIME_JUMP_S
        if jumps.any():
            raise InputError(
                f"{path}: the times jump after {times[jumps.argmax()]:g} s; "
                "split the file there, or give --rate to ignore the times"
            )
        previous_time = times[-1:]
        yield block
