"""Publishes six seconds of waveform, in which a 1 kW heater switches on, to a local MQTT broker.

It builds the binary frames without importing edge_agent, as a meter's firmware would. docs/topics.md has the format.

Usage: python publish_waveform.py [PORT]
"""

import asyncio
import struct
import sys
import time

import aiomqtt
import numpy as np

RATE_HZ = 12_000
FRAME_SAMPLES = 1200  # 0.1 s
DURATION_S = 6
SWITCH_ON_S = 3
MAINS_HZ = 50
PEAK_VOLTS = 325.27  # 230 V RMS
HEATER_OHMS = 52.9  # 1 kW at 230 V
# What one step of the 16-bit samples stands for.
VOLTS_PER_COUNT = 0.02
AMPS_PER_COUNT = 0.002


def encode_frame(first_index: int, stream_start_ns: int) -> bytes:
    """Return the frame that starts at the given sample of the stream."""
    seconds = (first_index + np.arange(FRAME_SAMPLES)) / RATE_HZ
    volts = PEAK_VOLTS * np.sin(2 * np.pi * MAINS_HZ * seconds)
    amps = np.where(seconds >= SWITCH_ON_S, volts / HEATER_OHMS, 0)
    header = struct.pack(
        "<4sBBBBB3xIqQd",
        b"EAWF",
        1,  # format version
        1,  # sample type: int16
        1,  # voltage channels
        1,  # current channels
        0,  # flags
        FRAME_SAMPLES,
        stream_start_ns + first_index * 10**9 // RATE_HZ,  # time of the first sample
        first_index,
        RATE_HZ,
    )
    scales = struct.pack("<2f", VOLTS_PER_COUNT, AMPS_PER_COUNT)
    interleaved = np.column_stack([volts / VOLTS_PER_COUNT, amps / AMPS_PER_COUNT])
    return header + scales + interleaved.round().astype("<i2").tobytes()


async def main(port: int) -> None:
    """Publish all frames, as the meter named bench."""
    stream_start_ns = time.time_ns()
    async with aiomqtt.Client("127.0.0.1", port) as client:
        for first_index in range(0, DURATION_S * RATE_HZ, FRAME_SAMPLES):
            await client.publish("meters/bench/waveform", encode_frame(first_index, stream_start_ns), qos=1)


if __name__ == "__main__":
    asyncio.run(main(port=int(sys.argv[1]) if len(sys.argv) > 1 else 1883))
