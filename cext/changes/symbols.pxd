"""What the change-point modules share about symbols. A symbol is the number of the power bin that a sample lies in."""

cdef enum:
    MAX_SYMBOLS = 256  # a symbol is stored in one byte
    MAX_WINDOW_SAMPLES = 10_000_000  # limits the memory of one window to 90 MB


cdef struct OccupiedSymbols:
    # The symbols that occur in a window. Sums over symbols can skip everything outside this range.
    int lowest
    int highest  # inclusive
    int count  # how many different symbols occur
