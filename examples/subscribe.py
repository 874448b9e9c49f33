"""Prints each of the agent's messages once.

python subscribe.py [PORT]
"""

import asyncio
import json
import sys
from collections import deque

import aiomqtt


async def main(port: int) -> None:
    seen: deque[str] = deque(maxlen=1000)  # after a crash a message may come twice, with the same id
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("edge-agent/meters/#", qos=1)
        print("subscribed", flush=True)
        async for delivery in client.messages:
            message = json.loads(delivery.payload)
            if message["id"] not in seen:
                seen.append(message["id"])
                print(message["time"], message["meter"], message.get("summary", message["type"]), flush=True)


asyncio.run(main(int(sys.argv[1]) if len(sys.argv) > 1 else 1883))
