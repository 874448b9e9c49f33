"""A small MQTT broker for replay, the demo and the tests, so that they need no Mosquitto."""
