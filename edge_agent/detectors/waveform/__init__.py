"""Steps in voltage and current waveforms, by IQ demodulation and KFDA."""
