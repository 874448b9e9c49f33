"""Publishes six seconds of a 1 kW heater switching on, with no help from edge_agent.

python publish_waveform.py [PORT]
"""

import asyncio
import struct
import sys
import time

import aiomqtt
import numpy as np

RATE, SAMPLES = 12_000, 1200
VOLTS_A_COUNT, AMPS_A_COUNT = 0.02, 0.002


async def main(port: int) -> None:
    start_ns = time.time_ns()
    async with aiomqtt.Client("127.0.0.1", port) as client:
        for index in range(0, 6 * RATE, SAMPLES):
            seconds = (index + np.arange(SAMPLES)) / RATE
            volts = 325.27 * np.sin(2 * np.pi * 50 * seconds)
            amps = volts / 52.9 * (seconds >= 3)
            counts = np.column_stack([volts / VOLTS_A_COUNT, amps / AMPS_A_COUNT]).round().astype("<i2")
            stamp_ns = start_ns + index * 10**9 // RATE
            # Version 1, int16 samples, one voltage, one current, no flags.
            header = struct.pack("<4sBBBBB3xIqQd", b"EAWF", 1, 1, 1, 1, 0, SAMPLES, stamp_ns, index, RATE)
            scales = struct.pack("<2f", VOLTS_A_COUNT, AMPS_A_COUNT)
            await client.publish("meters/bench/waveform", header + scales + counts.tobytes(), qos=1)


asyncio.run(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1883))
