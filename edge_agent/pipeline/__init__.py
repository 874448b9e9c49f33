"""One meter's pipeline: readings and frames go in, and messages come out.

`meter.Meter` connects the detectors that `settings` turns on, and `stored.StoredMeter` adds snapshots and a journal.
"""
