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
from edge_agent.formats.files.power.pieces import SummarisedSeries, group_by_meter, pieces
from edge_agent.formats.files.recording import Recording
from edge_agent.formats.files.waveforms.reader import WaveformFile
from edge_agent.model.message_base import Message
from edge_agent.model.readings import EndOfRecording, MeterInput
from edge_agent.pipeline.meter import Meter
from edge_agent.pipeline.parts import RecorderPart
from edge_agent.pipeline.settings import DetectionSettings

BATCH_READINGS = 4096  # the most readings processed at once, which limits the messages held in memory

Progress = Callable[[float, float | None], None]
"""Receives the amount of work that is done, and the total if it is known."""


def detect(
    recording: Recording,
    settings: DetectionSettings,
    progress: Progress,
    traces: Traces | None = None,
    usage: dict[str, DailyUsage] | None = None,
) -> Iterator[Message]:
    """Yield the messages that the agent would publish for a recording, one meter after another.

    If `traces` is given, it collects the curves for a report. If `usage` is given, each meter's daily energy by
    appliance is stored in it under the meter's name, once that meter's messages have all been yielded.
    """
    for name, inputs in _inputs_by_meter(recording, settings, progress, traces):
        if usage is None:
            yield from _run_meter(Meter(name, settings), inputs, traces)
            continue
        energy_record = RecorderPart(settings.timezone)  # its `listener` adds up each day's total energy
        meter = Meter(name, settings, energy_record)
        daily_usage = DailyUsage(find_zone(settings.timezone))
        for message in _run_meter(meter, inputs, traces):
            daily_usage.add(message)
            yield message
        meter.timeline.finish()  # counts the last reading in the energy totals
        daily_usage.add_totals(energy_record.listener.days)
        unfinished_day = energy_record.listener.today()
        if unfinished_day:
            daily_usage.add_totals([unfinished_day])
        usage[name] = daily_usage


def scales_volts(settings: DetectionSettings, meter: str) -> bool:
    """Return whether the settings scale this meter's voltage samples, so that a file need not hold real volts."""
    return settings.waveform_for(meter).voltage_scale != 1


def _run_meter(meter: Meter, inputs: Iterable[MeterInput], traces: Traces | None) -> Iterator[Message]:
    if traces:
        meter.find(WaveformDetector).observe_streams(traces.start_waveform)
    for meter_input in chain(inputs, [EndOfRecording()]):
        yield from meter.process(meter_input)


def _inputs_by_meter(
    recording: Recording, settings: DetectionSettings, progress: Progress, traces: Traces | None
) -> Iterator[tuple[str, Iterator[MeterInput]]]:
    """Yield each meter's name and its inputs. Progress and traces are updated after each input has been processed."""
    if isinstance(recording, WaveformFile):
        yield recording.meter, _waveform_frames(recording, settings, progress, traces)
        return

    total = sum(summary.readings for _, summary in recording)
    done = 0

    def power_batches(name: str, series: SummarisedSeries) -> Iterator[MeterInput]:
        nonlocal done
        for batch in pieces(series, BATCH_READINGS):
            yield batch
            done += len(batch.times)
            progress(done, total)
            if traces and batch.role == "grid":
                traces.add_power(name, np.asarray(batch.times), np.asarray(batch.watts))

    for name, series in group_by_meter(recording).items():
        yield name, power_batches(name, series)


def _waveform_frames(
    file: WaveformFile, settings: DetectionSettings, progress: Progress, traces: Traces | None
) -> Iterator[MeterInput]:
    for frame in file.frames(settings_scale_volts=scales_volts(settings, file.meter)):
        yield frame
        progress(frame.time - file.start, file.seconds)
        if traces:
            traces.collect_waveform(file.meter)
