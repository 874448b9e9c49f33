import struct
from datetime import UTC, datetime

import numpy as np
import pytest

from edge_agent import encode_frame
from edge_agent.formats.native.frames import decode_frame
from edge_agent.formats.native.power import decode_power
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Readings

NOW, THEN = 1_800_000_000.0, 1_770_707_700.0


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
def test_power_forms(payload, times):
    assert decode_power(payload, NOW, pytest.fail) == Readings(times, [412.5] * len(times), trust=times == [NOW])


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
def test_bad_power_is_refused_by_reason(payload, reason):
    with pytest.raises(RefusedError) as caught:
        decode_power(payload, NOW, (refusals := []).append)
        raise refusals[0]
    assert caught.value.reason == reason


def test_one_bad_reading_costs_no_others():
    times = decode_power(b'[{"time": 1770707700, "watts": 1}, {"watts": null}, 7]', NOW, (refusals := []).append).times
    assert (times, len(refusals)) == ([THEN], 2)


def documented_frame():
    header = struct.pack("<4sBBBBB3xIqQd", b"EAWF", 1, 1, 1, 2, 0, 2, int(THEN) * 10**9, 240, 12_000)
    return header + struct.pack("<3f", 0.5, 0.25, -1) + struct.pack("<6h", 100, 4, 1, -100, 8, 2)


def test_an_int16_frame_as_documented():
    frame = decode_frame(documented_frame())
    assert (frame.time, frame.index, frame.rate) == (THEN, 240, 12_000)
    assert (frame.volts.tolist(), frame.amps.tolist()) == ([[50, -50]], [[1, 2], [-1, -2]])


def test_every_truncated_frame_is_refused():
    for length in range(len(documented_frame())):
        with pytest.raises(RefusedError) as caught:
            decode_frame(documented_frame()[:length])
        assert caught.value.reason == "truncated"


def test_float_frames_come_back_exactly_but_not_with_nan():
    volts, amps = np.random.default_rng(0).normal(size=(2, 50, 3)).astype(np.float32)
    details = {"time": datetime.fromtimestamp(THEN, UTC), "first_index": 7, "sample_rate": 4000}
    frame = decode_frame(encode_frame(volts, amps, **details))
    assert (volts == frame.volts.T).all() and (amps == frame.amps.T).all()
    amps[3, 1] = np.nan
    with pytest.raises(RefusedError, match="finite"):
        decode_frame(encode_frame(volts, amps, **details))
