"""Scales, polarity and the order of channels, from a known resistive load that is switched."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.model.errors import InputError

Floats = NDArray[np.float64]
WINDOW_S, SIDE, SKIPPED = 0.1, 6, 3  # 0.1 s holds whole cycles at both 50 and 60 Hz
MIN_PURITY, MAX_SAG, MIN_CLEARNESS, MIN_CHANGE, MIN_POWER_FACTOR = 0.9, 0.05, 8, 0.1, 0.9


class Calibration(NamedTuple):
    roles: str
    voltage_scale: float | None
    current_scale: float
    at_s: float
    remarks: list[str]


def calibrate(samples: Floats, rate: float, watts: float, volts: float | None) -> Calibration:
    """`samples` has a column a channel."""
    size = round(WINDOW_S * rate)
    if len(samples) < (2 * SIDE + SKIPPED + 1) * size or not np.isfinite(samples).all():
        raise InputError("it takes at least 2 s of unbroken samples, with the load switched in the middle")
    windows = samples[: len(samples) // size * size].reshape(-1, size, samples.shape[1])
    windows = windows - windows.mean(axis=1, keepdims=True)
    rms = windows.std(axis=1) + 1e-30
    before, after, wobble = _sides(rms)
    change = np.abs(after - before) / np.maximum(before, after)
    clear = np.abs(after - before) * (change > MIN_CHANGE) * (np.abs(after - before) > MIN_CLEARNESS * wobble)
    if not clear.any():
        raise InputError("no load was switched; switch it on or off while this listens, and leave the rest alone")
    at = int(np.argmax(clear.max(axis=1) - 2 * wobble.max(axis=1) * clear.any(axis=1)))
    currents = np.flatnonzero(clear[at] > 0.6 * clear[at].max())[:2].tolist()
    steady = [k for k in np.argsort(-rms.mean(axis=0)).tolist() if _is_mains(windows[:, :, k], rms[:, k])]
    steady = [k for k in steady if k not in currents]
    voltages = sorted(k for k in steady if rms[:, k].mean() > 0.9 * rms[:, steady[0]].mean())[: len(currents)]
    roles = "".join("i" if k in currents else "v" if k in voltages else "-" for k in range(samples.shape[1]))
    remarks = [
        f"channel {k + 1} is clipped: lower its gain, and calibrate again"
        for k in currents + voltages
        if _is_clipped(samples[:, k])
    ]
    remarks += [f"channel {k + 1} did not move, so it is left out" for k, role in enumerate(roles) if role == "-"]
    when, rose = (at + SIDE + SKIPPED / 2) * size / rate, np.sign(after - before)[at, currents[0]]
    fifty, sixty = np.abs(np.fft.rfft(windows[:, :, currents[0]]))[:, 5:7].sum(axis=0)
    if volts is None:
        volts = 230 if fifty > sixty else 120
        remarks.append(f"the supply is taken to be {volts} V (--volts)")
    if not voltages:
        remarks.append("there is no voltage channel, so results will be apparent power")
        return Calibration(roles, None, watts / volts / float(clear[at, currents].sum()), when, remarks)
    pairs = [(voltages[k % len(voltages)], current) for k, current in enumerate(currents)]
    first, second, _ = _sides(np.column_stack([(windows[:, :, v] * windows[:, :, i]).mean(axis=1) for v, i in pairs]))
    steps, voltage_scale = rose * (second - first)[at], volts / float(np.median(rms[:, voltages[0]]))
    if abs(steps[0]) < MIN_POWER_FACTOR * clear[at, currents[0]] * rms[at, voltages[0]]:
        raise InputError("what was switched is no kettle or heater, or the clamp is on another phase than the voltage")
    if len(voltages) == 2 and steps[0] * steps[1] < 0:
        remarks.append(f"the clamp on channel {currents[1] + 1} faces the other way: turn it round")
    current_scale = float(np.sign(steps[0]) * watts / voltage_scale / np.abs(steps).sum())
    return Calibration(roles, voltage_scale, current_scale, when, remarks)


def _sides(values: Floats) -> tuple[Floats, Floats, Floats]:
    """At each place, the level before it and after it, and how much the two wobble."""
    runs = np.lib.stride_tricks.sliding_window_view(values, SIDE, axis=0)
    levels, spreads, apart = np.median(runs, axis=2), runs.std(axis=2), SIDE + SKIPPED
    return levels[:-apart], levels[apart:], spreads[:-apart] + spreads[apart:]


def _is_mains(windows: Floats, rms: Floats) -> bool:
    power = np.abs(np.fft.rfft(windows[0])) ** 2
    return bool(np.ptp(rms) < 2 * MAX_SAG * rms.mean() and power[5:7].sum() > MIN_PURITY * power.sum())


def _is_clipped(samples: Floats) -> bool:
    """Sound has the range -1 to 1."""
    return bool(np.abs(samples).max() <= 1 and np.mean(np.abs(samples) > 0.999) > 0.002)
