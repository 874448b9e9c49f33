"""Redraws the detection figure of Wild, Barsim and Yang, "A new unsupervised event detector for non-intrusive load
monitoring" (GlobalSIP 2015): power, the current's harmonics, and the KFDA statistic against its dynamic threshold.

Usage: python examples/kfda_paper.py [FIGURE.png]

It needs the `analysis` extra. The authors drew a part of the BLUED data set. This draws a generated waveform at the
same 12 kHz and 60 Hz, with the three kinds of change that they discuss: steps, a change that shows only in the
harmonics, and a load that keeps varying. The published method reports the two ends of that load as steps.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from edge_agent import EventDetector
from edge_agent.analysis import harmonics

RATE = 12_000
MAINS_HZ = 60
VOLTS = 120
DRAWN_HARMONICS = 4


def generate():
    """Return 16 s of volts and amperes."""
    time = np.arange(16 * RATE) / RATE
    angle = 2 * np.pi * MAINS_HZ * time
    resistive = np.sin(angle)
    inductive = np.sin(angle - 0.6) / np.cos(0.6)
    rectified = np.sin(angle) - 0.7 * np.sin(3 * angle) + 0.4 * np.sin(5 * angle) - 0.2 * np.sin(7 * angle)

    def during(start, stop):
        return (time >= start) & (time < stop)

    inrush = 1 + 3 * np.exp(-np.abs(time - 2) / 0.1)
    motor = 250 * inrush * during(2, 14) * inductive
    lamp = 100 * during(0, 5) * resistive
    electronics = 100 * during(5, 16) * rectified  # It replaces the lamp, at the same power.
    varying = 120 * (1 - np.cos(2 * np.pi * 2 * time)) * during(8, 11) * resistive
    noise = np.random.default_rng(0).normal(0, 0.02, len(time))
    amps = np.sqrt(2) * (motor + lamp + electronics + varying) / VOLTS + noise
    return VOLTS * np.sqrt(2) * np.sin(angle), amps


def main(path="kfda_paper.png"):
    """Print the events, and write the figure."""
    volts, amps = generate()
    cycles = harmonics(volts, amps, sample_rate=RATE)
    tests = EventDetector(RATE, MAINS_HZ, method="slides").trace(volts, amps)
    events = EventDetector(RATE, MAINS_HZ, method="slides").extend(volts, amps)

    figure = Figure(figsize=(10, 8), layout="constrained")
    power_axes, harmonic_axes, test_axes = figure.subplots(3, sharex=True)
    power_axes.plot(cycles.time_s, cycles.watts)
    power_axes.set(title="Active power, with the step-like events in red", ylabel="watts")
    for event in events:
        power_axes.axvline(event.offset_s, color="red", linewidth=0.8)
        print(f"{event.offset_s:5.2f} s: {event.summary}")

    for order, amplitudes in zip(cycles.orders[:DRAWN_HARMONICS], cycles.amps.T, strict=False):
        harmonic_axes.plot(cycles.time_s, amplitudes, label=f"harmonic {order}")
    harmonic_axes.set(title="The current's harmonics, by IQ demodulation", ylabel="RMS amperes")
    harmonic_axes.legend(loc="upper right", ncols=DRAWN_HARMONICS)

    times, statistic, threshold = np.array([(test.offset_s, test.statistic, test.threshold) for test in tests]).T
    test_axes.semilogy(times, statistic, label="statistic T")
    test_axes.semilogy(times, threshold, label="dynamic threshold ξ")
    full_height = test_axes.get_xaxis_transform()
    test_axes.fill_between(times, 0, 1, where=statistic > threshold, transform=full_height, alpha=0.15, label="T > ξ")
    test_axes.set(title="Kernel Fisher discriminant analysis", xlabel="seconds", ylim=(1e-6, 1e4))
    test_axes.legend(loc="upper right", ncols=3)
    figure.savefig(path)
    print(f"wrote {path}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
