"""The native power payload and waveform frame are decoded as documented, and bad ones are refused with a reason."""

import struct
from datetime import UTC, datetime

import numpy as np
import pytest

from edge_agent import encode_frame
from edge_agent.formats.native.frames import decode_frame
from edge_agent.formats.native.power import decode_power
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Continuity, Readings

NOW = 1_800_000_000.0
THEN = 1_770_707_700.0  # 2026-02-10T07:15:00Z


@pytest.mark.parametrize(
    ("payload", "times"),
    [
        (b"412.5", [NOW]),
        (b' {"watts": 412.5}\n', [NOW]),
        (b'{"time": "2026-02-10T07:15:00Z", "watts": 412.5}', [THEN]),
        (b'{"time": "2026-02-10T08:15:00+01:00", "watts": 412.5, "other": 1}', [THEN]),
        (b'[{"time": 1770707700, "watts": 412.5}, {"time": 1770707701000, "watts": 412.5}]', [THEN, THEN + 1]),
        (b'{"time": "1970-01-01T00:04:10Z", "watts": 412.5}', [NOW]),
    ],
)
def test_each_form_of_power_payload_is_decoded(payload, times):
    continuity = Continuity.UNDATED if times == [NOW] else Continuity.CONTINUOUS
    assert decode_power(payload, NOW, pytest.fail) == Readings(times, [412.5] * len(times), continuity=continuity)


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (b"", "malformed"),
        (b"412,5", "malformed"),
        (b"true", "malformed"),
        (b"\xff\xfe", "malformed"),
        (b'{"watts": "412"}', "malformed"),
        (b'{"watts": 1, "time": "noon"}', "malformed"),
        (b"[" * 100_000, "malformed"),
        (b"nan", "not_finite"),
        (b"1e999", "not_finite"),
        (b'{"watts": NaN}', "not_finite"),
        (b'{"watts": 1' + b"0" * 400 + b"}", "not_finite"),
        (b'{"watts": 1, "time": "9999-01-01T00:00:00Z"}', "stray_time"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_bad_power_payload_is_refused_with_its_reason(payload, reason):
    def raise_refusal(error):
        raise error

    with pytest.raises(RefusedError) as caught:
        decode_power(payload, NOW, raise_refusal)
    assert caught.value.reason == reason


def test_bad_readings_do_not_discard_the_good_ones_beside_them():
    refusals = []
    readings = decode_power(b'[{"time": 1770707700, "watts": 1}, {"watts": null}, 7]', NOW, refusals.append)
    assert readings.times == [THEN]
    assert len(refusals) == 2


def documented_frame():
    """Build an int16 frame from docs/topics.md alone, with two samples each of one voltage and two currents."""
    header = struct.pack("<4sBBBBB3xIqQd", b"EAWF", 1, 1, 1, 2, 0, 2, int(THEN) * 10**9, 240, 12_000)
    scales = struct.pack("<3f", 0.5, 0.25, -1)
    interleaved_samples = struct.pack("<6h", 100, 4, 1, -100, 8, 2)
    return header + scales + interleaved_samples


def test_an_int16_frame_is_decoded_as_documented():
    frame = decode_frame(documented_frame())
    assert frame.time == THEN
    assert frame.index == 240
    assert frame.rate == 12_000
    assert frame.volts.tolist() == [[50, -50]]
    assert frame.amps.tolist() == [[1, 2], [-1, -2]]


def test_every_truncated_frame_is_refused():
    payload = documented_frame()
    for length in range(len(payload)):
        with pytest.raises(RefusedError) as caught:
            decode_frame(payload[:length])
        assert caught.value.reason == "truncated"


def random_three_phase_samples():
    """Return volts and amperes, each of shape (50, 3)."""
    return np.random.default_rng(0).normal(size=(2, 50, 3)).astype(np.float32)


def encode_and_decode(volts, amps):
    payload = encode_frame(volts, amps, time=datetime.fromtimestamp(THEN, UTC), first_index=7, sample_rate=4000)
    return decode_frame(payload)


def test_float_samples_survive_encoding_exactly():
    volts, amps = random_three_phase_samples()
    frame = encode_and_decode(volts, amps)
    np.testing.assert_array_equal(frame.volts.T, volts)
    np.testing.assert_array_equal(frame.amps.T, amps)


def test_a_frame_with_nan_is_refused():
    volts, amps = random_three_phase_samples()
    amps[3, 1] = np.nan
    with pytest.raises(RefusedError, match="finite"):
        encode_and_decode(volts, amps)
