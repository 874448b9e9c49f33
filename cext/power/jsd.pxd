from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memset

cdef enum:
    MOST_SYMBOLS = 256  # a symbol is one byte
    RUN_BATCH = 1024

cdef object entropy_table(Py_ssize_t count)


cdef inline double split_gain(
    const double* table, const uint32_t* total, const uint32_t* right,
    int first, int last, Py_ssize_t length, Py_ssize_t right_length,
) noexcept:
    cdef double gain = table[length] - table[length - right_length] - table[right_length]
    cdef int k
    for k in range(first, last + 1):
        gain += table[total[k] - right[k]] + table[right[k]] - table[total[k]]
    return gain


cdef struct Sweep:
    # A split on its way from the left end to the right.
    Py_ssize_t length, split, best_split
    double symbol_terms, best_gain
    Py_ssize_t open_run  # not yet passed: cutting it where the ring wraps would change the rounding
    uint8_t open_symbol
    uint32_t left[MOST_SYMBOLS]


cdef inline void start_sweep(Sweep* sweep, Py_ssize_t length, int alphabet) noexcept:
    sweep.length = length
    sweep.split = sweep.best_split = sweep.open_run = sweep.open_symbol = 0
    sweep.symbol_terms = sweep.best_gain = 0
    memset(sweep.left, 0, alphabet * sizeof(uint32_t))


cdef inline double advance(
    Sweep* sweep, const double* table, const uint32_t* total, uint8_t symbol, Py_ssize_t count
) noexcept:
    """Move the split past `count` copies of a symbol, in O(1); return the gain there."""
    cdef Py_ssize_t left = sweep.left[symbol], right = total[symbol] - left
    sweep.left[symbol] = left + count
    sweep.split += count
    sweep.symbol_terms += (table[left + count] - table[left]) + (table[right - count] - table[right])
    return sweep.symbol_terms + (table[sweep.length] - table[sweep.split] - table[sweep.length - sweep.split])


cdef inline void sweep_over(
    Sweep* sweep, const double* table, const uint32_t* total, const uint8_t* symbols, Py_ssize_t count
) noexcept:
    """Find the best split. The gain is convex along a run of one symbol, so only run ends can be it."""
    cdef int ends[RUN_BATCH]
    cdef int i, runs, batch, start
    cdef uint8_t symbol
    cdef double gain, best_gain = sweep.best_gain
    cdef Py_ssize_t best_split = sweep.best_split
    while count > 0:  # none of these loops branches on the data, which cannot be predicted
        batch, start, symbol = min(count, <Py_ssize_t>RUN_BATCH), -sweep.open_run, sweep.open_symbol
        ends[0], runs = 0, symbols[0] != symbol
        for i in range(1, batch):
            ends[runs] = i
            runs += symbols[i] != symbols[i - 1]
        for i in range(runs):
            gain = advance(sweep, table, total, symbol, ends[i] - start)
            start, symbol = ends[i], symbols[ends[i]]
            best_split += (sweep.split - best_split) & -<Py_ssize_t>(gain > best_gain)
            best_gain = max(best_gain, gain)
        sweep.open_run, sweep.open_symbol = batch - start, symbol
        symbols += batch
        count -= batch
    sweep.best_gain, sweep.best_split = best_gain, best_split
