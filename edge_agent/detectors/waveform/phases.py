"""Runs the compiled waveform detector on each phase of a stream, and turns its findings into messages.

The core counts time in samples and knows only one phase. This module gives its findings their times and phase numbers,
puts those of all phases in order, and adds up the phases' power for the detectors that work on power readings.

    What happened                              Finding                     Result
    a load switched on or off                  WaveformStep                Switching
    one gave way to another of equal watts     WaveformStep with is_swap   ActiveSection of kind "swap"
    a load kept varying, without a step        Fluctuation                 ActiveSection of kind "fluctuation"
    the signal is faulty, as when it clips     SignalProblem               SignalWarning

A finding's `decided` is the sample at which it was confirmed. A step's `statistic` says how distinct the currents on
its two sides are. A `Switching` is later matched to an appliance by its signature: the change in its lowest harmonics.
"""

from math import inf, isnan, radians

from edge_agent._core.waveform import AdaptiveFinder, Channel, Demodulator, Finder, SlidesFinder
from edge_agent.detectors.appliances.switching import SIGNATURE_PARTS
from edge_agent.detectors.waveform.legs import SplitPhaseJoiner, WaveformResult
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.context import MeterContext, Stamp
from edge_agent.model.errors import RefusedError
from edge_agent.model.findings import Fluctuation, SignalProblem, Switching, WaveformDetails, WaveformStep
from edge_agent.model.message_base import build
from edge_agent.model.messages import ActiveSection, SignalWarning
from edge_agent.model.readings import MAX_EPOCH_S, MAX_WATTS, Readings, Samples

ChannelFinding = WaveformStep | Fluctuation | SignalProblem

# How far each current's phase lags a voltage channel that they share, by the number of currents.
USUAL_LAG_DEG = {1: (0,), 2: (0, 180), 3: (0, 120, -120)}
SIGNATURE_NOISE_VA = 2.5  # The uncertainty of a step's harmonics when they are compared with an appliance's.
TIME_DIGITS = 4  # Times are published to 0.1 ms, which is about one sample.

# The special values of the demodulator's `stated_volts`.
VOLTAGE_IS_MEASURED = 0
ASSUME_USUAL_VOLTAGE = -1  # The usual one at the mains frequency that is found.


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
        self.channels = _make_channels(settings, rate, voltages, currents, mains_hz)
        self._context = context
        self._has_voltage = voltages > 0
        # Two currents are the 120 V legs of a split phase. A 240 V load steps both, and the joiner makes that one step.
        self._joiner = SplitPhaseJoiner() if currents == 2 else None
        self._samples_seen = 0
        if not collects_power_readings:
            for channel in self.channels:
                channel.second_means = None  # This stops the channel from collecting each second's mean power.

    def extend(self, volts: Samples, amps: Samples) -> list[WaveformResult]:
        """Take a row of samples for each channel, and return the results that they decide."""
        self._samples_seen += amps.shape[1]
        references = volts if len(volts) else amps  # Without a voltage, the demodulator locks to the current.
        findings = []
        for row, channel in enumerate(self.channels):
            reference = references[row % len(references)]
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
        """Return the total power of each second that has ended since the last call. Dead phases are left out."""
        if not self.channels[0].second_means:
            return None
        means_by_phase = []
        for channel in self.channels:
            means_by_phase.append(channel.second_means or [])
            channel.second_means = []
        times = []
        totals = []
        for means in zip(*means_by_phase, strict=True):
            seconds_since_start = means[0].number
            time = self.start + seconds_since_start
            live_watts = [mean.watts for mean in means if not isnan(mean.watts)]
            if live_watts and 0 <= time < MAX_EPOCH_S and abs(sum(live_watts)) <= MAX_WATTS:
                times.append(time)
                totals.append(sum(live_watts))
        return Readings(times, totals, is_from_waveform=True) if times else None

    def _merge(self, findings_by_phase: list[list[ChannelFinding]], now: float) -> list[WaveformResult]:
        """Convert the findings of all phases, in the order in which they were decided."""
        results: list[WaveformResult] = []
        if any(findings_by_phase):
            numbered = [(finding, phase) for phase, own in enumerate(findings_by_phase, 1) for finding in own]
            numbered.sort(key=lambda pair: pair[0].decided)  # The sort is stable, so a tie keeps the phases' order.
            results = [self._convert(finding, phase) for finding, phase in numbered]
        return self._joiner.join(results, now) if self._joiner else results

    def _convert(self, finding: ChannelFinding, phase: int) -> WaveformResult:
        since_start_s = self._to_seconds(finding.start)
        stamp = Stamp(
            meter=self._context.name,
            time=self.start + since_start_s,
            detected_at=self.start + self._to_seconds(finding.decided),
            offset_s=round(self.start - self._context.origin + since_start_s, TIME_DIGITS),
        )
        if isinstance(finding, SignalProblem):
            return build(SignalWarning, {**stamp, "phase": phase, "code": finding.code})
        end_time = self.start + self._to_seconds(finding.end)
        if isinstance(finding, Fluctuation):
            fields = {"kind": "fluctuation", "phase": phase, "end_time": end_time, "swing_w": round(finding.watts, 2)}
            return build(ActiveSection, {**stamp, **fields})
        switching = self._switching(finding, phase, stamp, end_time)
        return _as_swap(switching) if finding.is_swap else switching

    def _switching(self, step: WaveformStep, phase: int, stamp: Stamp, end_time: float) -> Switching:
        reactive_amps = step.change[1]  # `change` has the in-phase and then the quadrature part of each odd harmonic.
        details = WaveformDetails(
            phase=phase,
            delta_var=round(reactive_amps * step.volts, 2) if self._has_voltage else None,
            delta_harmonics_a=step.harmonics,
            peak_w=round(step.peak_watts, 2),
            statistic=round(step.statistic, 2),
            apparent=not self._has_voltage,
        )
        # The signature is in amperes, which change half as much with the supply voltage as a heater's watts do.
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


