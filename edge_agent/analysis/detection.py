"""The meter pipeline on a whole recording, with no broker."""

from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from edge_agent.accounting.days import DailyUsage, find_zone
from edge_agent.analysis.traces import Traces
from edge_agent.detectors.waveform.stream import WaveformDetector
from edge_agent.formats.files.power.pieces import Feeds, by_meter, pieces
from edge_agent.formats.files.recording import Recording
from edge_agent.formats.files.waveforms.reader import WaveformFile
from edge_agent.model.messages import Message
from edge_agent.model.readings import EndOfRecording, MeterInput
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.parts import RecorderPart
from edge_agent.pipeline.settings import DetectionSettings

READINGS_AT_ONCE = 4096  # so that their messages stay few
Progress = Callable[[float, float | None], None]


def detect(
    recording: Recording,
    settings: DetectionSettings,
    progress: Progress,
    traces: Traces | None = None,
    usage: dict[str, DailyUsage] | None = None,
) -> Iterator[Message]:
    """`usage` gains each meter's days."""
    for name, contents in _contents(recording, settings, progress, traces):
        record, days = RecorderPart(settings.timezone), DailyUsage(find_zone(settings.timezone))
        meter = Meter(name, settings, *[record] * (usage is not None))
        if traces:
            meter.find(WaveformDetector).observe_streams(traces.follow)
        for content in chain(contents, [EndOfRecording()]):
            for message in meter.process(content):
                if usage is not None:
                    days.add(message)
                yield message
        if usage is not None:
            meter.timeline.finish()
            days.add_totals(filter(None, [*record.listener.days, record.listener.today()]))
            usage[name] = days


def _contents(
    recording: Recording, settings: DetectionSettings, progress: Progress, traces: Traces | None
) -> Iterator[tuple[str, Iterator[MeterInput]]]:
    done = 0

    def frames(file: WaveformFile) -> Iterator[MeterInput]:
        for frame in file.frames(settings_scale_volts=scales_volts(settings, file.meter)):
            yield frame
            progress(frame.time - file.start, file.seconds)
            if traces:
                traces.collect(file.meter)

    def readings(name: str, feeds: Feeds) -> Iterator[MeterInput]:
        nonlocal done
        for piece in pieces(feeds, READINGS_AT_ONCE):
            yield piece
            progress(done := done + len(piece.times), total)
            if traces and piece.role == "grid":
                traces.add_power(name, np.asarray(piece.times), np.asarray(piece.watts))

    if isinstance(recording, WaveformFile):
        yield recording.meter, frames(recording)
        return
    total = sum(summary.readings for _, summary in recording)
    for name, feeds in by_meter(recording).items():
        yield name, readings(name, feeds)


def scales_volts(settings: DetectionSettings, meter: str) -> bool:
    return settings.waveform_for(meter).voltage_scale != 1
