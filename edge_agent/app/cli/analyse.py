"""The `segment` command, which finds change points offline, and `evaluate`, which scores events against labels.

A recording is either a power file (a table of power readings) or a waveform. A label is the true time of a switching,
or its start and end if it is gradual.
The analysis modules are imported inside the commands, so that the rest of the program starts without them.
"""

import json
from collections.abc import Iterator
from datetime import datetime
from itertools import chain
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from edge_agent.app.cli.files import check_readable, is_power_file, read_recording, recording_options
from edge_agent.app.cli.options import PATH, OutputFormat, format_option, option, power_file_options, report_option
from edge_agent.app.cli.output import check_writable, print_notice, print_rows, progress, write_report
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.formats.files.opening import read_line_batches
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.errors import InputError
from edge_agent.model.extras import require_extra

if TYPE_CHECKING:
    from edge_agent.analysis.labels import EventLabel
    from edge_agent.analysis.scoring import Score
    from edge_agent.formats.files.recording import Recording

# The columns of the table that `segment` prints. Their names are a released interface.
SEGMENT_COLUMNS = (
    "time",
    "end_time",
    "mean_w",
    "jsd",  # the Jensen-Shannon divergence at the change point that starts the segment, in bits
    "cluster",  # the segment's cluster by k-medians
    "hierarchical_cluster",  # its cluster by a second, independent method: hierarchical clustering
    "adjusted_confidence",  # of the change point, once autocorrelation is allowed for
)
PHASE_NAMES = {1: "A", 2: "B", 3: "C"}

MAX_UNDATED_START_S = 86_400  # a recording that starts earlier than this, in seconds since 1970, has no date
MIN_DATED_OFFSET_S = 3e8  # about ten years; a label this far into an undated recording must have a real date


class EventTime(NamedTuple):
    """When an appliance event was detected, and on which phase."""

    offset_s: float
    """Seconds since the recording's first sample."""
    phase: int | None


class DetectedEvents(NamedTuple):
    """The appliance events of a recording, and the time that the recording covers."""

    events: list[EventTime]
    start_epoch_s: float
    """The time of the first sample, in seconds since 1970, or 0 if it is unknown."""
    duration_s: float
    """Infinite if it is unknown."""


@click.command(short_help="Find change points offline, and cluster the segments.")
@click.argument("file", type=PATH)
@option("--confidence", default=0.95, help="The confidence level that a change point must reach.")
@option(
    "--least-minutes",
    "min_minutes",
    type=click.FloatRange(1, 1e9),
    default=180,
    help="The minimum length of a segment.",
)
@option(
    "--depth", type=click.IntRange(1), help="The maximum depth of splitting; 1 finds only the largest change point."
)
@option(
    "--bins",
    type=click.IntRange(2, 256),
    help="The number of equal power levels; by default the cube root of the number of samples, with outliers apart.",
)
@option("--online", is_flag=True, help="Find the change points with a sliding window, by the rule of the online paper.")
@option("--seed", type=click.IntRange(0), default=0, help="The random seed for clustering.")
@format_option
@report_option
@power_file_options
def segment(
    file: Path,
    confidence: float,
    min_minutes: float,
    depth: int | None,
    bins: int | None,
    online: bool,
    seed: int,
    output_format: OutputFormat | None,
    report: Path | None,
    **read_options: Any,
) -> None:
    """Find the change points in a whole power file, and cluster the segments between them.

    The series is split recursively at the peak of the Jensen-Shannon divergence (Pinter et al., 2013). The output has
    one row per segment. A change point whose adjusted_confidence is below 0.99 may be due to chance.

    \b
    Examples:
      edge-agent segment readings.csv --report segments.html
      edge-agent segment readings.csv --online --bins 12
    """
    modules = ["scipy", "matplotlib"] if report else ["scipy"]
    require_extra("analysis", needed_for="segment", modules=modules)
    from edge_agent.analysis.segmentation import segment_series

    if online and depth is not None:
        raise InputError("--depth limits recursive splitting, so it cannot be used with --online")
    check_writable(report)
    recording = _read_one_meter([file], ReadOptions(**read_options))
    if not is_power_file(recording):
        raise InputError(f"{file} is a waveform, and segment takes power readings; try `edge-agent detect`")
    series, _summary = recording[0]  # a power file is a list with one such pair per meter
    with progress("segmenting"):
        result = segment_series(
            series,
            confidence=confidence,
            min_minutes=min_minutes,
            max_depth=depth,
            bins=bins,
            seed=seed,
            is_online=online,
        )
    print_notice(result.summary())
    if report:
        from edge_agent.analysis.segment_report import segment_page

        write_report(report, segment_page(result))
    print_rows(result.rows(), output_format, SEGMENT_COLUMNS)


@click.command(short_help="Score appliance events against labels.")
@option("--labels", type=PATH, metavar="FILE", help="The true switching times; by default the last file given.")
@option(
    "--tolerance",
    type=click.FloatRange(0, 86_400),
    default=0.2,
    help="The most seconds by which an event may miss its label.",
)
@recording_options
def evaluate(
    files: list[Path],
    labels: Path | None,
    tolerance: float,
    output_format: OutputFormat | None,
    config: Path | None,
    setting_overrides: list[str],
    **read_options: Any,
) -> None:
    """Score appliance events against labels, and print the precision, recall and F1.

    FILE is a recording, or the JSON Lines that `detect` printed for one.

    \b
    Example:
      edge-agent evaluate recording.wav --labels labels.csv
    """
    options = ReadOptions(**read_options)
    if labels is None:
        if len(files) < 2:
            raise InputError("name the file of labels with --labels")
        *files, labels = files
    check_readable(labels)

    if _is_detect_output(files[0]):
        detected = _read_events(files)
    else:
        detected = _detect_events(files, options, load_settings(config, setting_overrides))
    scores = _score_by_phase(_read_labels_within(labels, detected, tolerance, options), detected.events, tolerance)
    rows = [{"phase": phase, **result.row()} for phase, result in scores.items()]
    print_rows(rows, output_format, list(rows[0]))


