"""The meter pipeline on a whole recording, with no broker."""

from collections.abc import Callable, Iterator

from edge_agent.analysis.traces import Traces
from edge_agent.detectors.waveform.stream import Waveform
from edge_agent.formats.files.recording import Recording
from edge_agent.formats.files.waveforms import WaveformFile
from edge_agent.model.messages import Message
from edge_agent.model.readings import End, Readings
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.settings import DetectionSettings

Progress = Callable[[float, float | None], None]


def detect(
    recording: Recording, settings: DetectionSettings, progress: Progress, traces: Traces | None = None
) -> Iterator[Message]:
    if isinstance(recording, WaveformFile):
        meter = Meter(recording.meter, settings)
        if traces:
            meter.find(Waveform).on_start = traces.follow
        for frame in recording.frames(settings_scale_volts=scales_volts(settings, recording.meter)):
            yield from meter.take(frame)
            progress(frame.time - recording.start, recording.seconds)
            if traces:
                traces.collect(recording.meter)
        return
    done, total = 0, sum(summary.readings for _, summary in recording)
    for series, _ in recording:
        meter = Meter(series.meter, settings)
        for times, watts in series.chunks():
            yield from meter.take(Readings(times, watts))
            progress(done := done + len(times), total)
            if traces:
                traces.add_power(series.meter, times, watts)
        yield from meter.take(End())


def scales_volts(settings: DetectionSettings, meter: str) -> bool:
    return settings.waveform_for(meter).voltage_scale != 1