def _make_channels(
    settings: WaveformSettings, rate: float, voltages: int, currents: int, mains_hz: float
) -> list[Channel]:
    """Build the compiled detector of each current channel."""
    lags_deg = _lags_deg(settings, voltages, currents)
    signs = (settings.polarity,) * currents if isinstance(settings.polarity, int) else settings.polarity
    if min(len(lags_deg), len(signs)) < currents:
        raise RefusedError(
            "channels", f"waveform.polarity and phase_lag_deg need a value for each of {currents} currents"
        )
    stated_volts = VOLTAGE_IS_MEASURED if voltages else (settings.stated_volts or ASSUME_USUAL_VOLTAGE)
    channels = []
    for lag_deg, sign in zip(lags_deg[:currents], signs[:currents], strict=True):
        demodulator = Demodulator(
            rate,
            mains_hz,
            volts_scale=settings.voltage_scale,
            amps_scale=settings.current_scale * sign,
            lag=radians(lag_deg),
            portable=not settings.vector_instructions,  # Portable code uses neither AVX2 nor NEON.
            stated_volts=stated_volts,
        )
        # The channel drops a lag that was only assumed, if the first load contradicts it.
        is_lag_assumed = lag_deg != 0 and settings.phase_lag_deg is None
        channels.append(Channel(demodulator, _make_finder(settings), is_lag_assumed=is_lag_assumed))
    return channels


def _lags_deg(settings: WaveformSettings, voltages: int, currents: int) -> tuple[float, ...]:
    """Return how far each current's phase lags the channel that its demodulator locks to."""
    if voltages and settings.phase_lag_deg:
        return settings.phase_lag_deg
    if 0 < voltages < currents:
        return USUAL_LAG_DEG[currents]
    return (0,) * currents


def _make_finder(settings: WaveformSettings) -> Finder:
    """Build our own finder of events, or the one from the conference slides of Wild, Barsim and Yang."""
    if settings.method == "adaptive":
        return AdaptiveFinder(settings.least_step_w)
    slides = settings.slides
    return SlidesFinder(settings.least_step_w, slides.sigma_a, slides.gamma, slides.beta, slides.least_energy)
