"""`Input` and `Output` on an MQTT broker, and the tools' client."""
