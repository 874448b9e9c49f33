"""The clipping warning is given for a signal at a limit, and not for one that merely has few levels."""

import numpy as np
import pytest

from edge_agent import EventDetector

AMPS_PER_COUNT = 50 / 2048
SHAPES = {
    "sine": np.sin,
    "lagging": lambda angle: np.sin(angle - 1.5),  # its peak lies across the ends of the demodulator's window
    "flat-topped": lambda angle: (np.sin(angle) + np.sin(3 * angle) / 9) * 9 / 8,
    "rectifier": lambda angle: np.sign(np.sin(angle)) * np.maximum(np.abs(np.sin(angle)) - 0.8, 0) * 5,
    "half-wave": lambda angle: np.maximum(np.sin(angle), 0),
    "every other cycle": lambda angle: np.sin(angle) * (angle % (4 * np.pi) < 2 * np.pi),
}


def warning_codes(shape, peak_counts, random, low=-np.inf, high=np.inf):
    """Digitise a second of current with a random rate, noise and offset, and return the codes of its warnings."""
    rate = random.choice([6400, 12_000, 48_000])
    angle = 2 * np.pi * random.choice([50, 59.97]) * np.arange(int(1.05 * rate)) / rate
    noise = random.normal(0, random.choice([0, 0.3, 1]), len(angle))
    counts = np.clip(np.round(peak_counts * SHAPES[shape](angle) + noise), low, high) + random.choice([0, 2048])
    amps = np.round(counts * AMPS_PER_COUNT, 3)  # as a text file would hold them
    return [message.code for message in EventDetector(rate, all_messages=True).extend(325 * np.sin(angle), amps)]


@pytest.mark.parametrize("shape", SHAPES)
def test_a_clean_current_of_any_size_gives_no_warning(shape):
    random = np.random.default_rng(1)
    for peak_counts in np.geomspace(3, 30_000, 30):
        assert warning_codes(shape, peak_counts, random) == [], peak_counts


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("bits", [10, 12, 16])
def test_a_converter_at_its_limits_gives_a_warning(shape, bits):
    random = np.random.default_rng(bits)
    limit = 2 ** (bits - 1)
    for overload in (1.2, 1.7, 4):
        assert warning_codes(shape, overload * limit, random, -limit, limit - 1) == ["current_clipped"], overload
    assert warning_codes(shape, 1.2 * limit, random, high=limit - 1) == ["current_clipped"]


def test_an_amplifier_that_limits_below_the_converters_range_gives_a_warning():
    angle = 2 * np.pi * 50 * np.arange(13_000) / 12_000
    amps = 0.731 * np.minimum(10 * np.sin(angle), 9.7)
    (warning,) = EventDetector(all_messages=True).extend(325 * np.sin(angle), amps)
    assert warning.code == "current_clipped"


def test_a_sharp_peak_that_noise_has_levelled_gives_no_warning():
    angle = 2 * np.pi * np.arange(240) / 240
    counts = np.round(200 * np.sin(angle) + 200 * np.sin(angle) ** 41)
    counts[58:62] = counts[58]  # and yet it falls by over ten counts within two samples
    assert EventDetector(all_messages=True).extend(np.tile(325 * np.sin(angle), 55), np.tile(counts, 55) / 40) == []


def test_an_8_bit_converter_that_clips_a_half_wave_load_gives_a_warning():
    random = np.random.default_rng(8)
    for overload in (1.2, 1.7, 4):
        assert warning_codes("half-wave", overload * 128, random, -128, 127) == ["current_clipped"], overload
