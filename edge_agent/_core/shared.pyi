"""The support code that Cython generates once for all the modules of the core. It has no names of its own."""
