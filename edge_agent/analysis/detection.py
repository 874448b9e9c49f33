"""The meter pipeline on a whole recording, with no broker."""

from collections.abc import Callable, Iterator

from edge_agent.analysis.traces import Traces
from edge_agent.config.detection import DetectionSettings
from edge_agent.messages import Message
from edge_agent.meter import Meter
from edge_agent.recordings.recording import Recording
from edge_agent.recordings.waveforms import WaveformFile

Progress = Callable[[float, float | None], None]


def detect(
    recording: Recording, settings: DetectionSettings, progress: Progress, traces: Traces | None = None
) -> Iterator[Message]:
    if isinstance(recording, WaveformFile):
        meter = Meter(recording.meter, settings)
        if traces:
            meter.waveform().on_start = traces.follow
        for frame in recording.frames(settings_scale_volts=scales_volts(settings, recording.meter)):
            yield from meter.add_frame(frame).messages
            progress(frame.time - recording.start, recording.seconds)
            if traces:
                traces.collect(recording.meter)
        return
    done, total = 0, sum(summary.readings for _, summary in recording)
    for series, _ in recording:
        meter = Meter(series.meter, settings)
        for times, watts in series.chunks():
            yield from meter.add_readings(times, watts)
            progress(done := done + len(times), total)
            if traces:
                traces.add_power(series.meter, times, watts)
        yield from meter.flush_power()


def scales_volts(settings: DetectionSettings, meter: str) -> bool:
    return settings.waveform_for(meter).voltage_scale != 1
