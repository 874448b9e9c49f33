"""The compiled demodulator, low-pass filter and kernel Fisher (KFDA) statistic equal their NumPy references."""

import numpy as np
import pytest

from edge_agent._core import waveform
from tests.support import references
from tests.support.signals import Mains

HARMONIC_SHARES = (0.5, 0.3, 0.2, 0.1, 0.08, 0.06, 0.05, 0.04, 0.03, 0.02)  # of harmonics 3 to 21 in the test load
RATES_AND_FREQUENCIES = [(12_000, 50), (12_000, 60), (4000, 50), (16_000, 50.3), (50_000, 59.6)]
SETTLING_CYCLES = 20  # skipped while the frequency tracker settles

# The columns of `Demodulator.cycles`.
START_S = 0
END_S = 1
WATTS = 3
IN_PHASE = slice(4, None, 2)
LAGGING = slice(5, None, 2)


def amplitudes(cycles):
    """Return the RMS amperes of each harmonic in each cycle."""
    return np.hypot(cycles[:, IN_PHASE], cycles[:, LAGGING])


@pytest.mark.parametrize(("rate", "hz"), RATES_AND_FREQUENCIES)
def test_each_cycle_equals_the_mean_of_the_mixed_current(rate, hz):
    mains = Mains(2, rate, hz).add(1000, lag=0.4, harmonics=HARMONIC_SHARES).add(500, on=1.003, lag=-0.3)
    cycles = waveform.Demodulator(rate, 50).cycles(*mains.samples)[SETTLING_CYCLES:]
    assert len(cycles) > 60
    for cycle in cycles:
        in_phase, lagging = references.iq_harmonics(mains.amps, mains.angle, cycle[START_S] * rate, cycle[END_S] * rate)
        np.testing.assert_allclose(cycle[IN_PHASE], in_phase, atol=0.005)
        np.testing.assert_allclose(cycle[LAGGING], lagging, atol=0.005)


@pytest.mark.parametrize(("rate", "hz"), RATES_AND_FREQUENCIES)
def test_harmonics_equal_a_least_squares_fit(rate, hz):
    mains = Mains(2, rate, hz).add(1000, lag=0.4, harmonics=HARMONIC_SHARES)
    cycles = waveform.Demodulator(rate, 50).cycles(*mains.samples)[SETTLING_CYCLES:]
    expected = references.fitted_harmonics(mains.amps, mains.angle)
    np.testing.assert_allclose(amplitudes(cycles).mean(axis=0), expected, atol=0.004)
    assert cycles[:, WATTS].mean() == pytest.approx(1000, rel=0.002)


def test_harmonics_do_not_drift_over_ten_million_samples():
    seconds = 10
    volts, amps = Mains(seconds).add(1000, harmonics=HARMONIC_SHARES).samples
    demodulator = waveform.Demodulator(12_000, 50)
    for _ in range(85):
        cycles = demodulator.cycles(volts, amps)
    assert cycles[-1, END_S] * 12_000 > 10_000_000
    spectrum = np.abs(np.fft.rfft(amps)) * np.sqrt(2) / len(amps)
    expected = spectrum[50 * seconds * references.HARMONIC_ORDERS]
    np.testing.assert_allclose(amplitudes(cycles).mean(axis=0), expected, atol=0.002)


def trace_of_a_step():
    """Return the current of a 1,000 W step after 3 s, and the "slides" method's trace of it from 2 s on."""
    volts, amps = Mains(6).add(300, harmonics=HARMONIC_SHARES).add(1000, on=3).samples
    finder = waveform.SlidesFinder(min_step_w=8, sigma=1, gamma=0.05, beta=0.1, min_energy=0.5)
    channel = waveform.Channel(waveform.Demodulator(12_000, 50), finder)
    trace = channel.start_trace()
    channel.extend(volts, amps)
    return amps, [cycle for cycle in trace if cycle.start > 2 * 12_000]


def test_slides_filter_equals_scipy_at_the_full_rate():
    amps, trace = trace_of_a_step()
    starts_s = np.array([cycle.start / 12_000 for cycle in trace])
    filtered = np.array([cycle.amplitudes for cycle in trace])

    # The reference has a row at the start of each cycle, while our values belong to the middle of each.
    reference = references.PlainSlides(12_000, 50).amplitudes(amps)
    middles = starts_s * 50 + 0.5
    expected = np.column_stack([np.interp(middles, np.arange(len(reference)), column) for column in reference.T])

    is_steady = np.abs(starts_s - 3.4) > 0.6
    np.testing.assert_allclose(filtered[is_steady], expected[is_steady], atol=0.02)
    step_amps = 1000 / 230
    np.testing.assert_allclose(filtered, expected, atol=0.1 * step_amps)


def test_slides_statistic_and_threshold_equal_numpy():
    _, trace = trace_of_a_step()
    peak = np.argmax([cycle.statistic for cycle in trace])
    window = np.array([cycle.amplitudes for cycle in trace[peak + 1 - 2 * references.SUB_WINDOW : peak + 1]])
    left, right = np.split(window, 2)
    assert trace[peak].statistic == pytest.approx(references.kfda(left, right, sigma=1, gamma=0.05), rel=1e-6)
    assert trace[peak].threshold == pytest.approx(references.dynamic_threshold(window, beta=0.1), rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_kfda_equals_the_explicit_fisher_ratio(seed):
    random = np.random.default_rng(seed)
    width = random.integers(1, 23)
    sigma = random.uniform(0.5, 8)
    gamma = 10 ** random.uniform(-3, 0)
    right_mean = random.uniform(0, 3)
    left = random.normal(0, 1, (random.integers(2, 17), width))
    right = random.normal(right_mean, 1, (random.integers(2, 17), width))
    expected = references.kfda(left, right, sigma, gamma)
    assert waveform.kfda_statistic(left, right, sigma, gamma) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_linear_kernel_gives_fishers_ratio_of_the_points(seed):
    random = np.random.default_rng(seed)
    left, right = random.normal(size=(16, 5)), random.normal(1, 2, size=(12, 5))
    centred = np.vstack([left - left.mean(axis=0), right - right.mean(axis=0)])
    difference = right.mean(axis=0) - left.mean(axis=0)
    expected = difference @ np.linalg.solve(centred.T @ centred / 28 + 0.01 * 3**2 * np.eye(5), difference)
    assert waveform.kfda_statistic(left, right, 3, 0.01, is_linear=True) == pytest.approx(expected, rel=1e-6)
