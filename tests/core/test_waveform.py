import numpy as np
import pytest

from edge_agent._core import waveform
from tests.support import references
from tests.support.signals import Mains

SHARES = (0.5, 0.3, 0.2, 0.1, 0.08, 0.06, 0.05, 0.04, 0.03, 0.02)


def amplitudes(cycles):
    return np.hypot(cycles[:, 4::2], cycles[:, 5::2])


@pytest.mark.parametrize(("rate", "hz"), [(12_000, 50), (12_000, 60), (4000, 50), (16_000, 50.3), (50_000, 59.6)])
def test_harmonics_equal_a_least_squares_fit(rate, hz):
    mains = Mains(2, rate, hz).add(1000, lag=0.4, harmonics=SHARES)
    basis = np.column_stack([wave(order * mains.angle) for order in range(1, 22, 2) for wave in (np.sin, np.cos)])
    fit = np.linalg.lstsq(basis, mains.amps, rcond=None)[0]
    cycles = waveform.Demodulator(rate, 50).cycles(*mains.samples)[20:]
    np.testing.assert_allclose(amplitudes(cycles).mean(axis=0), np.hypot(fit[::2], fit[1::2]) / np.sqrt(2), atol=0.004)
    assert cycles[:, 3].mean() == pytest.approx(1000, rel=0.002)


def test_harmonics_hold_after_ten_million_samples():
    demodulator, (volts, amps) = waveform.Demodulator(12_000, 50), Mains(10).add(1000, harmonics=SHARES).samples
    for _ in range(85):
        cycles = demodulator.cycles(volts, amps)
    assert cycles[-1, 1] * 12_000 > 10_000_000
    spectrum = np.abs(np.fft.rfft(amps))[500 * np.arange(1, 22, 2)] * np.sqrt(2) / len(amps)
    np.testing.assert_allclose(amplitudes(cycles).mean(axis=0), spectrum, atol=0.002)


def test_slides_filter_equals_scipy_at_the_full_rate():
    volts, amps = Mains(6).add(300, harmonics=SHARES).add(1000, on=3).samples
    channel = waveform.Channel(waveform.Demodulator(12_000, 50), waveform.SlidesFinder(8, 1, 0.05, 0.1, 0.5))
    trace = channel.start_trace()
    channel.extend(volts, amps)
    ours = np.array([[*row[:-1], *row.amplitudes] for row in trace if row.start > 2 * 12_000])
    theirs = references.PlainSlides(12_000, 50).amplitudes(amps)
    expected = np.column_stack(
        [np.interp(ours[:, 0] / 240 + 0.5, np.arange(len(theirs)), column) for column in theirs.T]
    )
    steady = np.abs(ours[:, 0] / 12_000 - 3.4) > 0.6
    np.testing.assert_allclose(ours[steady, 4:], expected[steady], atol=0.02)
    np.testing.assert_allclose(ours[:, 4:], expected, atol=0.1 * 1000 / 230)
    window = ours[np.argmax(ours[:, 2]) - 15 :][:16]
    assert window[-1, 2] == pytest.approx(references.kfda(window[:8, 4:], window[8:, 4:], 1, 0.05), rel=1e-6)
    assert window[-1, 3] == pytest.approx(0.1 * window[:, 4:].std(axis=0).sum(), rel=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_kfda_equals_the_explicit_fisher_ratio(seed):
    random = np.random.default_rng(seed)
    width, sigma, gamma = random.integers(1, 23), random.uniform(0.5, 8), 10 ** random.uniform(-3, 0)
    left, right = (random.normal(mean, 1, (random.integers(2, 17), width)) for mean in (0, random.uniform(0, 3)))
    assert waveform.kfda_statistic(left, right, sigma, gamma) == pytest.approx(
        references.kfda(left, right, sigma, gamma), rel=1e-6
    )


def channel():
    return waveform.Channel(waveform.Demodulator(12_000, 50), waveform.AdaptiveFinder(8))


@pytest.mark.parametrize(
    "call",
    [
        lambda: waveform.Demodulator(0, 50),
        lambda: waveform.Demodulator(float("nan"), 50),
        lambda: waveform.Demodulator(12_000, 400),
        lambda: waveform.Channel(None, None),
        lambda: waveform.AdaptiveFinder(0),
        lambda: channel().extend(np.zeros(4, np.float32), np.zeros(5, np.float32)),
        lambda: channel().extend(np.zeros(4), np.zeros(4)),
        lambda: channel().skip(-1),
        lambda: waveform.kfda_statistic(np.zeros((40, 2)), np.zeros((2, 2)), 1, 1),
        lambda: waveform.kfda_statistic(np.zeros((2, 30)), np.zeros((2, 30)), 1, 1),
    ],
)
def test_wrong_arguments_raise(call):
    with pytest.raises((ValueError, TypeError)):
        call()
