"""`segment` and `evaluate`."""

import json
from collections.abc import Iterator
from datetime import datetime
from itertools import chain
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from edge_agent.cli.files import read
from edge_agent.cli.options import (
    FormatOption,
    Load,
    ReportOption,
    settings_options,
    sharing,
    table_options,
    waveform_options,
)
from edge_agent.cli.output import check_writable, print_rows, progress, say, write_report
from edge_agent.errors import InputError
from edge_agent.extras import require
from edge_agent.recordings.files import first_bytes, read_lines
from edge_agent.recordings.options import ReadOptions

if TYPE_CHECKING:
    from edge_agent.recordings.recording import Recording

Event = tuple[float, int | None]  # seconds since the first sample, and phase


@sharing(table=table_options)
def segment(
    file: Annotated[Path, Argument(metavar="FILE")],
    table: ReadOptions,
    confidence: Annotated[float, Option(help="That a split is no accident.")] = 0.95,
    least_minutes: Annotated[float, Option(min=1, max=1e9, help="The shortest segment.")] = 180,
    depth: Annotated[int | None, Option(min=1, help="The most splits within splits; 1 finds the one largest.")] = None,
    bins: Annotated[
        int | None, Option(min=2, max=256, help="By default the cube root of the number of samples.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="For k-medians.")] = 0,
    form: FormatOption = None,
    report: ReportOption = None,
) -> None:
    """Cut a power file into steady segments, and cluster them."""
    require("analysis", "segment", "scipy", *(["matplotlib"] if report else []))
    from edge_agent.analysis.segmentation import segment_series

    check_writable(report)
    recording = _read_one_meter([file], table, {})
    if not isinstance(recording, list):
        raise InputError(f"{file} is a waveform, and segment takes power readings; try `edge-agent detect`")
    with progress("segmenting"):
        result = segment_series(
            recording[0][0], confidence=confidence, least_minutes=least_minutes, depth=depth, bins=bins, seed=seed
        )
    say(result.verdict())
    if report:
        from edge_agent.analysis.segment_report import segment_page

        write_report(report, segment_page(result))
    print_rows(result.rows(), form, ("time", "end_time", "mean_w", "jsd", "cluster", "hierarchical_cluster"))


@sharing(table=table_options, waveform=waveform_options, load=settings_options)
def evaluate(
    files: Annotated[
        list[Path], Argument(metavar="FILE...", help="A recording, or the JSON Lines that `detect` printed.")
    ],
    table: ReadOptions,
    waveform: dict[str, Any],
    load: Load,
    labels: Annotated[
        Path | None, Option(metavar="FILE", help="When appliances switched; by default the last FILE.")
    ] = None,
    tolerance: Annotated[float, Option(min=0, max=86_400, help="Seconds by which an event may miss its label.")] = 0.2,
    form: FormatOption = None,
) -> None:
    """Score appliance events against labels."""
    from edge_agent.analysis.scoring import Score, score
    from edge_agent.recordings.labels import read_labels

    if labels is None:
        if len(files) < 2:
            raise InputError("name the file of labels with --labels")
        *files, labels = files
    first_bytes(labels)  # a mistake shows now, not after the detection
    if _holds_messages(files[0]):
        events, origin, length = *_read_events(files), inf
    else:
        events, origin, length = _detect_events(files, table, waveform, load)
    every = read_labels(labels, origin, table)
    within = [label for label in every if label.end >= -tolerance and label.start <= length + tolerance]
    if not within or (origin < 86_400 and within[0].start > 3e8):
        raise InputError(
            f"no label in {labels} lies within the recording; give the time of its first sample with --start"
        )
    if len(within) < len(every):
        say(f"{len(every) - len(within):,} labels lie outside the recording, and are left out")
    scores = {}
    if all(label.phase for label in within) and all(phase for _, phase in events):
        for phase in sorted({label.phase or 0 for label in within} | {phase or 0 for _, phase in events}):
            own = [label for label in within if label.phase == phase]
            scores["ABC"[phase - 1]] = score(own, [time for time, at in events if at == phase], tolerance)
    scores["all"] = sum(scores.values(), Score()) if scores else score(within, [time for time, _ in events], tolerance)
    rows = [{"phase": phase, **result.row()} for phase, result in scores.items()]
    print_rows(rows, form, list(rows[0]))


def _read_one_meter(files: list[Path], table: ReadOptions, waveform: dict[str, Any]) -> "Recording":
    recording = read(files, table, waveform)
    if isinstance(recording, list) and len(recording) > 1:
        raise InputError(f"{files[0]} has {len(recording)} meters; pick one with --meter")
    return recording


def _holds_messages(path: Path) -> bool:
    return path.is_file() and (path.stat().st_size == 0 or "offset_s" in next(_lines(path), ""))


def _lines(path: Path) -> Iterator[str]:
    return chain.from_iterable(read_lines(path)) if path.stat().st_size else iter(())


def _read_events(paths: list[Path]) -> tuple[list[Event], float]:
    events, origin = [], 0.0
    for path in paths:
        for number, line in enumerate(_lines(path), 1):
            try:
                if line.strip() and (message := json.loads(line))["type"] == "appliance_event":
                    events.append((float(message["offset_s"]), {1: 1, 2: 2, 3: 3}.get(message.get("phase"))))
                    origin = (
                        datetime.fromisoformat(message["time"]).timestamp() - events[-1][0] if "time" in message else 0
                    )
            except (ValueError, KeyError, TypeError, RecursionError):
                raise InputError(f"{path}, line {number}: this is not a message that `detect` printed") from None
    return events, origin


def _detect_events(
    files: list[Path], table: ReadOptions, waveform: dict[str, Any], load: Load
) -> tuple[list[Event], float, float]:
    from edge_agent.analysis.detection import detect
    from edge_agent.messages import ApplianceEvent

    settings, recording = load(), _read_one_meter(files, table, waveform)
    with progress("detecting") as advance:
        found = [message for message in detect(recording, settings, advance) if isinstance(message, ApplianceEvent)]
    first, last = (recording[0][1].first, recording[0][1].last) if isinstance(recording, list) else recording.covered
    return [(event.offset_s, event.phase) for event in found], first, last - first
