"""Calibrates a sound card from a recording in which a resistive load of known power, such as a kettle, is switched.

The samples are cut into windows of 0.1 s. A channel whose RMS has a clear step carries current, and one that holds a
steady mains sine carries voltage. The supply's voltage then gives the voltage scale, and the load's power gives the
current scale and its sign. A level is a channel's steady value on one side of the step.
"""

from typing import NamedTuple

import numpy as np

from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

WINDOW_S = 0.1  # a whole number of cycles at both 50 and 60 Hz
BIN_50_HZ = 5  # the index of 50 Hz in the spectrum of one window, whose bins are 10 Hz apart
BIN_60_HZ = 6
USUAL_VOLTS_AT_50_HZ = 230
USUAL_VOLTS_AT_60_HZ = 120

LEVEL_WINDOWS = 6  # the levels before and after a step are each the median of this many windows
TRANSITION_WINDOWS = 3  # this many windows between the two levels are ignored, as the load is switching then
MIN_RELATIVE_STEP = 0.1  # a step must be over this fraction of the higher level
MIN_STEP_TO_NOISE = 8  # a step must be over this many times the noise of the two levels
NOISE_PENALTY = 2  # steps are ranked by size minus this many times their noise, to prefer steady levels
MAX_CURRENT_CHANNELS = 2  # the two legs of a split-phase supply
# A channel carries the load's current if its step is over this fraction of the largest step.
MIN_FRACTION_OF_LARGEST_STEP = 0.6

MIN_MAINS_PURITY = 0.9  # the fraction of a voltage channel's power that must be at 50 or 60 Hz
MAX_VOLTAGE_RANGE = 0.1  # a voltage channel's RMS may vary by this fraction, as it sags under the load
# A channel carries a supply voltage if its RMS is over this fraction of the largest voltage's.
MIN_FRACTION_OF_LARGEST_VOLTAGE = 0.9
MIN_POWER_FACTOR = 0.9  # below this, the load is not resistive, and its label does not give its real power

CLIPPING_LEVEL = 0.999  # a sample above this fraction of full scale counts as clipped
MAX_CLIPPED_FRACTION = 0.002  # a channel with a larger fraction of clipped samples gets a warning
RMS_FLOOR = 1e-30  # avoids a division by zero on a silent channel


class Calibration(NamedTuple):
    """What a calibration found. The scales are the volts and amperes for a sample value of 1."""

    channel_roles: list[str]
    """For each channel, "v" for voltage, "i" for current, or "-" for unused."""
    voltage_scale: float | None
    """None if no channel carries a voltage."""
    current_scale: float
    """Negative if the clamp is reversed."""
    switched_at_s: float
    remarks: list[str]
    """Warnings and assumptions for the user."""


class _Levels(NamedTuple):
    """A quantity's levels on both sides of each possible step, with a row per position and a column per channel."""

    before: Floats
    after: Floats
    noise: Floats
    """The sum of the two sides' standard deviations."""


class _LoadStep(NamedTuple):
    """The switching of the known load, as seen in the channels' RMS."""

    position: int
    """The first window of the level before the step."""
    current_channels: list[int]
    rms_steps: Floats
    """The size of the step in each current channel, in sample units."""
    direction: float
    """1 if the load was switched on, and -1 if it was switched off."""


def calibrate(samples: Floats, rate: float, watts: float, volts: float | None) -> Calibration:
    """Find each channel's role and the scales, or raise InputError if the recording shows no suitable load.

    `samples` has one column per channel, and `rate` is in Hz. `watts` is the load's power. `volts` is the supply's RMS
    voltage, or None to assume the usual one for the mains frequency.
    """
    windows = _cut_into_windows(samples, rate)
    rms = windows.std(axis=1) + RMS_FLOOR
    step = _find_load_step(rms)
    currents = step.current_channels
    voltages = _find_voltage_channels(windows, rms, currents)
    roles = _channel_roles(samples.shape[1], voltages, currents)
    remarks = _channel_remarks(samples, roles, currents + voltages)
    window_s = windows.shape[1] / rate
    switched_at_s = (step.position + LEVEL_WINDOWS + TRANSITION_WINDOWS / 2) * window_s

    if volts is None:
        volts = _usual_volts(windows[:, :, currents[0]])
        remarks.append(f"the supply is assumed to be {volts} V; set it with --volts")
    if not voltages:
        remarks.append("there is no voltage channel, so results will be apparent power")
        current_scale = watts / volts / float(step.rms_steps.sum())
        return Calibration(roles, None, current_scale, switched_at_s, remarks)

    power_steps = _real_power_steps(windows, step, voltages)
    apparent_power_step = step.rms_steps[0] * rms[step.position, voltages[0]]  # also in squared sample units
    is_resistive = abs(power_steps[0]) >= MIN_POWER_FACTOR * apparent_power_step
    if not is_resistive:
        raise InputError(
            "the switched load is not resistive, as a kettle or heater is, "
            "or the clamp and the voltage are on different phases"
        )
    # The two legs are in antiphase, so opposite signs show a reversed clamp only if each leg has its own voltage.
    if len(voltages) == 2 and power_steps[0] * power_steps[1] < 0:
        remarks.append(f"the clamp on channel {currents[1] + 1} is reversed relative to the other: turn it round")
    voltage_scale = volts / float(np.median(rms[:, voltages[0]]))
    # This solves watts = voltage_scale * current_scale * (the sum of the power steps) for the current's scale.
    current_scale = float(np.sign(power_steps[0]) * watts / voltage_scale / np.abs(power_steps).sum())
    return Calibration(roles, voltage_scale, current_scale, switched_at_s, remarks)


