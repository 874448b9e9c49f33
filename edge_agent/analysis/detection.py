"""Runs the agent's detectors over a whole recording, with no broker and no stored state.

A recording is either a `WaveformFile`, or a list of power series with their summaries. A meter may have several series:
the grid, solar and a battery. A `Meter` holds one meter's detectors, and turns its inputs into messages.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from edge_agent.accounting.days import DailyUsage, find_zone
from edge_agent.analysis.traces import Traces
from edge_agent.detectors.waveform.stream import WaveformDetector
from edge_agent.formats.files.power.batches import SummarisedSeries, group_by_meter, interleaved_batches
from edge_agent.formats.files.recording import Recording
from edge_agent.formats.files.waveforms.reader import WaveformFile
from edge_agent.model.message_base import Message
from edge_agent.model.readings import EndOfRecording, MeterInput
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.parts import RecorderPart
from edge_agent.pipeline.settings import DetectionSettings

BATCH_READINGS = 4096  # the most readings processed at once, which limits the messages held in memory

Progress = Callable[[float, float | None], None]
"""Receives the power readings or the seconds of waveform processed so far, and their total if it is known."""


def detect(
    recording: Recording,
    settings: DetectionSettings,
    progress: Progress,
    traces: Traces | None = None,
    usage: dict[str, DailyUsage] | None = None,
) -> Iterator[Message]:
    """Yield the messages that the agent would publish for a recording, one meter after another.

    If `traces` is given, it collects the curves for a report: the power and, for a waveform, the harmonics and the
    detector's statistic. If `usage` is given, each meter's daily energy by appliance is stored in it under the meter's
    name, once that meter's messages have all been yielded.
    """
    for name, inputs in _inputs_by_meter(recording, settings, progress, traces):
        if usage is None:
            yield from _run_meter(Meter(name, settings), inputs, traces)
        else:
            daily_usage = DailyUsage(find_zone(settings.timezone))
            yield from _run_meter_with_usage(name, settings, inputs, traces, daily_usage)
            usage[name] = daily_usage


def has_voltage_scale(settings: DetectionSettings, meter: str) -> bool:
    """Return whether the settings scale this meter's voltage samples, so that a file need not hold real volts."""
    return settings.waveform_for(meter).voltage_scale != 1


def _run_meter(meter: Meter, inputs: Iterable[MeterInput], traces: Traces | None) -> Iterator[Message]:
    """Yield the messages for all of one meter's inputs, including those that the end of the recording brings out."""
    if traces:
        # The detector starts a new stream whenever the samples' clock breaks, and tracing is turned on in each.
        meter.find(WaveformDetector).observe_streams(traces.start_waveform)
        traces.observe_changes(meter)
    for meter_input in chain(inputs, [EndOfRecording()]):
        yield from meter.process(meter_input)


def _run_meter_with_usage(
    name: str, settings: DetectionSettings, inputs: Iterable[MeterInput], traces: Traces | None, usage: DailyUsage
) -> Iterator[Message]:
    """Yield one meter's messages, and fill `usage` with its daily energy.

    The appliances' energy comes from the messages. Each day's total comes from a recorder, an optional part of a meter
    that adds up its readings.
    """
    recorder_part = RecorderPart(settings.timezone)
    meter = Meter(name, settings, recorder_part)
    for message in _run_meter(meter, inputs, traces):
        usage.add(message)
        yield message
    meter.timeline.finish()  # counts the last reading in the energy totals
    recorder = recorder_part.listener
    usage.add_totals(recorder.days)
    unfinished_day = recorder.today()
    if unfinished_day:
        usage.add_totals([unfinished_day])


def _inputs_by_meter(
    recording: Recording, settings: DetectionSettings, progress: Progress, traces: Traces | None
) -> Iterator[tuple[str, Iterator[MeterInput]]]:
    """Yield each meter's name and its inputs. Progress and traces are updated after each input has been processed."""
    if isinstance(recording, WaveformFile):
        yield recording.meter, _waveform_frames(recording, settings, progress, traces)
        return

    total = sum(summary.readings for _, summary in recording)
    done = 0

    def power_batches(name: str, meter_series: SummarisedSeries) -> Iterator[MeterInput]:
        """Yield the readings of all of one meter's series, in batches that are interleaved by time."""
        nonlocal done
        for batch in interleaved_batches(meter_series, BATCH_READINGS):
            yield batch
            done += len(batch.times)
            progress(done, total)
            if traces and batch.role == "grid":
                traces.add_power(name, np.asarray(batch.times), np.asarray(batch.watts))

    for name, meter_series in group_by_meter(recording).items():
        yield name, power_batches(name, meter_series)


def _waveform_frames(
    file: WaveformFile, settings: DetectionSettings, progress: Progress, traces: Traces | None
) -> Iterator[MeterInput]:
    for frame in file.frames(has_voltage_scale=has_voltage_scale(settings, file.meter)):
        yield frame
        progress(frame.time - file.start, file.seconds)
        if traces:
            traces.collect_waveform(file.meter)  # takes what the detector traced while it processed the frame
