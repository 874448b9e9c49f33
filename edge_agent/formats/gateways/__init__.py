"""Other makers' messages to readings.

`presets` is data, `decoder` reads one message, `clock` dates it, `combiner` makes one meter's
messages into a series, and `sources` routes between them.
"""
