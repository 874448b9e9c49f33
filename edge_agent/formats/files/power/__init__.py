"""Reads a file of power or energy readings, such as a utility's export, and returns a series of watts for each meter.

These files follow no common standard, so each stage infers one thing from the file itself. `reader.PowerFile` runs
the stages in this order:

1. `tables` turns the file, whatever its format, into rows of cells.
2. `columns` finds the header, and decides which columns hold the time, the values, and labels such as a meter's name.
3. `selection` narrows the value columns to those that make up the meter's power.
4. `records` parses every row: its time with `times`, its values with `numbers`, and its quality flag with `quality`.
   `channels` gives each reading the number of the series that it belongs to.
5. `spool` sorts the readings by time in a temporary file.
6. `selection` chooses among each meter's registers and blocks of rows, which are known only once the rows are read.
7. `series_builder` decides with `units` whether the values are power, energy per interval or a counter, and in which
   unit. It decides with `times.spacing` whether a timestamp starts or ends its interval, and how long a power reading
   stays valid.
8. `series` adds imports, subtracts exports, and converts the result to watts with the arithmetic in `quantities`.

Afterwards, `batches` cuts a series into batches for the detection pipeline. Several stages use `vocabulary` (what the
words in a header mean), `timestamps` (the syntax of dates and times) and `cells` (a cache for parsing cells).

Terms used throughout the package:

- A *register* is one of the quantities that a meter records, such as import, export or one tariff, where a column
  names it in each row.
- A *block* is the rows under one occurrence of the header, in a file that repeats its header.
- A *channel* is the readings of one meter, register, block and column.
- A *term* is a column or register that is added to, or subtracted from, a meter's net power.
- A *wall time* is a local date and time, written as seconds since 1970 as if it were UTC.
"""
