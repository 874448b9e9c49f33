"""Runs the agent without a real gateway: the simulated broker, replay and the demo."""
