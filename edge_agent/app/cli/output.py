"""Prints the commands' output: messages and rows in each format, notices, progress bars and report files.

Results go to standard output, and everything else to standard error, so that results can be piped.
"""

import csv
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from edge_agent.app.cli.options import OutputFormat
from edge_agent.model.errors import InputError, escaped
from edge_agent.model.text import as_cell

CSV_COLUMNS = (
    "time",
    "meter",
    "type",
    "scale",
    "direction",
    "delta_w",
    "appliance",
    "offset_s",
    "summary",
    "id",
    "adjusted_confidence",
)
LARGE_LOAD_W = 1000  # a table that omits most appliance events still shows a switch-on of this size
MAX_TRACKED_APPLIANCES = 10_000  # bounds the memory used to suppress repeated switch-ons
# This much of an ISO 8601 timestamp identifies its ten-minute period.
TEN_MINUTE_PREFIX_LENGTH = len("2024-03-01T07:1")
MAX_QUOTED_LENGTH = 80  # a notice quotes this many characters or bytes of an unreadable payload
MIN_VALUE_WITHOUT_DECIMALS = 100  # a table shows a number of this size or more as a whole number


def printable(text: str) -> str:
    """Escape control characters other than newlines, so that untrusted text cannot control the terminal."""
    return "\n".join(map(escaped, text.split("\n")))


def print_notice(text: str) -> None:
    """Print a notice for the user on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def resolve_format(output_format: OutputFormat | None) -> OutputFormat:
    """Return the format to use: "table", "jsonl" or "csv". The default is a table on a terminal, else JSON Lines."""
    if output_format is None:
        return "table" if sys.stdout.isatty() else "jsonl"
    return "jsonl" if output_format == "json" else output_format


class MessagePrinter:
    """Prints the agent's messages one at a time, as a table, JSON Lines or CSV.

    Without `all_events`, a table omits appliance events other than the switch-on of a large load, since a later message
    about the run (one whole use of the appliance) summarises them.
    """

    def __init__(
        self, output_format: OutputFormat | None, *, flush_each_line: bool = False, all_events: bool = True
    ) -> None:
        self._format = resolve_format(output_format)
        self._flush_each_line = flush_each_line
        self._all_events = all_events
        self._last_shown_period: dict[str, str] = {}  # by meter and appliance
        self._has_printed = False

    def show(self, payload: bytes | str) -> None:
        """Print one message. Bytes come from a broker and are checked. Text is JSON that this process wrote."""
        if self._format == "jsonl" and isinstance(payload, str):
            sys.stdout.write(payload + "\n")
            self._has_printed = True
        else:
            self._parse_and_print(payload)
        if self._flush_each_line:
            sys.stdout.flush()

    def finish(self) -> None:
        """Print a notice if the table has no rows. Call it after the last message."""
        if self._format == "table" and not self._has_printed:
            print_notice("no change points, appliance events or gaps were found")

    def _parse_and_print(self, payload: bytes | str) -> None:
        message = _parse_message(payload)
        if message is None:
            print_notice(f"skipped a payload that is not one of the agent's messages: {payload[:MAX_QUOTED_LENGTH]!r}")
            return
        if self._format == "jsonl":
            print(json.dumps(message, separators=(",", ":"), ensure_ascii=False))
        elif self._format == "csv":
            self._print_csv_row(message)
        elif self._all_events or message.get("type") != "appliance_event":
            self._print_table_row(message)
        elif _is_large_switch_on(message):
            self._print_once_per_period(message)
        else:
            return
        self._has_printed = True

    def _print_csv_row(self, message: dict[str, Any]) -> None:
        if not self._has_printed:
            _print_csv_line(CSV_COLUMNS)
        _print_csv_line([message.get(column) for column in CSV_COLUMNS])

    def _print_table_row(self, message: dict[str, Any]) -> None:
        if not self._has_printed:
            _print_table_line("time (UTC)", "meter", "kind", "what")
        date, _, time_of_day = str(message.get("time")).removesuffix("Z").partition("T")
        time = f"{date} {time_of_day[: len('07:15:00.00')]}"
        description = message.get("summary") or message.get("reason")
        _print_table_line(time, str(message.get("meter")), _short_kind(message), str(description))

    def _print_once_per_period(self, event: dict[str, Any]) -> None:
        """Print only an appliance's first event in each ten-minute period, or a thermostat would fill the screen."""
        if len(self._last_shown_period) >= MAX_TRACKED_APPLIANCES:
            self._last_shown_period.clear()
        appliance = f"{event.get('meter')} {event.get('appliance')}"
        period = str(event.get("time"))[:TEN_MINUTE_PREFIX_LENGTH]
        if self._last_shown_period.get(appliance) != period:
            self._last_shown_period[appliance] = period
            self._print_table_row(event)


