"""Infers the layout of a text waveform from its first lines: headings, delimiter, time column and named channels.

The roles are a string with a letter for each column: "v" for a voltage, "i" for a current, and "-" for any other.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from math import isfinite, isnan

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.waveforms.stamps import DELIMITER, find_stamps
from edge_agent.formats.files.waveforms.timing import SampleTimes
from edge_agent.model.readings import Floats

BLUED_HEADER = re.compile(r"^\W*X_Value\W+Current ?A\W+Current ?B\W+Voltage ?A", re.IGNORECASE | re.MULTILINE)

MAX_PREAMBLE_LINES = 200  # the samples must start within this many lines
MAX_LINE_CHARACTERS = 2000  # longer lines are cut when the layout is examined, which limits the work
MIN_TIMED_ROWS = 50  # fewer rows cannot show that a column of numbers holds times

MIN_EPOCH_S = 3e8  # the year 1979; a smaller time is relative, for example to the oscilloscope's trigger
SECONDS_PER_UNIT = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}  # micro sign and Greek mu
EPOCH_UNITS_S = (1e-9, 1e-6, 1e-3)  # a time since 1970 shows its unit by its size

# A column alternates like the mains if its steps are small, as shares of its range, and go both ways.
MAX_MAINS_STEP_SHARE = 0.25
MAX_MEAN_MAINS_STEP_SHARE = 0.06  # a sine of 65 Hz that is sampled at 3 kHz has 0.043
MIN_SHARE_EACH_WAY = 0.1

PHASE = r"(?:(?:[abc]|l?\d)n?)?"  # such as the end of "Va", "UL1" or "V1N"; a neutral alone does not match
VOLTAGE_NAME = re.compile(rf"volt|spannung|tension|(?<![^\W_])(?:[uv]{PHASE}|kv)(?![^\W_])")
CURRENT_NAME = re.compile(rf"current|strom|courant|amp(s|ere)|(?<![^\W_])i{PHASE}(?![^\W_])|(^|[(\[_])[km]?a\W*$")
PREFIXED_UNIT = re.compile(r"[(\[_ ]([km])[va]\W*$")  # such as "(kV)" or "_mA"
FACTOR_OF_PREFIX = {"k": 1e3, "m": 1e-3}
TIME_NAME = re.compile(r"time|zeit|^\W*(t|seconds?)\b")
MISSING_WORD = re.compile(r"(?<![^\s;])(?:#?n/?a|null|none)(?![^\s;])", re.IGNORECASE)
SIGNS_OF_EMPTY_CELL = (";;", "; ;", "\n;", ";\n")
EMPTY_CELL = re.compile(r"(?:^|(?<=;)) *(?=;)|(?<=;) *$", re.MULTILINE)
EMPTY_ROW = re.compile(r"^[; ]+$", re.MULTILINE)


class TextLayout:
    """The first lines of a text file, separated into headings and rows of numbers."""

    def __init__(self, lines: list[str], options: ReadOptions) -> None:
        self.lines = [line[:MAX_LINE_CHARACTERS] for line in lines]
        preamble = self.lines[:MAX_PREAMBLE_LINES]
        blued_headers = [index for index, line in enumerate(preamble) if BLUED_HEADER.search(line)]
        self.blued_header_line = max(blued_headers, default=None)

        example = _example_line(self.lines)
        self.stamps = find_stamps(example, options)
        """The lines' timestamps, if they are written as dates or times of day and not as numbers."""
        self._translation = _delimiter_translation(self._without_stamps([example])[0], options.decimal)

        numbers = [leading_numbers(line) for line in self.to_plain(self.lines)]
        search_from = 0 if self.blued_header_line is None else self.blued_header_line + 1
        self._data_lines = _find_data_lines(numbers, search_from)
        self.first_data_line = min(self._data_lines, default=0)
        self.rows = [numbers[index] for index in self._data_lines]
        self.headings = [line for line in self.lines[: self.first_data_line] if re.search(r"\w", line)][-2:]
        """Up to two lines above the data, which usually hold the columns' names and units."""

    def to_plain(self, lines: Sequence[str]) -> list[str]:
        """Rewrite lines with spaces between the numbers, a decimal point, and "nan" for an empty cell."""
        text = "\n".join(self._without_stamps(lines)).translate(self._translation)
        # The substitutions are slow, so a search for plain text first shows whether they can apply.
        if any(sign in f"\n{text}\n" for sign in SIGNS_OF_EMPTY_CELL):
            text = EMPTY_CELL.sub("nan", EMPTY_ROW.sub("", text))
        if "n" in text or "N" in text:
            text = MISSING_WORD.sub("nan", text)
        return text.replace(";", " ").split("\n")

    def times(self, lines: Sequence[str]) -> Floats:
        """Return the time of each line of samples in seconds, or NaN. Without stamps, it is in `_time_column`."""
        if self.stamps:
            return self.stamps.times(lines, " ".join(self.headings))
        column = self._time_column
        rows = map(leading_numbers, self.to_plain(lines))
        numbers = np.array([row[column] if column < len(row) else np.nan for row in rows])
        with np.errstate(all="ignore"):
            seconds: Floats = numbers * self._seconds_per_time_unit
        return seconds

    @cached_property
    def sample_times(self) -> SampleTimes:
        """The times of the first rows. They mean nothing unless the file `has_times`."""
        whole_lines = [self.lines[index] for index in self._data_lines[:-1]]  # the last may have been cut short
        return SampleTimes(self.times(whole_lines) if whole_lines else np.empty(0))

    @property
    def has_times(self) -> bool:
        """Whether the lines have stamps, or a column of numbers that are times or count the samples."""
        if self.stamps:
            return bool(self.rows)
        times = self.sample_times
        is_one_epoch_time = not times.tick_count and (times.first or 0) > MIN_EPOCH_S
        return len(self.rows) > MIN_TIMED_ROWS and (times.rises_steadily or is_one_epoch_time)

    @property
    def leading_columns(self) -> int:
        """The number of columns before the first that can be a channel."""
        if self.stamps:
            return self.stamps.leading_columns
        if not self.has_times:
            return 0
        do_channels_follow = not self.named_roles() and len(self.rows[0]) > self._time_column + 2
        return self._time_column + 1 if self._time_column == 0 or do_channels_follow else 0

    def has_alternating_column(self) -> bool:
        """Return whether some column rises and falls smoothly, as mains voltage does and a table of meters does not."""
        width = len(self.rows[0])
        table = np.array([row[self.leading_columns : width] for row in self.rows if len(row) >= width])
        return any(_is_alternating(column[np.isfinite(column)]) for column in table.T)

    def named_roles(self) -> str | None:
        """Return each column's role according to a heading, if one names both a voltage and a current."""
        for names in self._column_names():
            roles = "".join(map(_role_from_name, names))
            if "v" in roles and "i" in roles:
                return roles
        return None

    def unit_factors(self) -> list[float]:
        """Return the factor that converts each column to volts or amperes, for a unit such as kV or mA."""
        factors = [1.0] * len(self.rows[0])
        for names in self._column_names():
            for column, name in enumerate(names):
                unit = PREFIXED_UNIT.search(" " + name)
                if unit:
                    factors[column] = FACTOR_OF_PREFIX[unit[1]]
        return factors

    def _column_names(self) -> list[list[str]]:
        """Return the cells of each heading in lower case, starting with the heading that is nearest to the data."""
        names = []
        for heading in reversed(self.headings):
            cells = re.split(DELIMITER if DELIMITER.search(heading) else " +", heading.lower().strip(" #"))
            if self.stamps and not DELIMITER.search(heading) and cells[:2] == ["date", "time"]:
                cells = cells[1:]  # a stamp with only a space in it counts as one column
            names.append([cell.strip(' "') for cell in cells[: len(self.rows[0])]])
        return names

    def _without_stamps(self, lines: Sequence[str]) -> Sequence[str]:
        return list(map(self.stamps.remove, lines)) if self.stamps else lines

    @cached_property
    def _time_column(self) -> int:
        """The index of the column of numbers that may hold times: the one named so, or else the first."""
        named = (
            column for names in self._column_names() for column, name in enumerate(names) if TIME_NAME.search(name)
        )
        return next(named, 0)

    @cached_property
    def _seconds_per_time_unit(self) -> float:
        if len(self.headings) == 2 and "increment" in self.headings[0].lower():
            # Rigol oscilloscopes number their rows, and end the second heading with the seconds per row:
            #   X,CH1,CH2,Start,Increment,
            #   Sequence,Volt,Volt,-2e0,2.5e-04
            last_cell = self.headings[1].replace(",", " ").split()[-1]
            increment = leading_numbers(last_cell)
            return increment[0] if increment else 1.0
        column = self._time_column
        name = " ".join(names[column] for names in self._column_names() if column < len(names))
        for word in re.findall(r"[^\W_]+", name):
            if word in SECONDS_PER_UNIT:
                return SECONDS_PER_UNIT[word]
        finite_times = (row[column] for row in self.rows if column < len(row) and isfinite(row[column]))
        first_time = next(finite_times, 0.0)
        return next((unit_s for unit_s in EPOCH_UNITS_S if first_time * unit_s > MIN_EPOCH_S), 1.0)


