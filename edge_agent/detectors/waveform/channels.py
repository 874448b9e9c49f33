"""Builds the compiled detector, a `Channel`, for each current of a waveform from the `[waveform]` settings.

A channel has two stages. Its demodulator locks to the mains cycles of a voltage, or of the current if no voltage is
measured, and gives the current's harmonics in each cycle. Its finder looks in those for loads that switch.

Several currents may share one voltage. The demodulator then needs each current's lag, which is the angle by which its
own supply lags the measured one. For example, three currents with one voltage get 0, 120 and -120 degrees, unless
`phase_lag_deg` states other angles.
"""

from math import radians

from edge_agent._core.waveform import AdaptiveFinder, Channel, Demodulator, Finder, SlidesFinder
from edge_agent.detectors.waveform.settings import WaveformSettings
from edge_agent.model.errors import RefusedError

# How far each current's phase lags a voltage channel that they share, by the number of currents.
USUAL_LAG_DEG = {1: (0,), 2: (0, 180), 3: (0, 120, -120)}

# The special values of the demodulator's `stated_volts`.
VOLTAGE_IS_MEASURED = 0
ASSUME_USUAL_VOLTAGE = -1  # The usual one at the mains frequency that is found.


def make_channels(
    settings: WaveformSettings, rate: float, voltages: int, currents: int, mains_hz: float, collects_power: bool
) -> list[Channel]:
    """Build a channel for each current. `voltages` and `currents` count the signals, which are sampled at `rate` Hz.

    `mains_hz` is a first guess. With `collects_power`, each channel also keeps the mean watts of every second.
    """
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
            amps_scale=settings.current_scale * sign,  # The sign is -1 for a reversed clamp.
            lag=radians(lag_deg),
            portable=not settings.vector_instructions,  # Portable code uses neither AVX2 nor NEON.
            stated_volts=stated_volts,
        )
        # The channel drops a lag that was only assumed, if the first load contradicts it.
        is_lag_assumed = lag_deg != 0 and settings.phase_lag_deg is None
        finder = _make_finder(settings)
        channels.append(Channel(demodulator, finder, is_lag_assumed, collects_second_means=collects_power))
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
        return AdaptiveFinder(settings.least_step_w, settings.max_pulse_s, is_linear=settings.kernel == "linear")
    slides = settings.slides
    # This finder tests a sliding window by kernel Fisher discriminant analysis.
    return SlidesFinder(
        min_step_w=settings.least_step_w,
        sigma=slides.sigma_a,  # The kernel's width in amperes.
        gamma=slides.gamma,  # The regularisation.
        beta=slides.beta,  # The test's threshold, as a multiple of the harmonics' spread.
        min_energy=slides.least_energy,  # The summed excess over that threshold that an event needs.
    )