def _parse_message(payload: bytes | str) -> dict[str, Any] | None:
    """Return a message's fields, or None unless the payload is a JSON object with a `type`, as every message is."""
    try:
        fields = json.loads(payload)
    except (ValueError, RecursionError):
        return None
    return fields if isinstance(fields, dict) and "type" in fields else None


def _is_large_switch_on(event: dict[str, Any]) -> bool:
    step_w = event.get("delta_w")
    return isinstance(step_w, int | float) and step_w >= LARGE_LOAD_W


def _short_kind(message: dict[str, Any]) -> str:
    """Return one word for a message's kind. For a change point, that is its time scale: "hours" or "lasting".

    Otherwise it comes from the type: "appliance_event" gives "appliance", and "alert_cleared" gives "cleared".
    """
    kind = str(message.get("scale") or message.get("type"))
    if kind == "appliance_run":
        return "run"
    return kind.removeprefix("alert_").partition("_")[0]


def _print_table_line(time: str, meter: str, kind: str, description: str) -> None:
    """Print one line of the table of messages. The widths are fixed, because later rows are not known yet."""
    print(_one_line(f"{time:22}  {meter:17}  {kind:9}  {description}"))


def _print_csv_line(cells: Sequence[object]) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerow(map(as_cell, cells))


def _one_line(text: str) -> str:
    return printable(text).replace("\n", " ")


def print_rows(rows: Sequence[Mapping[str, Any]], output_format: OutputFormat | None, columns: Sequence[str]) -> None:
    """Print a command's result. A table has only `columns`, CSV every scalar field, and JSON Lines every field."""
    output_format = resolve_format(output_format)
    if output_format == "jsonl":
        for row in rows:
            print(json.dumps(row, separators=(",", ":"), ensure_ascii=False, allow_nan=False))
    elif output_format == "csv":
        _print_csv(rows)
    else:
        _print_table(rows, columns)


def _print_csv(rows: Sequence[Mapping[str, Any]]) -> None:
    scalar_fields: dict[str, None] = {}  # an ordered set
    for row in rows:
        for name, value in row.items():
            if not isinstance(value, list | dict):
                scalar_fields[name] = None
    _print_csv_line(list(scalar_fields))
    for row in rows:
        _print_csv_line([row.get(name) for name in scalar_fields])


def _print_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> None:
    lines = [list(columns)]
    for row in rows:
        lines.append([_table_cell(row.get(column)) for column in columns])
    widths = [max(map(len, column_cells)) for column_cells in zip(*lines, strict=True)]
    for line in lines:
        padded = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        print("  ".join(padded).rstrip())


def _table_cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= MIN_VALUE_WITHOUT_DECIMALS else f"{value:.3f}"
    return _one_line(str(value))


@contextmanager
def progress(label: str) -> Iterator[Callable[[float, float | None], None]]:
    """Show a progress bar if standard error is a terminal. Yield a function that takes the work done and the total."""
    if not sys.stderr.isatty():
        yield lambda _done, _total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, soft_wrap=True)
    with Progress(console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def check_writable(report: Path | None) -> None:
    """Raise InputError if a report cannot be written at this path. Call it before the long work that fills it."""
    if report is None:
        return
    if report.is_dir():
        raise InputError(f"cannot write the report {report}: it is a folder")
    if not report.parent.is_dir():
        raise InputError(f"cannot write the report {report}: no such folder")


def write_report(report: Path, page: str) -> None:
    """Write a report's text to a file and print its path, or raise InputError."""
    try:
        report.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write the report {report}: {error.strerror}") from None
    print_notice(f"wrote {report}")
