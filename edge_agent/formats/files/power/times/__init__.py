"""Works out when each reading of a table was measured.

- `reader` parses the time columns of each row into a wall time: the local date and time as seconds since 1970.
- `zones` finds the file's time zone, and looks up its offsets from UTC.
- `utc` converts the readings to UTC, including those in the hour that is repeated when the clocks go back.
- `spacing` decides whether a timestamp starts or ends its interval, and whether the file has a row only on change.
"""
