"""Finds appliances switching in voltage and current waveforms, by IQ demodulation and KFDA.

The signal processing is compiled from `cext/waveform/`. In this package, `stream` joins frames into one stream,
`channels` builds the core for each phase, `phases` runs it, and `legs` joins the two halves of a split-phase load.
`events` offers the same to Python programs that have plain arrays.
"""
