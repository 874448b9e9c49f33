"""`segment` and `evaluate`."""

import json
from collections.abc import Iterator
from datetime import datetime
from itertools import chain
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_agent.app.cli.files import read, recording_options
from edge_agent.app.cli.options import PATH, Format, format_option, option, report_option, table_options
from edge_agent.app.cli.output import check_writable, print_rows, progress, say, write_report
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.formats.files.opening import first_bytes, read_lines
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require

if TYPE_CHECKING:
    from edge_agent.formats.files.recording import Recording

Event = tuple[float, int | None]  # seconds since the first sample, and phase


@click.command()
@click.argument("file", type=PATH)
@option("--confidence", default=0.95, help="That a split is no accident.")
@option("--least-minutes", type=click.FloatRange(1, 1e9), default=180, help="The shortest segment.")
@option("--depth", type=click.IntRange(1), help="The most splits within splits; 1 finds the one largest.")
@option("--bins", type=click.IntRange(2, 256), help="By default the cube root of the number of samples.")
@option("--seed", type=click.IntRange(0), default=0, help="For k-medians.")
@format_option
@report_option
@table_options
def segment(
    file: Path,
    confidence: float,
    least_minutes: float,
    depth: int | None,
    bins: int | None,
    seed: int,
    form: Format | None,
    report: Path | None,
    **reading: Any,
) -> None:
    """Cut a power file into steady segments, and cluster them."""
    require("analysis", "segment", "scipy", *(["matplotlib"] if report else []))
    from edge_agent.analysis.segmentation import segment_series

    check_writable(report)
    recording = _read_one_meter([file], ReadOptions(**reading))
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


@click.command()
@option("--labels", type=PATH, metavar="FILE", help="When appliances switched; by default the last FILE.")
@option(
    "--tolerance", type=click.FloatRange(0, 86_400), default=0.2, help="Seconds by which an event may miss its label."
)
@recording_options
def evaluate(
    files: list[Path],
    labels: Path | None,
    tolerance: float,
    form: Format | None,
    config: Path | None,
    assignments: list[str],
    **reading: Any,
) -> None:
    """Score appliance events against labels. FILE is a recording, or the JSON Lines that `detect` printed."""
    from edge_agent.analysis.labels import read_labels
    from edge_agent.analysis.scoring import Score, score

    options = ReadOptions(**reading)
    if labels is None:
        if len(files) < 2:
            raise InputError("name the file of labels with --labels")
        *files, labels = files
    first_bytes(labels)  # a mistake shows now, not after the detection
    if _holds_messages(files[0]):
        events, origin, length = *_read_events(files), inf
    else:
        events, origin, length = _detect_events(files, options, load_settings(config, assignments))
    every = read_labels(labels, origin, options)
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


def _read_one_meter(files: list[Path], options: ReadOptions) -> "Recording":
    recording = read(files, options, for_appliances=False)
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


def _detect_events(files: list[Path], options: ReadOptions, settings: Settings) -> tuple[list[Event], float, float]:
    from edge_agent.analysis.detection import detect
    from edge_agent.model.messages import ApplianceEvent

    recording = _read_one_meter(files, options)
    with progress("detecting") as advance:
        found = [message for message in detect(recording, settings, advance) if isinstance(message, ApplianceEvent)]
    first, last = (recording[0][1].first, recording[0][1].last) if isinstance(recording, list) else recording.covered
    return [(event.offset_s, event.phase) for event in found], first, last - first
