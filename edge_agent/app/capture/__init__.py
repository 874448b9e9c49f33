"""Captures live waveforms from a sound card: calibration, timestamps, and publishing to the broker."""
