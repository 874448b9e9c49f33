"""Runs the core on each phase of a waveform, and turns its findings into messages."""

from math import inf, isnan, radians
from operator import itemgetter

from edge_agent._core.waveform import AdaptiveFinder, Channel, Demodulator, Finder, SlidesFinder
from edge_agent.detectors.appliances.switching import SIGNATURE_PARTS, Switching
from edge_agent.detectors.waveform.legs import Found, Legs
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.context import MeterContext
from edge_agent.model.errors import RefusedError
from edge_agent.model.findings import Fluctuation, SignalProblem, WaveformStep
from edge_agent.model.messages import ActiveSection, SignalWarning, build
from edge_agent.model.readings import MAX_EPOCH_S, MAX_WATTS, Readings, Samples

USUAL_LAG_DEG = {1: (0,), 2: (0, 180), 3: (0, 120, -120)}
SIGNATURE_NOISE_VA = 2.5


class Phases:
    """One unbroken sample clock. `start` is the time of its first sample."""

    def __init__(
        self,
        context: MeterContext,
        settings: WaveformSettings,
        rate: float,
        voltages: int,
        currents: int,
        mains_hz: float = 50,
    ) -> None:
        if not 1 <= currents <= 3 or voltages not in (0, 1, currents):
            raise RefusedError(
                "channels",
                f"1 to 3 currents and 0 or 1 voltage, or one each, are needed, not {currents} and {voltages}",
            )
        shared = voltages < currents
        lags = settings.phase_lag_deg or (USUAL_LAG_DEG[currents] if shared else (0,) * currents)
        lags = lags if voltages else (0,) * currents
        signs = (settings.polarity,) * currents if isinstance(settings.polarity, int) else settings.polarity
        if min(len(lags), len(signs)) < currents:
            raise RefusedError(
                "channels", f"waveform.polarity and phase_lag_deg need a value for each of {currents} currents"
            )
        self.start, self._context = context.origin, context
        self.rate, self.shape = rate, (voltages, currents)
        self._legs, self._position = Legs() if currents == 2 else None, 0
        self.channels = [
            Channel(
                Demodulator(
                    rate,
                    mains_hz,
                    settings.voltage_scale,
                    settings.current_scale * sign,
                    radians(lag),
                    not settings.vector_instructions,
                    0 if voltages else settings.stated_volts or -1,
                ),
                _make_finder(settings),
                lag != 0 and settings.phase_lag_deg is None,
            )
            for lag, sign, _ in zip(lags, signs, range(currents), strict=False)
        ]

    def extend(self, volts: Samples, amps: Samples) -> list[Found]:
        """Take a row of samples for each channel."""
        references, self._position = volts if len(volts) else amps, self._position + amps.shape[1]
        each = [channel.extend(references[k % len(references)], amps[k]) for k, channel in enumerate(self.channels)]
        return self._in_order(each, self._position)

    def flush(self) -> list[Found]:
        return self._in_order([channel.flush() for channel in self.channels], inf)

    def skip(self, samples: int) -> list[Found]:
        self._position += samples
        return self._in_order([channel.skip(samples) for channel in self.channels], inf)

    def take_power(self) -> Readings | None:
        """Over all live phases, of the seconds that have ended."""
        if not self.channels[0].seconds:
            return None
        times, watts = [], []
        for seconds in zip(*(channel.seconds or () for channel in self.channels), strict=True):
            time, live = self.start + seconds[0].number, [each.watts for each in seconds if not isnan(each.watts)]
            if live and 0 <= time < MAX_EPOCH_S and abs(sum(live)) <= MAX_WATTS:
                times.append(time)
                watts.append(sum(live))
        for channel in self.channels:
            channel.seconds = []
        return Readings(times, watts, derived=True) if times else None

    def _in_order(self, each: list[list[WaveformStep | Fluctuation | SignalProblem]], position: float) -> list[Found]:
        found: list[Found] = []
        if any(each):
            items = [(item.decided, phase, item) for phase, own in enumerate(each, 1) for item in own]
            found = [self.describe(item, phase) for _, phase, item in sorted(items, key=itemgetter(0, 1))]
        return self._legs.join(found, self.start + position / self.rate) if self._legs else found

    def describe(self, item: WaveformStep | Fluctuation | SignalProblem, phase: int) -> Found:
        since_start = round(item.start / self.rate, 4)
        fields = {
            "meter": self._context.name,
            "phase": phase,
            "time": self.start + since_start,
            "detected_at": self.start + round(item.decided / self.rate, 4),
            "offset_s": round(self.start - self._context.origin + since_start, 4),
        }
        if isinstance(item, SignalProblem):
            return build(SignalWarning, fields | {"code": item.code})
        fields["end_time"] = self.start + round(item.end / self.rate, 4)
        if isinstance(item, Fluctuation):
            return build(ActiveSection, fields | {"kind": "fluctuation", "swing_w": round(item.watts, 2)})
        change = item.change
        fields["delta_w"] = round(item.watts, 2) or item.watts
        fields["delta_var"] = round(change[1] * item.volts, 2) if self.shape[0] else None
        fields["statistic"] = round(item.statistic, 2)
        fields["delta_harmonics_a"] = item.harmonics
        if item.is_swap:
            return build(ActiveSection, fields | {"kind": "swap"})
        fields.update(source="waveform", peak_w=round(item.peak_watts, 2), apparent=not self.shape[0])
        # In amperes, which move half as much with the supply as a heater's watts do.
        signature = [part if item.watts > 0 else -part for part in change[:SIGNATURE_PARTS]]
        noise, energy = SIGNATURE_NOISE_VA / item.volts, item.energy / self.rate
        return Switching(fields, self.start + since_start, item.watts, phase, signature, noise, item.level, energy)


def _make_finder(settings: WaveformSettings) -> Finder:
    if settings.method == "adaptive":
        return AdaptiveFinder(settings.least_step_w)
    slides = settings.slides
    return SlidesFinder(settings.least_step_w, slides.sigma_a, slides.gamma, slides.beta, slides.least_energy)
