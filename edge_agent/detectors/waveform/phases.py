"""Runs the compiled waveform detector on each phase of a stream, and turns its findings into messages.

The core counts time in samples and knows only one phase. This module gives its findings their times and phase numbers,
puts those of all phases in order, and adds up the phases' power for the detectors that work on power readings.

    What happened                              Finding                     Result
    a load switched on or off                  WaveformStep                Switching
    one gave way to another of equal watts     WaveformStep with is_swap   ActiveSection of kind "swap"
    a load kept varying, without a step        Fluctuation                 ActiveSection of kind "fluctuation"
    the signal is faulty, as when it clips     SignalProblem               SignalWarning

A finding's `start`, `end` and `decided` (when it was confirmed) count samples. At 12 kHz, a step with a `start` of
24,000 gets a `time` two seconds after the stream's start. If that stream began a minute after the meter's first ever
sample, its `offset_s` is 62. Results other than a `Switching` are finished messages, for which `build` validates the
fields and converts the times. A `Switching` is later matched to an appliance by its signature.
"""

from math import inf, isnan

from edge_agent.detectors.appliances.switching import SIGNATURE_PARTS
from edge_agent.detectors.waveform.channels import make_channels
from edge_agent.detectors.waveform.legs import SplitPhaseJoiner, WaveformResult
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.context import MeterContext, Stamp
from edge_agent.model.errors import RefusedError
from edge_agent.model.findings import Fluctuation, SignalProblem, Switching, WaveformDetails, WaveformStep
from edge_agent.model.message_base import build
from edge_agent.model.messages import ActiveSection, SignalWarning
from edge_agent.model.readings import MAX_EPOCH_S, MAX_WATTS, Readings, Samples

ChannelFinding = WaveformStep | Fluctuation | SignalProblem

SIGNATURE_NOISE_VA = 2.5  # The uncertainty of a step's harmonics when they are compared with an appliance's.
TIME_DIGITS = 4  # Times are published to 0.1 ms, which is about one sample.


