"""Subscribes to the agent's messages on a local MQTT broker, and prints each one once.

Usage: python subscribe.py [PORT]
"""

import asyncio
import json
import sys
from collections import deque

import aiomqtt


async def main(port: int) -> None:
    """Print the time, the meter and the summary of each message, until interrupted."""
    # After a crash the agent may publish a message again, with the same id.
    recent_ids: deque[str] = deque(maxlen=1000)
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("edge-agent/meters/#", qos=1)
        print("subscribed", flush=True)
        async for delivery in client.messages:
            message = json.loads(delivery.payload)
            if message["id"] in recent_ids:
                continue
            recent_ids.append(message["id"])
            print(message["time"], message["meter"], message.get("summary", message["type"]), flush=True)


if __name__ == "__main__":
    asyncio.run(main(port=int(sys.argv[1]) if len(sys.argv) > 1 else 1883))