def _read_labels_within(
    path: Path, detected: DetectedEvents, tolerance: float, options: ReadOptions
) -> list["EventLabel"]:
    """Return the labels that lie within the recording, and print how many do not.

    A label's `start` and `end` are offsets, in seconds since the recording's first sample.
    """
    from edge_agent.analysis.labels import read_labels

    labels = read_labels(path, detected.start_epoch_s, options)
    within = [label for label in labels if label.end >= -tolerance and label.start <= detected.duration_s + tolerance]
    if not within or _has_date_but_recording_has_none(within[0], detected):
        raise InputError(
            f"no label in {path} lies within the recording; give the time of its first sample with --start"
        )
    if len(within) < len(labels):
        print_notice(
            f"left out {len(labels) - len(within):,} of {len(labels):,} labels, which lie outside the recording"
        )
    return within


def _has_date_but_recording_has_none(label: "EventLabel", detected: DetectedEvents) -> bool:
    """Return whether a label has a real date, although the recording is undated and so starts in 1970.

    A label in 2024 then has an offset of 54 years, which still lies within a recording of unknown duration.
    """
    if not detected.events:
        return False  # saved output then has no start time, and every label is a miss whatever its date
    return detected.start_epoch_s < MAX_UNDATED_START_S and label.start > MIN_DATED_OFFSET_S


def _score_by_phase(labels: list["EventLabel"], events: list[EventTime], tolerance: float) -> dict[str, "Score"]:
    """Return the total score under "all". If every label and event has a phase, score each phase separately first."""
    from edge_agent.analysis.scoring import Score, score

    phases = {label.phase for label in labels} | {event.phase for event in events}
    if not all(phases):  # a label or an event without a phase has None
        return {"all": score(labels, [event.offset_s for event in events], tolerance)}
    scores = {}
    for phase, name in PHASE_NAMES.items():
        if phase in phases:
            phase_labels = [label for label in labels if label.phase == phase]
            phase_times = [event.offset_s for event in events if event.phase == phase]
            scores[name] = score(phase_labels, phase_times, tolerance)
    scores["all"] = sum(scores.values(), Score())
    return scores


def _read_one_meter(files: list[Path], options: ReadOptions) -> "Recording":
    """Open a waveform, or a power file, which is returned as a list with one meter's series and summary."""
    recording = read_recording(files, options, warn_if_slow=False)
    if is_power_file(recording) and len(recording) > 1:
        raise InputError(f"{files[0]} has {len(recording)} meters; pick one with --meter")
    return recording


def _is_detect_output(path: Path) -> bool:
    """Return whether a file is the output of `detect`. An empty file counts, as `detect` may have found nothing."""
    if not path.is_file():
        return False
    return path.stat().st_size == 0 or "offset_s" in next(_lines(path), "")


def _lines(path: Path) -> Iterator[str]:
    if path.stat().st_size == 0:
        return iter(())
    return chain.from_iterable(read_line_batches(path))


def _read_events(paths: list[Path]) -> DetectedEvents:
    """Read the appliance events from files that `detect` printed."""
    events = []
    start_epoch_s = 0.0
    for path in paths:
        for number, line in enumerate(_lines(path), 1):
            if not line.strip():
                continue
            try:
                message = json.loads(line)
                if message["type"] == "appliance_event":
                    events.append(_event_time(message))
                    start_epoch_s = _recording_start(message)
            except (ValueError, KeyError, TypeError, RecursionError):
                raise InputError(f"{path}, line {number}: this is not a message that `detect` printed") from None
    return DetectedEvents(events, start_epoch_s, duration_s=inf)


def _event_time(message: dict[str, Any]) -> EventTime:
    phase = message.get("phase")
    return EventTime(float(message["offset_s"]), phase if phase in PHASE_NAMES else None)


def _recording_start(message: dict[str, Any]) -> float:
    """Return the time of the recording's first sample, or 0 if the message has no time."""
    if "time" not in message:
        return 0.0
    return datetime.fromisoformat(message["time"]).timestamp() - float(message["offset_s"])


def _detect_events(files: list[Path], options: ReadOptions, settings: Settings) -> DetectedEvents:
    from edge_agent.analysis.detection import detect
    from edge_agent.model.messages import ApplianceEvent

    recording = _read_one_meter(files, options)
    events = []
    with progress("detecting") as advance:
        for message in detect(recording, settings, advance):
            if isinstance(message, ApplianceEvent):
                events.append(EventTime(message.offset_s, message.phase))
    if is_power_file(recording):
        _series, summary = recording[0]
        start_epoch_s, end_epoch_s = summary.first, summary.last
    else:
        start_epoch_s, end_epoch_s = recording.time_span
    return DetectedEvents(events, start_epoch_s, duration_s=end_epoch_s - start_epoch_s)
