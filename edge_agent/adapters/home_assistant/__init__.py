"""Home Assistant: an `Input` over its WebSocket, and devices through its MQTT discovery."""
