"""Columns of text: plain ones, an oscilloscope's, and BLUED's."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np

from edge_agent.formats.files.opening import read_lines
from edge_agent.formats.files.options import ReadOptions, parse_moment
from edge_agent.formats.files.waveforms.source import Source, roles_of
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import Floats

BLUED_HEADER = re.compile(r"^\W*X_Value\W+Current ?A\W+Current ?B\W+Voltage ?A", re.IGNORECASE | re.MULTILINE)
BLUED_RATE = 12_000
MAX_PREAMBLE_LINES, TIMED_LINES, LONGEST_ROW = 200, 4000, 2000
SLOWEST_RATE, LONGEST_JUMP_S = 1000, 0.02
TIME_UNITS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}


class Head:
    """The start of a file, as far as it is rows of numbers."""

    def __init__(self, lines: list[str]) -> None:
        self.lines = [line[:LONGEST_ROW] for line in lines]
        preamble = self.lines[:MAX_PREAMBLE_LINES]
        self.blued = max((index for index, line in enumerate(preamble) if BLUED_HEADER.search(line)), default=-1)
        last = next((line for line in reversed(preamble) if len(re.findall(r"\d\b", line)) > 1), "")
        is_comma_decimal = "," in last and "." not in last and bool(re.search(r"[;\t]|\d +[-\d]", last))
        self.table = str.maketrans({",": "." if is_comma_decimal else " ", ";": " ", '"': " "})
        rows = [_numbers(line.translate(self.table)) for line in self.lines]
        self.skip = next((k for k, row in enumerate(rows[:MAX_PREAMBLE_LINES]) if k > self.blued and len(row) > 1), -1)
        self.rows = [row for row in rows[self.skip :] if len(row) > 1] if self.skip >= 0 else []
        self.titles = [line for line in self.lines[: max(self.skip, 0)] if line.strip()][-2:]

    def clock(self) -> tuple[float, float] | None:
        """If the first column is a sample's time: the rate, and the seconds that 1 stands for there."""
        times = np.array([row[0] for row in self.rows[:-1]])
        if len(times) < 50 or not np.isfinite(times).all() or not 0 < times[-1] - times[0] < 1e12:
            return None
        step, said = (times[-1] - times[0]) / (len(times) - 1), re.split(r"[,;\t]", "\t".join(self.titles[-1:]))[0]
        unit = next((TIME_UNITS[word] for word in re.findall(r"[^\W_]+", said.lower()) if word in TIME_UNITS), 1.0)
        if len(self.titles) == 2 and "increment" in self.titles[0].lower():  # Rigol numbers its rows
            unit = next(iter(_numbers(self.titles[1].replace(",", " ").split()[-1])), 1)
        error = np.abs(times - times[0] - step * np.arange(len(times))).max()
        if not (error <= step and 1e-12 < step * unit <= 1 / SLOWEST_RATE):
            return None
        rate, doubt = 1 / (step * unit), 2 * error / (times[-1] - times[0]) + 1e-7
        return next(
            near for digits in range(1, 17) if abs((near := float(f"{rate:.{digits}g}")) / rate - 1) <= doubt
        ), unit


def open_text(path: Path, options: ReadOptions) -> Source:
    head = Head(list(islice(chain.from_iterable(read_lines(path)), TIMED_LINES)))
    if not head.rows:
        raise InputError(f"{path} has no rows of two or more numbers in its first {MAX_PREAMBLE_LINES} lines")
    first, clock = head.rows[0], head.clock()
    if head.blued >= 0:
        start, blocks = _blued_start(head.lines[: head.blued], options), _text_blocks(path, head.skip, head.table, 4)
        return Source(path, options.rate or BLUED_RATE, "-iiv", blocks, None, True, start and start + first[0])
    named = next(filter(None, (_named_roles(title, len(first)) for title in reversed(head.titles))), None)
    roles = roles_of(options, named or ("-vi" if clock and len(first) > 2 else "vi"), len(first), path)
    if clock and roles[0] != "-":
        roles = "-" + roles[: len(first) - 1]
    blocks = _text_blocks(path, head.skip, head.table, len(roles))
    if clock and not options.rate:
        start = first[0] * clock[1]
        return Source(path, clock[0], roles, _unbroken(blocks, *clock, path), start=start if start > 3e8 else None)
    return Source(path, options.rate or 0, roles, blocks)


def _unbroken(blocks: Iterator[Floats], rate: float, unit: float, path: Path) -> Iterator[Floats]:
    last = np.empty(0)
    for block in blocks:
        times = np.append(last, block[:, 0] * unit)
        if (jumps := np.abs(np.diff(times) - 1 / rate) > LONGEST_JUMP_S).any():
            raise InputError(f"{path}: its times jump after {times[jumps.argmax()]:g} s; split it, or give --rate")
        last = times[-1:]
        yield block


def _numbers(line: str) -> list[float]:
    """Those that the line starts with."""
    numbers = []
    with suppress(ValueError):
        for cell in line.split():
            numbers.append(float(cell))
    return numbers


def _named_roles(header: str, count: int) -> str | None:
    """By the header, if it names both."""
    names = re.split(r"[,;\t]" if re.search(r"[,;\t]", header) else " +", header.strip().lower())[:count]
    kinds = (("v", r"volt|^\W*[uv]\d?\b"), ("i", r"current|amp(s|ere)|^\W*a\W*$|^\W*i\d?\b"))
    roles = "".join(next((role for role, pattern in kinds if re.search(pattern, name)), "-") for name in names)
    return roles if "v" in roles and "i" in roles else None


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
