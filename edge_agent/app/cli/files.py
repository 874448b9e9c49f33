"""`detect` and `replay`."""

import heapq
from collections.abc import Iterable, Sequence
from itertools import chain
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_agent.app.cli.loop import run_async
from edge_agent.app.cli.options import (
    PATH,
    Format,
    format_option,
    option,
    report_option,
    settings_options,
    table_options,
    together,
    waveform_options,
)
from edge_agent.app.cli.output import MessagePrinter, check_writable, progress, say, write_report
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model import wording
from edge_agent.model.catalogue import parse_message
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import MAX_STEP_CADENCE_S, Role

if TYPE_CHECKING:
    from edge_agent.app.simulation.payloads import TimedPayload
    from edge_agent.formats.files.recording import Recording

recording_options = together(
    click.argument("files", metavar="FILE...", type=PATH, nargs=-1, required=True),
    option("--solar", type=PATH, metavar="FILE", help="The panels' production, to add to the grid's power."),
    option("--battery", type=PATH, metavar="FILE", help="A battery's power; discharge is positive."),
    format_option,
    table_options,
    waveform_options,
    settings_options,
)


def read(files: Sequence[Path], options: ReadOptions, *, for_appliances: bool = True) -> "Recording":
    from edge_agent.formats.files.recording import add_supplies, open_recording

    account: list[str] = []
    supplies: dict[Role, Path | None] = {"solar": options.solar, "battery": options.battery}
    with progress("reading"):
        recording = open_recording(files, options, account.append)
    intervals = [summary.interval for _, summary in recording] if isinstance(recording, list) else [0]
    given = {role: path for role, path in supplies.items() if path}
    recording = add_supplies(recording, given, options, say)
    if for_appliances and min(intervals) > MAX_STEP_CADENCE_S:
        say(wording.too_slow(min(intervals)))
    say("\n".join(account))
    return recording


def settings_for(
    config: Path | None, assignments: list[str], options: ReadOptions, broker: str | None = None
) -> Settings:
    """A file's time zone is its home's."""
    return load_settings(config, assignments, {"timezone": options.timezone, "broker.url": broker})


@click.command()
@report_option
@recording_options
def detect(
    files: list[Path],
    form: Format | None,
    report: Path | None,
    config: Path | None,
    assignments: list[str],
    **reading: Any,
) -> None:
    """Find changes and appliance events in a power file, or a waveform's files in order, with no broker. - is stdin."""
    from edge_agent.analysis import detection
    from edge_agent.analysis.report import Report

    options = ReadOptions(**reading)
    settings = settings_for(config, assignments, options)
    check_writable(report)
    recording = read(files, options)
    printer = MessagePrinter(form, live=not isinstance(recording, list) and recording.is_piped)
    page = Report(files[0].name) if report else None
    with progress("detecting") as advance:
        for message in detection.detect(
            recording, settings, advance, page.traces if page else None, page.usage if page else None
        ):
            printer.show(message.to_json())
            if page:
                page.add(message)
    printer.finish()
    _say_skipped(recording)
    if report and page:
        write_report(report, page.html())


@click.command()
@option("--broker", metavar="URL", help="Without it, a simulated broker and an agent are started.")
@option("--speed", default="max", metavar="N|max", help="1 is real time; max is as fast as the agent takes it.")
@option("--batch", type=click.IntRange(1, 10_000), default=500, help="The most readings in one message.")
@option("--frame-samples", type=click.IntRange(1, 100_000), default=1200, help="The samples in one waveform frame.")
@report_option
@recording_options
def replay(
    files: list[Path],
    broker: str | None,
    speed: str,
    batch: int,
    frame_samples: int,
    form: Format | None,
    report: Path | None,
    config: Path | None,
    assignments: list[str],
    **reading: Any,
) -> None:
    """Publish a recording on the native topics."""
    from edge_agent.analysis import detection
    from edge_agent.analysis.report import Report
    from edge_agent.app.simulation.local import local_agent
    from edge_agent.app.simulation.replay import Listeners, Replay

    options, pace, printer = ReadOptions(**reading), _parse_speed(speed), MessagePrinter(form, live=True)
    settings = settings_for(config, assignments, options, broker)
    check_writable(report)
    recording = read(files, options)
    page = Report(files[0].name) if report else None
    posts, first, seconds = _posts(recording, settings, pace, batch, frame_samples)

    def take(payload: bytes) -> None:
        if not broker:
            printer.show(payload)
        if page and (message := parse_message(payload)):
            page.add(message)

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
    if report and page and (isinstance(recording, list) or not recording.is_piped):
        with progress("drawing") as advance:  # the messages are the agent's; its workings are not published
            for _ in detection.detect(recording, settings, advance, page.traces, page.usage):
                pass
    if report and page:
        write_report(report, page.html())


def _posts(
    recording: "Recording", settings: Settings, speed: float, batch: int, samples: int
) -> tuple[Iterable["TimedPayload"], float, float | None]:
    """The messages, the first time, and the seconds that they span."""
    from edge_agent.analysis.detection import scales_volts
    from edge_agent.app.simulation.payloads import MESSAGE_SPANS_S, frame_payloads, power_payloads
    from edge_agent.formats.files.power.pieces import by_meter, pieces

    if not isinstance(recording, list):
        frames = recording.frames(samples, settings_scale_volts=scales_volts(settings, recording.meter))
        return frame_payloads(recording.meter, frames), recording.start, recording.seconds
    each = [
        power_payloads(name, pieces(feeds, batch, speed * MESSAGE_SPANS_S))
        for name, feeds in by_meter(recording).items()
    ]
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
