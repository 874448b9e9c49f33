"""`harmonics` against a Fourier transform, and on the forms of input that users have."""

import numpy as np
import pandas as pd
import pytest

from edge_agent import InputError
from edge_agent.analysis import harmonics
from tests.support.signals import Mains

VOLTS, AMPS = Mains(1).add(1000, lag=0.5, harmonics=[0.3, 0.1]).samples


@pytest.mark.parametrize(("rate", "hz"), [(12_000, 50), (12_000, 60), (6400, 50), (30_720, 60)])
def test_each_cycle_equals_numpys_fourier_transform(rate, hz):
    period = rate // hz
    angle = 2 * np.pi * np.arange(20 * period + 3) / period
    random = np.random.default_rng(rate)
    volts = 325 * np.sin(angle)
    amps = sum(random.uniform(0, 5) * np.sin(order * angle + random.uniform(0, 7)) for order in range(1, 24))
    amps *= 1 + 0.2 * np.sin(angle / 9)
    result = harmonics(volts, amps, sample_rate=rate)

    cycles = amps[:-3].reshape(20, period)
    cycles[:, 0] = (cycles[:, 0] + amps[period::period]) / 2  # the trapezoid rule
    phasors = 1j * np.sqrt(2) * np.fft.rfft(cycles)[:, 1:22:2] / period  # relative to a sine
    np.testing.assert_allclose(result.time_s, np.arange(20) / hz, atol=1e-5)
    np.testing.assert_allclose(result.amps, np.abs(phasors), atol=0.01)
    np.testing.assert_allclose(result.in_phase_amps - 1j * result.lagging_amps, phasors, atol=0.02)
    np.testing.assert_allclose(result.watts, (cycles * volts[:period]).mean(axis=1), atol=1)
    np.testing.assert_allclose(result.volts, 325 / np.sqrt(2), rtol=1e-3)


@pytest.mark.parametrize("hz", [45.5, 49.8, 60.1, 64.5])
@pytest.mark.parametrize("seconds", [0.1, 3])
def test_no_cycle_is_lost_at_any_frequency_or_starting_phase(hz, seconds):
    volts, amps = Mains(seconds, hz=hz).add(2300, lag=0.5).samples
    result = harmonics(volts[77:], amps[77:], 12_000)
    assert len(result.time_s) >= (len(volts) - 77) * hz // 12_000 - 1
    np.testing.assert_allclose(result.frequency_hz, hz, atol=0.2)
    np.testing.assert_allclose(result.reactive_var, 2300 * np.tan(0.5), rtol=0.01)


@pytest.mark.parametrize(("hz", "volts"), [(50, 230), (60, 120)])
def test_without_a_voltage_the_frequency_is_found_in_a_load_that_starts_late(hz, volts):
    result = harmonics(None, Mains(4, hz=hz).add(2300, on=2.5, harmonics=[0.3]).amps, 12_000)
    assert len(result.time_s) >= 4 * hz - 4
    np.testing.assert_allclose(result.amps[-1, :2], [10, 3], atol=0.02)
    assert result.watts[-1] == pytest.approx(10 * volts, rel=0.01)
    assert result.amps[result.time_s < 2.4].max() < 0.01


def test_lists_integers_and_series_give_the_same():
    expected = harmonics(VOLTS, AMPS, 12_000).amps
    np.testing.assert_array_equal(harmonics(VOLTS.tolist(), AMPS[:, None], 12_000).amps, expected)
    index = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(np.arange(len(AMPS)) / 12_000, "s")
    np.testing.assert_array_equal(harmonics(pd.Series(VOLTS, index), pd.Series(AMPS, index)).amps, expected)
    counts = [np.round(signal + 32_768).astype(np.uint16) for signal in (VOLTS * 50, AMPS * 1000)]
    np.testing.assert_allclose(harmonics(*counts, 12_000).amps / 1000, expected, atol=1e-3)


def test_cycles_with_masked_samples_are_left_out():
    is_wild = np.arange(len(AMPS)) // 100 == 61
    result = harmonics(VOLTS, np.ma.masked_array(np.where(is_wild, 999, AMPS), is_wild), 12_000)
    assert 45 <= len(result.time_s) < 49
    np.testing.assert_allclose(result.watts, 1000, rtol=0.01)


def test_the_table_has_a_row_for_each_cycle():
    result = harmonics(VOLTS, AMPS, 12_000)
    table = result.to_frame()
    assert table.index.tolist() == result.time_s.tolist()
    assert table["amps_3"].mean() == pytest.approx(0.3 * 1000 / 230, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((VOLTS, AMPS), "give sample_rate"),
        ((VOLTS, AMPS, 12), "sample_rate must be 3,000 to"),
        ((VOLTS, AMPS, 48_000), "found no mains cycle"),
        ((VOLTS * 0, AMPS, 12_000), "found no mains cycle"),
        ((VOLTS[1:], AMPS, 12_000), "11,999 voltage samples but 12,000"),
        (([], [], 12_000), "too few"),
        ((VOLTS, np.column_stack([AMPS, AMPS]), 12_000), "one phase"),
        ((VOLTS, ["a"], 12_000), "real numbers"),
    ],
)
def test_input_that_cannot_work_names_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause):
        harmonics(*arguments)


def test_a_wrong_rate_at_which_few_cycles_lock_gives_a_warning():
    volts = 325 * np.sin(2 * np.pi * 50 * np.arange(36_000) / 12_000)
    with pytest.warns(UserWarning, match="only 1 of about .* check sample_rate"):
        harmonics(volts, volts / 50, 10_000)
