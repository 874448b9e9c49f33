"""Reads power from gateways: third-party devices and bridges, such as Tasmota or Shelly, with their own MQTT formats.

A message passes through these modules in order:

1. `sources` finds the sources (`[[sources]]` settings) that subscribe to its topic, and the meter that each one feeds.
2. `decoder` extracts watts and a timestamp from the payload, as described by an entry in `presets`.
3. `combiner` drops duplicates, adds up phases (`parts`), and corrects the device's timestamps (`clock`).
   There is one combiner for each meter and role, and `series_table` keeps them.
"""
