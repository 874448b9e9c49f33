"""Each format of waveform as blocks of samples."""
