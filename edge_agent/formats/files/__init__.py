"""Reads the files that a user gives to a command: exports of power or energy, and recorded waveforms.

A file goes through these stages:

1. `options` holds what the user said about the file on the command line, such as its unit or time zone.
2. `opening` opens the file, decompresses it if necessary, and decodes its text.
3. `recording` is the entry point. It decides from the file's content which of the two readers to use.
4. The `power` package turns a table of readings into a series of watts for each meter, or the `waveforms` package
   turns voltage and current samples into frames. The docstring of each package lists its own stages.

The readers share two rules. They report how they interpreted a file, so that the user can check it. And where a file
can be read in two ways, they raise an `InputError` that names the option which resolves the ambiguity.
"""
