"""The Jensen-Shannon divergence between the two sides of a split, from symbol counts alone.

"Gain" is N times the divergence, in nats. With T[n] = n ln n and counts l, r on the two sides:
    gain = T[N] - T[n] - T[N-n] + sum_k (T[l_k] + T[r_k] - T[l_k + r_k])
"""

from libc.math cimport M_LN2, log
from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memset

import numpy as np

cdef object shared_table = np.zeros(1)
cdef Py_ssize_t LONGEST_SHARED_TABLE = 1 << 20


cdef object entropy_table(Py_ssize_t count):
    """T[0..count]. One table serves every meter."""
    global shared_table
    if count < len(shared_table):
        return shared_table
    cdef double[::1] values = np.zeros(count + 1)
    cdef Py_ssize_t n
    for n in range(2, count + 1):
        values[n] = n * log(n)
    if count <= LONGEST_SHARED_TABLE:
        shared_table = values
    return values


def contour(const uint8_t[::1] symbols not None):
    """The divergence in bits with 1, 2, ... N-1 symbols on the left."""
    cdef Py_ssize_t i, length = symbols.shape[0]
    if length < 2:
        return np.zeros(0)
    if length >= 1 << 31:
        raise ValueError("a contour takes at most 2**31 symbols")
    cdef const double[::1] table = entropy_table(length)
    cdef uint32_t total[MAX_SYMBOLS]
    cdef uint32_t lefts[MAX_SYMBOLS]
    cdef double terms = 0
    memset(total, 0, sizeof(total))
    for i in range(length):
        total[symbols[i]] += 1
    result = np.empty(length - 1)
    cdef double[::1] gains = result
    memset(lefts, 0, sizeof(lefts))
    for i in range(length - 1):
        terms += moved(&table[0], total, lefts, symbols[i], 1)
        gains[i] = max(terms + (table[length] - table[i + 1] - table[length - i - 1]), 0) / (length * M_LN2)
    return result
