"""Results on standard output; everything else on standard error."""

import csv
import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from edge_agent.app.cli.options import Format
from edge_agent.model.errors import InputError, escaped
from edge_agent.model.text import as_cell

MESSAGE_COLUMNS = ("time", "meter", "type", "scale", "direction", "delta_w", "appliance", "offset_s", "summary", "id")
LARGE_LOAD_W, MAX_REMEMBERED = 1000, 10_000


def printable(text: str) -> str:
    """Outside text must not steer the terminal."""
    return "\n".join(map(escaped, text.split("\n")))


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def chosen(form: Format | None) -> Format:
    return "jsonl" if form == "json" else form or ("table" if sys.stdout.isatty() else "jsonl")


def _write_csv(cells: Sequence[object]) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerow(map(as_cell, cells))


class MessagePrinter:
    """Without `steps`, a table has only those with which a large load starts; its run tells the rest."""

    def __init__(self, form: Format | None, *, live: bool = False, steps: bool = True) -> None:
        self._form, self._live, self._steps = chosen(form), live, steps
        self._starts: dict[str, str] = {}
        self.count = 0

    def show(self, payload: bytes | str) -> None:
        if self._form == "jsonl" and isinstance(payload, str):
            sys.stdout.write(payload + "\n")
            self.count += 1
        else:
            self._show_fields(payload)
        if self._live:
            sys.stdout.flush()

    def finish(self) -> None:
        if not self.count and self._form == "table":
            say("nothing changed: no change points, events or gaps")

    def _show_fields(self, payload: bytes | str) -> None:
        try:
            fields = dict(json.loads(payload))
        except (ValueError, TypeError, RecursionError):
            say(f"not one of the agent's messages: {payload[:80]!r}")
            return
        if self._form == "table" and not self._steps and not self._is_worth_a_line(fields):
            return
        if self._form == "jsonl":
            print(json.dumps(fields, separators=(",", ":"), ensure_ascii=False))
        elif self._form == "csv":
            if not self.count:
                _write_csv(MESSAGE_COLUMNS)
            _write_csv([fields.get(column) for column in MESSAGE_COLUMNS])
        else:
            if not self.count:
                print(f"{'time (UTC)':22}  {'meter':17}  {'kind':9}  what")
            date, _, clock = str(fields.get("time")).removesuffix("Z").partition("T")
            kind = (
                str(fields.get("scale") or fields.get("type"))
                .replace("appliance_run", "run")
                .removeprefix("alert_")
                .partition("_")[0]
            )
            words = fields.get("summary") or fields.get("reason")
            line = f"{date} {clock[:11]:11}  {fields.get('meter')!s:17}  {kind:9}  {words}"
            print(printable(line).replace("\n", " "))
        self.count += 1

    def _is_worth_a_line(self, fields: dict[str, Any]) -> bool:
        if fields.get("type") != "appliance_event":
            return True
        if not (isinstance(watts := fields.get("delta_w"), int | float) and watts >= LARGE_LOAD_W):
            return False
        if len(self._starts) >= MAX_REMEMBERED:
            self._starts.clear()
        # Once in each ten minutes of the clock, or a thermostat would fill the screen.
        load, period = f"{fields.get('meter')} {fields.get('appliance')}", str(fields.get("time"))[:15]
        is_new, self._starts[load] = self._starts.get(load) != period, period
        return is_new


def print_rows(rows: Sequence[Mapping[str, Any]], form: Format | None, columns: Sequence[str]) -> None:
    """`columns` are those of the table; the other forms have every field."""
    form = chosen(form)
    if form == "jsonl":
        for row in rows:
            print(json.dumps(row, separators=(",", ":"), ensure_ascii=False, allow_nan=False))
    elif form == "csv":
        names = list(
            dict.fromkeys(name for row in rows for name, value in row.items() if not isinstance(value, list | dict))
        )
        _write_csv(names)
        for row in rows:
            _write_csv([row.get(name) for name in names])
    else:
        lines = [list(columns), *([_cell(row.get(column)) for column in columns] for row in rows)]
        widths = [max(len(line[index]) for line in lines) for index in range(len(columns))]
        for line in lines:
            print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3f}"
    return "-" if value is None else printable(str(value)).replace("\n", " ")


@contextmanager
def progress(label: str) -> Iterator[Callable[[float, float | None], None]]:
    """Gives a function to call with the work done and the total. The bar shows only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda _done, _total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def check_writable(report: Path | None) -> None:
    """Before the work, not after it."""
    if report and (report.is_dir() or not report.parent.is_dir()):
        raise InputError(
            f"cannot write the report {report}: {'it is a folder' if report.is_dir() else 'no such folder'}"
        )


def write_report(report: Path, page: str) -> None:
    try:
        report.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write the report {report}: {error.strerror}") from None
    say(f"wrote {report}")
