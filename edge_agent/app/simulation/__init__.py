"""Runs the agent without a real meter: a simulated MQTT broker, the replay of recordings, and the demo."""
