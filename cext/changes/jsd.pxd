from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memset

cdef enum:
    MAX_SYMBOLS = 256  # a symbol is one byte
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


cdef struct Split:
    Py_ssize_t at
    double gain


cdef inline double moved(const double* table, const uint32_t* total, uint32_t* lefts, uint8_t symbol, Py_ssize_t count) noexcept:
    """What the symbols' terms gain as the split moves past `count` copies of one."""
    cdef Py_ssize_t left = lefts[symbol], right = total[symbol] - left
    lefts[symbol] = left + count
    return (table[left + count] - table[left]) + (table[right - count] - table[right])


cdef inline Split best_split(
    const double* table, const uint32_t* total, int alphabet, const uint8_t* symbols, Py_ssize_t length
) noexcept:
    """The gain is convex along a run of one symbol, so only run ends can be it."""
    cdef uint32_t lefts[MAX_SYMBOLS]
    cdef int ends[RUN_BATCH]
    cdef Py_ssize_t i, runs, first = 1, start = 0, best = 0
    cdef double gain, terms = 0, best_gain = 0, whole = table[length]
    memset(lefts, 0, alphabet * sizeof(uint32_t))
    while first < length - 1:  # none of these loops branches on the data, which cannot be predicted
        runs = 0
        for i in range(first, min(first + RUN_BATCH, length - 1)):
            ends[runs] = i
            runs += symbols[i] != symbols[i - 1]
        for i in range(runs):
            terms += moved(table, total, lefts, symbols[start], ends[i] - start)
            start = ends[i]
            gain = terms + (whole - table[start] - table[length - start])
            best += (start - best) & -<Py_ssize_t>(gain > best_gain)
            best_gain = max(best_gain, gain)
        first += RUN_BATCH
    return Split(best, best_gain)
