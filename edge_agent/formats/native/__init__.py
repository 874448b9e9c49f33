"""The agent's own MQTT formats: topic names, power payloads, waveform frames and flow-control markers."""
