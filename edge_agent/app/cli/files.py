"""The commands that process a recording, `detect` and `replay`, and the file options that other commands share.

A `Recording` is either one waveform of voltage and current samples, or the content of a power file: a list of power
series, each paired with a summary that has its `first` and `last` time and its typical `interval`, in seconds.
The file readers are imported inside the functions, so that the other commands start without them.
"""

import heapq
from collections.abc import Iterable, Sequence
from itertools import chain
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from edge_agent.app.cli.loop import run_async
from edge_agent.app.cli.options import (
    PATH,
    OutputFormat,
    combine_options,
    examples,
    format_option,
    option,
    power_file_options,
    report_option,
    settings_options,
    waveform_options,
)
from edge_agent.app.cli.output import MessagePrinter, check_writable, print_notice, progress, write_report
from edge_agent.app.loading import load_settings
from edge_agent.app.settings import Settings
from edge_agent.formats.files.opening import first_bytes
from edge_agent.formats.files.options import ReadOptions
from edge_agent.model import wording
from edge_agent.model.catalogue import parse_message
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import MAX_STEP_CADENCE_S, Role

if TYPE_CHECKING:
    from typing_extensions import TypeIs

    from edge_agent.analysis.report import Report
    from edge_agent.app.simulation.payloads import TimedPayload
    from edge_agent.formats.files.power.series import MeterSeries, SeriesSummary
    from edge_agent.formats.files.recording import Recording

# In a paced replay (one with a finite --speed), a message holds the readings of at most this much real time, so that
# none is sent much too late.
MAX_MESSAGE_SPAN_S = 0.05
SAMPLE_RECORDING = "tests/data/uci_2008_april_week.txt.gz"  # for the examples in --help

recording_options = combine_options(
    click.argument("files", metavar="FILE...", type=PATH, nargs=-1, required=True),
    option("--solar", type=PATH, metavar="FILE", help="A file of solar production, which is added to the grid power."),
    option(
        "--battery",
        type=PATH,
        metavar="FILE",
        help="A file of battery power, with discharge positive, which is added to the grid power.",
    ),
    format_option,
    power_file_options,
    waveform_options,
    settings_options,
)


def is_power_file(recording: "Recording") -> "TypeIs[list[tuple[MeterSeries, SeriesSummary]]]":
    """Return whether a recording holds power readings. If not, it is a waveform."""
    return isinstance(recording, list)


def check_readable(path: Path) -> None:
    """Raise InputError if a file is unreadable or empty. Call it before long work that needs the file only later."""
    first_bytes(path)


def read_recording(files: Sequence[Path], options: ReadOptions, *, warn_if_slow: bool = True) -> "Recording":
    """Open a recording, with any solar and battery files, and print how it was interpreted.

    With `warn_if_slow`, also print a warning if its readings are too far apart to show appliances.
    """
    from edge_agent.formats.files.recording import add_solar_and_battery, open_recording

    explanation: list[str] = []  # printed after the progress bar has gone
    with progress("reading"):
        grid_recording = open_recording(files, options, explanation.append)
    files_by_role: dict[Role, Path] = {}
    if options.solar:
        files_by_role["solar"] = options.solar
    if options.battery:
        files_by_role["battery"] = options.battery
    recording = add_solar_and_battery(grid_recording, files_by_role, options, print_notice)

    if warn_if_slow and is_power_file(grid_recording):
        interval_s = min(summary.interval for _, summary in grid_recording)
        is_too_slow_for_appliances = interval_s > MAX_STEP_CADENCE_S
        if is_too_slow_for_appliances:
            print_notice(wording.too_slow(interval_s))
    print_notice("\n".join(explanation))
    return recording


def settings_for_recording(
    config: Path | None, setting_overrides: list[str], options: ReadOptions, broker: str | None = None
) -> Settings:
    """Load the settings for processing a recording. The file's `--timezone` is also taken as the home's time zone."""
    return load_settings(config, setting_overrides, flag_overrides={"timezone": options.timezone, "broker.url": broker})


@click.command(
    epilog=examples(
        {
            "Try it on a week of a real home, from the source checkout": f"edge-agent detect {SAMPLE_RECORDING}",
            "Read your own file, and also write a report with charts": (
                "edge-agent detect readings.csv --report report.html"
            ),
        }
    )
)
@report_option
@recording_options
def detect(
    files: list[Path],
    output_format: OutputFormat | None,
    report: Path | None,
    config: Path | None,
    setting_overrides: list[str],
    **read_options: Any,
) -> None:
    """Find change points and appliance events in a recording.

    It prints the messages that the agent would publish, and needs no broker. FILE is one file of power or energy
    readings, or the files of one waveform in order. Use - for standard input.
    """
    from edge_agent.analysis import detection
    from edge_agent.analysis.report import Report

    options = ReadOptions(**read_options)
    settings = settings_for_recording(config, setting_overrides, options)
    check_writable(report)
    recording = read_recording(files, options)
    printer = MessagePrinter(output_format, flush_each_line=_is_piped_waveform(recording))
    page = Report(files[0].name) if report else None
    # The detection fills in these two for the report: the curves to draw, and the daily energy by appliance.
    traces = page.traces if page else None
    usage = page.usage if page else None
    with progress("detecting") as advance:
        for message in detection.detect(recording, settings, advance, traces, usage):
            printer.show(message.to_json())
            if page:
                page.add(message)
    printer.finish()
    _warn_of_skipped_samples(recording)
    if report and page:
        write_report(report, page.html())


