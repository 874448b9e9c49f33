"""Live waveforms from a sound card."""
