"""Label files: when appliances really switched."""

import re
from dataclasses import dataclass
from itertools import dropwhile, islice
from math import inf, isfinite, isnan
from pathlib import Path

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.numbers import NumberReader, find_decimal_mark, split_number
from edge_agent.formats.files.power.reader import naming
from edge_agent.formats.files.power.stamps import StampReader, is_clock, is_stamp
from edge_agent.formats.files.power.tables import open_table
from edge_agent.formats.files.power.times.reader import zone_leads
from edge_agent.formats.files.power.vocabulary import END, TIME, words
from edge_agent.model.errors import InputError, excerpt

MAX_LABELS = 1_000_000
PHASES = {"a": 1, "b": 2, "c": 3, "1": 1, "2": 2, "3": 3, "l1": 1, "l2": 2, "l3": 3}
YES, NO = ("1", "true", "yes", ""), ("0", "false", "no")


@dataclass(frozen=True, slots=True)
class EventLabel:
    start: float
    end: float
    required: bool = True
    phase: int | None = None


def read_labels(path: Path, origin: float, options: ReadOptions) -> list[EventLabel]:
    """Times become seconds since `origin`, the recording's first sample."""
    with naming(path):
        table = open_table(path)
        rows = [[cell.strip() for cell in row] for row in islice(table.rows(), MAX_LABELS + 1)]
        if len(rows) > MAX_LABELS:
            raise InputError(f"it has over {MAX_LABELS:,} rows")
        header, lines = _split_header(rows)
        width = max(len(header), *(len(rows[line]) for line in lines))
        columns = [[(rows[line] + [""] * width)[index] for line in lines] for index in range(width)]

        def named(wanted: frozenset[str] | set[str], unwanted: frozenset[str] = frozenset()) -> int | None:
            return next(
                (i for i, name in enumerate(header) if words(name) & wanted and not words(name) & unwanted), None
            )

        def seconds(index: int) -> list[float]:
            cells = columns[index]
            if index + 1 < width and is_stamp(cells[0]) and is_clock(columns[index + 1][0]):
                cells = [f"{date} {clock}" for date, clock in zip(cells, columns[index + 1], strict=True)]
            if (
                header
                and words(header[index]) & {"date", "timestamp"}
                and re.fullmatch(r"[2-7]\d{4}[.,]\d{5,}", cells[0])
            ):
                raise InputError(f"{cells[0]} looks like a spreadsheet's day number; save the times as text")
            values = _as_seconds(cells, origin, options, table.delimiter)
            for line, cell, value in zip(lines, cells, values, strict=True):
                if not isfinite(value):
                    raise InputError(f"line {line + 1}: {excerpt(cell)} is neither a time nor seconds")
            return values

        first, last = named(TIME | {"from", "offset", "onset"}, END), named(END)
        if header and first is None:
            raise InputError("no column is named time, timestamp, offset_s or from_s")
        starts = seconds(first or 0)
        ends = starts if last is None else seconds(last)
        required, phase = named({"required"}), named({"phase"})
        if not header and width == 3 and set(columns[2]) <= {"A", "B"}:  # BLUED's list without its header
            phase = 2
        flags = (
            ["1"] * len(lines) if required is None else [cell.lower().removesuffix(".0") for cell in columns[required]]
        )
        phases = [""] * len(lines) if phase is None else [cell.lower() for cell in columns[phase]]
        for line, flag, name in zip(lines, flags, phases, strict=True):
            if flag not in YES + NO or (name and name not in PHASES):
                raise InputError(f"line {line + 1}: required must be 1 or 0, and phase A, B, C or 1, 2, 3")
        return [
            EventLabel(a, b, flag in YES, PHASES.get(name))
            for a, b, flag, name in zip(starts, ends, flags, phases, strict=True)
        ]


def _split_header(rows: list[list[str]]) -> tuple[list[str], list[int]]:
    """The header, if any, and the lines below it that are not blank."""
    filled = [line for line, row in enumerate(rows) if "".join(row).strip("`")]
    named = [
        line for line in filled[:20] if any(words(cell) & (TIME | {"from", "offset", "onset"}) for cell in rows[line])
    ]
    headers = [line for line in named if not any(split_number(cell) or is_stamp(cell) for cell in rows[line])]
    top = max(reversed(headers), key=lambda line: sum(map(bool, rows[line])), default=-1)
    lines = list(
        dropwhile(lambda line: not re.search(r"\d", "".join(rows[line])), (line for line in filled if line > top))
    )
    if not lines:
        raise InputError("it has no labels")
    if top < 0 and not (split_number(rows[lines[0]][0]) or is_stamp(rows[lines[0]][0])):
        return rows[lines[0]], lines[1:] or lines
    return rows[top] if headers else [], lines


def _as_seconds(cells: list[str], origin: float, options: ReadOptions, delimiter: str | None) -> list[float]:
    if not is_stamp(cells[0]):
        numbers = NumberReader(options.decimal or find_decimal_mark(cells, delimiter or ",")).column(cells)
        return [value - origin if value > 3e8 else value for value in numbers.tolist()]
    readings: list[list[float]] = []
    for order in [options.date_order] if options.date_order else ["mdy", "dmy"]:
        wall, ahead = StampReader(order, False).stamps(cells)
        ahead = np.where(np.isnan(ahead), zone_leads(np.nan_to_num(wall), options.zone)[0], ahead)
        readings.append((wall - ahead - origin).tolist())
    # The right order is the one that puts the labels near the recording.
    return min(readings, key=lambda times: min(map(abs, times)) if not any(map(isnan, times)) else inf)