def leading_numbers(line: str) -> list[float]:
    """Return the space-separated numbers that a line starts with."""
    numbers = []
    with suppress(ValueError):
        for cell in line.split():
            numbers.append(float(cell))
    return numbers


def _example_line(lines: list[str]) -> str:
    """Return a line of samples: the longest of some that have several numbers, and follow any preamble."""
    candidates = [line for line in lines[: MAX_PREAMBLE_LINES + 10] if len(re.findall(r"\d\b", line)) > 1]
    later_half = candidates[len(candidates) // 2 :]
    return max(later_half[-10:], key=len, default="")


def _delimiter_translation(example: str, decimal_mark: str | None) -> dict[int, str]:
    """Return a table for `str.translate` that makes every delimiter a semicolon, and the decimal mark a point.

    Unless the user says, a comma is the decimal mark if the line has no point and has another delimiter: "1,5;2,5" and
    "1,5 2,5" are two numbers, but "1,5,2,5" is four. Tabs count as spaces, since several may align one column.
    """
    has_other_delimiter = re.search(r"[;\t|]|\d +[-\d]", example.removeprefix("0 ").removeprefix("0 ")) is not None
    has_decimal_comma = "," in example and "." not in example and has_other_delimiter
    if decimal_mark:
        has_decimal_comma = decimal_mark == "," and has_other_delimiter
    return str.maketrans({",": "." if has_decimal_comma else ";", "|": ";", '"': " ", "\u2212": "-"})


def _find_data_lines(numbers_of_line: list[list[float]], search_from: int) -> list[int]:
    """Return the indices of the lines that start with two or more numbers, or [] if the first comes too late.

    Lines of the preamble may have numbers too, so the data starts at the first line that has the usual count of them.
    """
    counts = {
        index: len(numbers)
        for index, numbers in enumerate(numbers_of_line)
        if index >= search_from and len(numbers) >= 2 and not all(map(isnan, numbers))
    }
    if not counts:
        return []
    [(usual_count, _)] = Counter(counts.values()).most_common(1)
    first = next(index for index, count in counts.items() if count >= usual_count)
    return [index for index in counts if index >= first] if first < MAX_PREAMBLE_LINES else []


def _is_alternating(column: Floats) -> bool:
    with np.errstate(all="ignore"):
        steps = np.diff(column)
        moves = steps[steps != 0]
        if len(moves) < MIN_TIMED_ROWS:
            return False
        shares = np.abs(steps) / np.ptp(column)
        is_smooth = shares.max() < MAX_MAINS_STEP_SHARE and shares.mean() < MAX_MEAN_MAINS_STEP_SHARE
        return bool(is_smooth and MIN_SHARE_EACH_WAY < np.mean(moves > 0) < 1 - MIN_SHARE_EACH_WAY)


def _role_from_name(name: str) -> str:
    if VOLTAGE_NAME.search(name):
        return "v"
    return "i" if CURRENT_NAME.search(name) else "-"
