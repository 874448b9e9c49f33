"""Simulated fluctuating loads: burst-fired heaters, pulsing hobs, and drives that ramp.

Each function takes the times of the samples in seconds, the mains phase in cycles and a random generator, and returns
the load's watts at each sample. The phase is whole at each rising zero crossing of the voltage.
"""

from functools import partial

import numpy as np


def burst_fired(times, phase, random, *, watts, on, period):
    """Return a heater that conducts for `on` mains cycles in every `period`."""
    return watts * (phase % period < on)


def timer_fired(times, phase, random, *, watts, on_s, period_s):
    """Return a heater that a timer switches at any point of the mains cycle."""
    return watts * (times % period_s < on_s)


def regulated(times, phase, random, *, watts):
    """Return a heater whose controller spreads half cycles evenly (sigma-delta), at a duty that keeps drifting."""
    half_cycles = (2 * phase).astype(int)
    duty = 0.4 + 0.25 * np.sin(np.arange(half_cycles.max() + 2) / 1500 + random.uniform(0, 6))
    conducts = np.diff(np.floor(np.cumsum(duty)))
    return watts * conducts[half_cycles]


def pulsing(times, phase, random, *, watts, on_s, off_s, spread=0.0, rise_s=0.0, inrush=0.0):
    """Return a load whose on and off times vary by the share `spread`, with a soft start and a decaying inrush."""
    pulses = int(times[-1] / ((on_s + off_s) * (1 - spread))) + 2
    lengths = np.tile([on_s, off_s], pulses) * random.uniform(1 - spread, 1 + spread, 2 * pulses)
    edges = np.r_[0, np.cumsum(lengths)]
    latest = np.searchsorted(edges, times, side="right") - 1
    since_s = times - edges[latest]
    shape = np.minimum(since_s / max(rise_s, 1e-9), 1) * (1 + inrush * np.exp(-since_s / 0.1))
    return watts * shape * (latest % 2 == 0)


def ramping(times, phase, random, *, low_w, high_w, watts_per_s, rest_s):
    """Return a drive that ramps to a random power, at a random rate in the range `watts_per_s`, and then rests."""
    levels = np.repeat(random.uniform(low_w, high_w, int(times[-1]) + 2), 2)
    changes = np.abs(np.diff(levels))
    lengths = np.where(changes > 0, changes / random.uniform(*watts_per_s, len(changes)), rest_s)
    return np.interp(times, np.r_[0, np.cumsum(lengths)], levels)


def swaying(times, phase, random, *, watts, period_s):
    """Return a motor whose load rises and falls smoothly, like a washing machine's drum."""
    return watts * (1 - np.cos(2 * np.pi * times / period_s)) / 2


def hopping(times, phase, random, *, levels_w, mean_dwell_s):
    """Return electronics that hop between a few levels at random, like a computer."""
    edges = np.cumsum(random.exponential(mean_dwell_s, int(2 * times[-1] / mean_dwell_s) + 50))
    return random.choice(levels_w, len(edges) + 1)[np.searchsorted(edges, times)]


SMOOTHING_SAMPLES = 21
RESISTIVE = ()
RECTIFIER = (-0.6, 0.35, -0.15)  # Harmonics 3, 5 and 7, as shares of the fundamental.

LOADS = {
    "bursts, 1 cycle in 2": (partial(burst_fired, watts=800, on=1, period=2), RESISTIVE),
    "bursts, 9 cycles in 10": (partial(burst_fired, watts=2000, on=9, period=10), RESISTIVE),
    "bursts, 13 cycles in 25": (partial(burst_fired, watts=600, on=13, period=25), RESISTIVE),
    "bursts from a timer": (partial(timer_fired, watts=1000, on_s=0.087, period_s=0.333), RESISTIVE),
    "regulated half cycles": (partial(regulated, watts=1400), RESISTIVE),
    "pulses of 0.1 s in 1 s": (partial(pulsing, watts=900, on_s=0.1, off_s=0.9), RESISTIVE),
    "pulses of 0.5 s in 1 s": (partial(pulsing, watts=700, on_s=0.5, off_s=0.5), RESISTIVE),
    "pulses of 0.8 s in 1 s": (partial(pulsing, watts=700, on_s=0.8, off_s=0.2), RESISTIVE),
    "pulses with an inrush": (partial(pulsing, watts=1200, on_s=2, off_s=3, spread=0.1, inrush=0.5), RESISTIVE),
    "pulses with a soft start": (partial(pulsing, watts=1100, on_s=4, off_s=4, rise_s=0.4), RECTIFIER),
    "irregular pulses": (partial(pulsing, watts=300, on_s=1.5, off_s=2.5, spread=0.5), RESISTIVE),
    "a fast drive": (partial(ramping, low_w=200, high_w=2000, watts_per_s=(50, 400), rest_s=5), RECTIFIER),
    "a slow drive": (partial(ramping, low_w=400, high_w=900, watts_per_s=(3, 20), rest_s=20), RECTIFIER),
    "a swaying motor": (partial(swaying, watts=200, period_s=6), RESISTIVE),
    "a hopping heater": (partial(hopping, levels_w=[0, 150, 400], mean_dwell_s=0.2), RESISTIVE),
    "hopping electronics": (partial(hopping, levels_w=[60, 85, 120], mean_dwell_s=0.15), RECTIFIER),
}
"""Each load's watts, and the harmonics of its current."""


def add_load(name, volts, amps, rate, seed):
    """Return the current with a load added, which runs from 5 s after the start until 5 s before the end."""
    load_watts, harmonics = LOADS[name]
    times = np.arange(len(volts)) / rate
    phase = _mains_phase(volts, times)
    is_running = (times >= 5) & (times < times[-1] - 5)
    watts = is_running * load_watts(np.maximum(times - 5, 0), phase, np.random.default_rng(seed))
    shape = np.sin(2 * np.pi * phase)
    for index, share in enumerate(harmonics):
        shape += share * np.sin(2 * np.pi * (2 * index + 3) * phase)
    return (amps + watts * np.sqrt(2) / np.std(volts) * shape).astype(np.float32)


def _mains_phase(volts, times):
    """Return the number of mains cycles at each sample, from the voltage's rising zero crossings."""
    volts = np.convolve(volts, np.ones(SMOOTHING_SAMPLES), mode="same")  # Or noise would add crossings.
    before = np.flatnonzero((volts[:-1] < 0) & (volts[1:] >= 0))
    share = volts[before] / (volts[before] - volts[before + 1])
    crossings = times[before] + share * (times[1] - times[0])
    return np.interp(times, crossings, np.arange(len(crossings)))