def _cut_into_windows(samples: Floats, rate: float) -> Floats:
    """Return the samples indexed by window, sample and channel, with each window's DC offset removed."""
    window_samples = round(WINDOW_S * rate)
    window_count = len(samples) // window_samples
    if window_count <= 2 * LEVEL_WINDOWS + TRANSITION_WINDOWS or not np.isfinite(samples).all():
        raise InputError("calibration needs at least 2 s of samples with no gap, and the load switched in the middle")
    windows = samples[: window_count * window_samples].reshape(window_count, window_samples, -1)
    centred: Floats = windows - windows.mean(axis=1, keepdims=True)
    return centred


def _levels_around_steps(values: Floats) -> _Levels:
    """Measure both sides of every possible step. `values` has a row per window and a column per channel."""
    stretches = np.lib.stride_tricks.sliding_window_view(values, LEVEL_WINDOWS, axis=0)
    levels = np.median(stretches, axis=2)
    deviations = stretches.std(axis=2)
    distance = LEVEL_WINDOWS + TRANSITION_WINDOWS
    return _Levels(
        before=levels[:-distance], after=levels[distance:], noise=deviations[:-distance] + deviations[distance:]
    )


def _find_load_step(rms: Floats) -> _LoadStep:
    """Find the largest clear step in any channel's RMS, and the channels that share it."""
    before, after, noise = _levels_around_steps(rms)
    sizes = np.abs(after - before)
    is_clear = (sizes / np.maximum(before, after) > MIN_RELATIVE_STEP) & (sizes > MIN_STEP_TO_NOISE * noise)
    if not is_clear.any():
        raise InputError("no load was switched; switch one on or off during the recording, and leave the others alone")
    clear_sizes = np.where(is_clear, sizes, 0)
    # Each of these has one value per position, taken over all channels, since none is yet known to be unused.
    has_clear_step = is_clear.any(axis=1)
    largest_step = clear_sizes.max(axis=1)
    largest_noise = noise.max(axis=1)
    scores = largest_step - NOISE_PENALTY * largest_noise
    position = int(np.argmax(np.where(has_clear_step, scores, -np.inf)))

    channel_steps = clear_sizes[position]
    is_current = channel_steps > MIN_FRACTION_OF_LARGEST_STEP * channel_steps.max()
    currents = np.flatnonzero(is_current)[:MAX_CURRENT_CHANNELS].tolist()
    direction = np.sign(after[position, currents[0]] - before[position, currents[0]])
    return _LoadStep(position, currents, channel_steps[currents], direction)


def _find_voltage_channels(windows: Floats, rms: Floats, currents: list[int]) -> list[int]:
    """Return the channels that carry the supply's voltage, at most one for each current."""
    mean_rms = rms.mean(axis=0)
    others = [channel for channel in range(len(mean_rms)) if channel not in currents]
    candidates = [channel for channel in others if _is_steady_mains(windows[0, :, channel], rms[:, channel])]
    if not candidates:
        return []
    min_level = MIN_FRACTION_OF_LARGEST_VOLTAGE * mean_rms[candidates].max()
    voltages = [channel for channel in candidates if mean_rms[channel] > min_level]
    return voltages[: len(currents)]


def _is_steady_mains(first_window: Floats, rms: Floats) -> bool:
    """Whether a channel is a nearly pure 50 or 60 Hz sine whose RMS hardly varies."""
    spectrum = np.abs(np.fft.rfft(first_window)) ** 2
    is_pure = spectrum[BIN_50_HZ] + spectrum[BIN_60_HZ] > MIN_MAINS_PURITY * spectrum.sum()
    is_steady = np.ptp(rms) < MAX_VOLTAGE_RANGE * rms.mean()
    return bool(is_pure and is_steady)


def _channel_roles(channel_count: int, voltages: list[int], currents: list[int]) -> list[str]:
    roles = ["-"] * channel_count
    for channel in voltages:
        roles[channel] = "v"
    for channel in currents:
        roles[channel] = "i"
    return roles


def _channel_remarks(samples: Floats, roles: list[str], used_channels: list[int]) -> list[str]:
    """Return a remark for each clipped channel and each unused one. Users count channels from 1."""
    remarks = []
    for channel in used_channels:
        if _is_clipped(samples[:, channel]):
            remarks.append(f"channel {channel + 1} is clipped: lower its gain, and calibrate again")
    for channel, role in enumerate(roles):
        if role == "-":
            remarks.append(f"channel {channel + 1} shows neither the load's current nor a voltage, so it is left out")
    return remarks


def _is_clipped(samples: Floats) -> bool:
    """Whether audio samples, whose full scale is 1, often reach it. Larger values are not audio, so never clipped."""
    magnitudes = np.abs(samples)
    return bool(magnitudes.max() <= 1 and np.mean(magnitudes > CLIPPING_LEVEL) > MAX_CLIPPED_FRACTION)


def _usual_volts(current_windows: Floats) -> int:
    """Return the usual supply voltage for the mains frequency that dominates a current channel."""
    spectrum = np.abs(np.fft.rfft(current_windows)).sum(axis=0)
    return USUAL_VOLTS_AT_50_HZ if spectrum[BIN_50_HZ] > spectrum[BIN_60_HZ] else USUAL_VOLTS_AT_60_HZ


def _real_power_steps(windows: Floats, step: _LoadStep, voltages: list[int]) -> Floats:
    """Return the load's real power in each current channel, in squared sample units. A reversed clamp's is negative."""
    powers = []
    for index, current in enumerate(step.current_channels):
        voltage = voltages[index % len(voltages)]  # two currents may share one voltage
        powers.append((windows[:, :, voltage] * windows[:, :, current]).mean(axis=1))
    levels = _levels_around_steps(np.column_stack(powers))
    power_steps: Floats = step.direction * (levels.after[step.position] - levels.before[step.position])
    return power_steps
