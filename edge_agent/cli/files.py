"""`detect` and `replay`."""

import heapq
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from edge_agent.cli.loop import run_async
from edge_agent.cli.options import (
    FormatOption,
    Load,
    ReportOption,
    settings_options,
    sharing,
    table_options,
    waveform_options,
)
from edge_agent.cli.output import MessagePrinter, check_writable, progress, say, write_report
from edge_agent.config.agent import Settings
from edge_agent.errors import InputError, excerpt
from edge_agent.recordings.options import ReadOptions

if TYPE_CHECKING:
    from edge_agent.recordings.recording import Recording
    from edge_agent.simulation.posts import Post

Files = Annotated[list[Path], Argument(metavar="FILE...", help="A power file, or a waveform's files in order.")]


def read(files: list[Path], table: ReadOptions, waveform: dict[str, Any]) -> "Recording":
    from edge_agent.recordings.recording import open_recording

    with progress("reading"):
        return open_recording(files, replace(table, **waveform), say)


@sharing(table=table_options, waveform=waveform_options, load=settings_options)
def detect(
    files: Files,
    table: ReadOptions,
    waveform: dict[str, Any],
    load: Load,
    form: FormatOption = None,
    report: ReportOption = None,
) -> None:
    """Find changes and appliance events in a file, with no broker."""
    from edge_agent.analysis import detection
    from edge_agent.analysis.report import Report

    settings, printer = load(), MessagePrinter(form)
    check_writable(report)
    recording = read(files, table, waveform)
    page = Report(files[0].name) if report else None
    with progress("detecting") as advance:
        for message in detection.detect(recording, settings, advance, page.traces if page else None):
            printer.show(payload := message.to_json())
            if page:
                page.add(payload)
    printer.finish()
    _say_skipped(recording)
    if report and page:
        write_report(report, page.html())


@sharing(table=table_options, waveform=waveform_options, load=settings_options)
def replay(
    files: Files,
    table: ReadOptions,
    waveform: dict[str, Any],
    load: Load,
    broker: Annotated[
        str | None, Option(metavar="URL", help="Without it, a simulated broker and an agent are started.")
    ] = None,
    speed: Annotated[
        str, Option(metavar="N|max", help="1 is real time; max is as fast as the agent takes it.")
    ] = "max",
    batch: Annotated[int, Option(min=1, max=10_000, help="The most readings in one message.")] = 500,
    frame_samples: Annotated[int, Option(min=1, max=100_000, help="The samples in one waveform frame.")] = 1200,
    form: FormatOption = None,
    report: ReportOption = None,
) -> None:
    """Publish a recording on the native topics."""
    from edge_agent.analysis import detection
    from edge_agent.analysis.report import Report
    from edge_agent.simulation.local import local_agent
    from edge_agent.simulation.replay import Listeners, Replay

    settings, pace, printer = (load({"broker.url": broker}), _parse_speed(speed), MessagePrinter(form, live=True))
    check_writable(report)
    recording = read(files, table, waveform)
    page = Report(files[0].name) if report else None
    posts, first, seconds = _posts(recording, settings, pace, batch, frame_samples)

    def take(payload: bytes) -> None:
        if not broker:
            printer.show(payload)
        if page:
            page.add(payload)

    async def play(listeners: Listeners) -> None:
        if broker:
            await Replay(settings, posts, pace, listeners).run()
            return
        async with local_agent(settings, None) as agent:
            await Replay(agent.settings, posts, pace, listeners).run()
        printer.finish()

    with progress("replaying") as advance:
        run_async(
            play(Listeners(say, lambda post: advance(post.time - first, seconds), take if page or not broker else None))
        )
    _say_skipped(recording)
    if report and page:
        with progress("drawing") as advance:  # the messages are the agent's; its workings are not published
            for _ in detection.detect(recording, settings, advance, page.traces):
                pass
        write_report(report, page.html())


def _posts(
    recording: "Recording", settings: Settings, speed: float, batch: int, samples: int
) -> tuple[Iterable["Post"], float, float | None]:
    """The messages, the first time, and the seconds that they span."""
    from edge_agent.analysis.detection import scales_volts
    from edge_agent.simulation.posts import frame_posts, power_posts

    if not isinstance(recording, list):
        frames = recording.frames(samples, settings_scale_volts=scales_volts(settings, recording.meter))
        return frame_posts(recording.meter, frames), recording.start, recording.seconds
    each = [power_posts(series.meter, series.chunks(), batch, speed) for series, _ in recording]
    first, last = (min(summary.first for _, summary in recording), max(summary.last for _, summary in recording))
    return (chain(*each) if speed == inf else heapq.merge(*each, key=lambda post: post.time), first, last - first)


def _parse_speed(text: str) -> float:
    try:
        speed = inf if text.lower() == "max" else float(text.lower().removesuffix("x"))
    except ValueError:
        speed = 0
    if not speed > 0:
        raise InputError(f"--speed takes max or a number above 0, not {excerpt(text)}")
    return speed


def _say_skipped(recording: "Recording") -> None:
    if not isinstance(recording, list) and recording.skipped:
        say(f"{recording.skipped:,} samples were not finite numbers, and count as gaps")
