"""Files to readings.

A power file goes through `tables` (cells), `layout` (what each column is), `records` (times and
numbers), `spool` (order) and `quantities` (watts); `power` joins them. `waveforms` reads samples.
"""