@click.command(
    epilog=examples(
        {
            "Try it on a week of a real home, from the source checkout": f"edge-agent replay {SAMPLE_RECORDING}",
            "Send your own file to a running agent, at an hour per second": (
                "edge-agent replay readings.csv --broker mqtt://localhost --speed 3600"
            ),
        }
    )
)
@option("--broker", metavar="URL", help="Publish to this MQTT broker, on which an agent should be running.")
@option(
    "--speed",
    default="max",
    metavar="N|max",
    help="A multiple of real time, or max to go as fast as the agent can process the messages.",
)
@option("--batch", type=click.IntRange(1, 10_000), default=500, help="The most power readings in one message.")
@option("--frame-samples", type=click.IntRange(1, 100_000), default=1200, help="The samples in one waveform frame.")
@report_option
@recording_options
def replay(
    files: list[Path],
    broker: str | None,
    speed: str,
    batch: int,
    frame_samples: int,
    output_format: OutputFormat | None,
    report: Path | None,
    config: Path | None,
    setting_overrides: list[str],
    **read_options: Any,
) -> None:
    """Publish a recording over MQTT, as a live meter would.

    By default it starts a simulated broker and an agent of its own, and prints that agent's messages. With --broker it
    only publishes: start the agent with `edge-agent run`, and see its messages with `edge-agent watch`.
    """
    from edge_agent.analysis.report import Report
    from edge_agent.app.simulation.local import local_agent
    from edge_agent.app.simulation.replay import Replay, ReplayCallbacks

    options = ReadOptions(**read_options)
    speed_factor = _parse_speed(speed)
    settings = settings_for_recording(config, setting_overrides, options, broker)
    check_writable(report)
    recording = read_recording(files, options)
    encoded = _encode(recording, settings, speed_factor, batch, frame_samples)
    printer = None if broker else MessagePrinter(output_format, flush_each_line=True)
    page = Report(files[0].name) if report else None

    def handle_message(payload: bytes) -> None:
        if printer:
            printer.show(payload)
        if page:
            message = parse_message(payload)
            if message:
                page.add(message)

    async def publish(callbacks: ReplayCallbacks) -> None:
        if broker:
            await Replay(settings, encoded.payloads, speed_factor, callbacks).run()
        else:
            async with local_agent(settings) as agent:
                await Replay(agent.settings, encoded.payloads, speed_factor, callbacks).run()

    with progress("replaying") as advance:
        callbacks = ReplayCallbacks(
            on_notice=print_notice,
            on_progress=lambda time: advance(time - encoded.start_time, encoded.duration_s),
            on_message=handle_message if printer or page else None,
        )
        run_async(publish(callbacks))
    if printer:
        printer.finish()
    _warn_of_skipped_samples(recording)
    if report and page:
        _add_chart_data(page, recording, settings)
        write_report(report, page.html())


class _EncodedRecording(NamedTuple):
    """A recording as the MQTT payloads to replay, with the span of time that they cover."""

    payloads: Iterable["TimedPayload"]
    start_time: float
    """In epoch seconds."""
    duration_s: float | None
    """None if it is not known in advance, as for a pipe."""


def _encode(
    recording: "Recording", settings: Settings, speed: float, max_readings: int, frame_samples: int
) -> _EncodedRecording:
    """Prepare a recording's payloads. Several meters go one after another at full speed, and in time order if paced."""
    from edge_agent.analysis.detection import has_voltage_scale
    from edge_agent.app.simulation.payloads import frame_payloads, power_payloads
    from edge_agent.formats.files.power.batches import group_by_meter, interleaved_batches

    if not is_power_file(recording):
        # The reader refuses a voltage that is too small to be the mains, unless the agent's settings will scale it.
        frames = recording.frames(frame_samples, has_voltage_scale=has_voltage_scale(settings, recording.meter))
        return _EncodedRecording(frame_payloads(recording.meter, frames), recording.start, recording.seconds)

    streams = []
    for meter, series in group_by_meter(recording).items():
        batches = interleaved_batches(series, max_readings, max_span_s=speed * MAX_MESSAGE_SPAN_S)
        streams.append(power_payloads(meter, batches))
    payloads = chain(*streams) if speed == inf else heapq.merge(*streams, key=lambda payload: payload.time)
    start_time = min(summary.first for _, summary in recording)
    end_time = max(summary.last for _, summary in recording)
    return _EncodedRecording(payloads, start_time, end_time - start_time)


def _add_chart_data(page: "Report", recording: "Recording", settings: Settings) -> None:
    """Run the detectors locally to fill a replay's charts, because the agent publishes only its messages."""
    from edge_agent.analysis import detection

    if _is_piped_waveform(recording):
        return  # a pipe cannot be read a second time
    with progress("drawing") as advance:
        for _message in detection.detect(recording, settings, advance, page.traces, page.usage):
            pass


def _parse_speed(text: str) -> float:
    """Return the multiple of real time that `--speed` gives, such as 10 or 10x, or infinity for max."""
    if text.lower() == "max":
        return inf
    error = InputError(f"--speed takes max or a number above 0, not {excerpt(text)}")
    try:
        speed = float(text.lower().removesuffix("x"))
    except ValueError:
        raise error from None
    if not speed > 0:  # written so that NaN is refused too
        raise error
    return speed


def _is_piped_waveform(recording: "Recording") -> bool:
    return not is_power_file(recording) and recording.is_piped


def _warn_of_skipped_samples(recording: "Recording") -> None:
    if not is_power_file(recording) and recording.non_finite_samples:
        print_notice(f"{recording.non_finite_samples:,} samples were not finite numbers, and count as gaps")