class Phases:
    """The one to three phases of a waveform, for as long as they share an unbroken sample clock."""

    def __init__(
        self,
        context: MeterContext,
        settings: WaveformSettings,
        *,
        start: float,
        rate: float,
        voltages: int,
        currents: int,
        mains_hz: float = 50,
        collects_power_readings: bool = True,
    ) -> None:
        """`voltages` and `currents` count the channels. Collected readings pile up until `take_power` is called."""
        if not 1 <= currents <= 3 or voltages not in (0, 1, currents):
            raise RefusedError(
                "channels",
                f"there are {currents} current and {voltages} voltage channels, but a waveform needs 1 to 3 currents, "
                "with no voltage, one shared voltage or one voltage each",
            )
        self.start = start
        """The time of the first sample, in epoch seconds."""
        self.rate = rate
        self.shape = (voltages, currents)
        self.channels = make_channels(settings, rate, voltages, currents, mains_hz, collects_power_readings)
        """The compiled detector of each current, which turns its samples into findings."""
        self._context = context
        self._has_voltage = voltages > 0
        # Two currents are the 120 V legs of a split phase. A 240 V load steps both, and the joiner makes that one step.
        # To do so, it holds a step back for about a second, in case the other leg confirms its half later.
        self._joiner = SplitPhaseJoiner() if currents == 2 else None
        self._samples_seen = 0

    def extend(self, volts: Samples, amps: Samples) -> list[WaveformResult]:
        """Take a row of samples for each channel, and return the results that they decide."""
        self._samples_seen += amps.shape[1]
        references = volts if len(volts) else amps  # Without a voltage, the mains cycles are found in the current.
        findings = []
        for row, channel in enumerate(self.channels):
            reference = references[row % len(references)]  # A single voltage serves every current.
            findings.append(channel.extend(reference, amps[row]))
        return self._merge(findings, now=self.start + self._samples_seen / self.rate)

    def flush(self) -> list[WaveformResult]:
        """Return the results that were waiting for more samples."""
        return self._merge([channel.flush() for channel in self.channels], now=inf)

    def skip(self, samples: int) -> list[WaveformResult]:
        """Pass over lost samples, and decide whatever was open before them."""
        self._samples_seen += samples
        return self._merge([channel.skip(samples) for channel in self.channels], now=inf)

    def shift_clock(self, seconds: float) -> None:
        """Move the times of all later results, to follow a sample clock that has drifted."""
        self.start += seconds

    def take_power(self) -> Readings | None:
        """Return a reading for each second that has ended since the last call, timed at the start of that second.

        It is the sum of the phases' mean watts. A phase with no usable mains cycle in that second is left out.
        """
        means_by_phase = [channel.take_second_means() for channel in self.channels]
        times = []
        totals = []
        for means in zip(*means_by_phase, strict=True):  # All channels have had the same number of samples.
            seconds_since_start = means[0].number
            time = self.start + seconds_since_start
            live_watts = [mean.watts for mean in means if not isnan(mean.watts)]
            if live_watts and 0 <= time < MAX_EPOCH_S and abs(sum(live_watts)) <= MAX_WATTS:
                times.append(time)
                totals.append(sum(live_watts))
        return Readings(times, totals, is_from_waveform=True) if times else None

    def _merge(self, findings_by_phase: list[list[ChannelFinding]], now: float) -> list[WaveformResult]:
        """Convert the findings of all phases, in the order in which they were decided.

        `now` is the time that the samples have reached, by which the joiner releases the steps that have waited long
        enough. With `inf`, it releases them all.
        """
        results: list[WaveformResult] = []
        if any(findings_by_phase):
            numbered = [(finding, phase) for phase, own in enumerate(findings_by_phase, 1) for finding in own]
            numbered.sort(key=lambda pair: pair[0].decided)  # The sort is stable, so a tie keeps the phases' order.
            results = [self._convert(finding, phase) for finding, phase in numbered]
        return self._joiner.join_and_release(results, now) if self._joiner else results

    def _convert(self, finding: ChannelFinding, phase: int) -> WaveformResult:
        since_start_s = self._to_seconds(finding.start)
        meter_start = self._context.origin  # The time of the meter's first sample, perhaps in an earlier stream.
        stamp = Stamp(
            meter=self._context.name,
            time=self.start + since_start_s,
            detected_at=self.start + self._to_seconds(finding.decided),
            offset_s=round(self.start - meter_start + since_start_s, TIME_DIGITS),
        )
        if isinstance(finding, SignalProblem):
            return build(SignalWarning, {**stamp, "phase": phase, "code": finding.code})
        end_time = self.start + self._to_seconds(finding.end)
        if isinstance(finding, Fluctuation):
            return self._fluctuation(finding, phase, stamp, end_time)
        switching = self._switching(finding, phase, stamp, end_time)
        return _as_swap(switching) if finding.is_swap else switching

    def _fluctuation(self, finding: Fluctuation, phase: int, stamp: Stamp, end_time: float) -> ActiveSection:
        fields = {
            "kind": "fluctuation",
            "phase": phase,
            "end_time": end_time,
            "swing_w": round(finding.watts, 2),
            "variation": finding.variation,
        }
        if finding.variation == "pulses":
            fields["pulses"] = finding.pulses
            fields["energy_wh"] = round(finding.energy / self.rate / 3600, 4)
        return build(ActiveSection, {**stamp, **fields})

    def _switching(self, step: WaveformStep, phase: int, stamp: Stamp, end_time: float) -> Switching:
        # `step.change` is the change in amperes of harmonics 1, 3, 5 and so on, each as an in-phase and then a reactive
        # part. `step.harmonics` has one number for each: the size of that change, negative if the amplitude fell.
        reactive_amps = step.change[1]
        details = WaveformDetails(
            phase=phase,
            delta_var=round(reactive_amps * step.volts, 2) if self._has_voltage else None,
            delta_harmonics_a=step.harmonics,
            peak_w=round(step.peak_watts, 2),  # The largest departure from the earlier level, such as an inrush.
            statistic=round(step.statistic, 2),  # How distinct the currents before and after are.
            apparent=not self._has_voltage,  # The watts are then volt-amperes.
        )
        # The signature is what the load draws at the lowest few harmonics, with the same sign for on and off. It is in
        # amperes, which change half as much with the supply voltage as a heater's watts do.
        sign = 1 if step.watts > 0 else -1
        signature = [sign * amps for amps in step.change[:SIGNATURE_PARTS]]
        return Switching(
            # These fields are published.
            stamp=stamp,
            end_time=end_time,
            delta_w=round(step.watts, 2) or step.watts,  # A tiny step is not rounded to zero, which has no direction.
            waveform=details,
            # These fields are for the appliance tracker.
            time=stamp["time"],
            watts=step.watts,
            channel=phase,
            signature=signature,
            noise=SIGNATURE_NOISE_VA / step.volts,  # In amperes. Without a voltage channel, `volts` is the assumed one.
            level=step.level,  # The watts before the step.
            energy=step.energy / self.rate,  # The watt-seconds since the previous step.
        )

    def _to_seconds(self, samples: float) -> float:
        return round(samples / self.rate, TIME_DIGITS)


def _as_swap(switching: Switching) -> ActiveSection:
    """Build the message for a step in which the current's shape changed, but its watts did not."""
    details = switching.waveform
    assert details is not None
    fields = {
        "kind": "swap",
        "phase": details.phase,
        "end_time": switching.end_time,
        "delta_w": switching.delta_w,
        "delta_var": details.delta_var,
        "delta_harmonics_a": details.delta_harmonics_a,
        "statistic": details.statistic,
    }
    return build(ActiveSection, {**switching.stamp, **fields})
