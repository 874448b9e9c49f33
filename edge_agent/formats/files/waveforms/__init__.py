"""Reads voltage and current samples from files and pipes, and returns frames in volts and amperes.

There are two stages:

1. One module for each format opens the input as a `SampleSource` (defined in `source`), which gives the sample rate,
   which channels are voltages and currents, and blocks of unscaled samples. `audio` reads WAV and FLAC, `comtrade`
   reads COMTRADE, `text` reads columns of numbers, and `piped` reads a live stream. `text` is helped by
   `text_layout` (headings and columns), `stamps` (dates and times of day) and `timing` (the rate that times show).
2. `reader` chooses the format, joins consecutive files, scales the samples, and cuts them into timed blocks (frames).
"""
