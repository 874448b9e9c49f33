"""The generalised Jensen-Shannon divergence (JSD) between the two sides of a split, from symbol counts alone.

Split N symbols from an alphabet of K into n on the left and N - n on the right. Symbol k occurs l_k times on the
left and r_k times on the right, so the sides have the distributions P_k = l_k / n and Q_k = r_k / (N - n).
Equation 1 of Pinter et al., "On-line change point detection in household's electricity power consumption data series
for smart grid applications", with the Shannon entropy H and the weights w_P = n / N and w_Q = (N - n) / N, is

    JSD(n) = H(w_P P + w_Q Q) - w_P H(P) - w_Q H(Q)

With these weights the mixture w_P P + w_Q Q is the distribution of all N symbols, (l_k + r_k) / N.
Write T[c] = c ln c. Counts c_k that add up to m have m H = T[m] - sum_k T[c_k]. Multiplying the equation by N and
applying this to each of its three entropies gives what the code calls the gain, in nats:

    G(n) = N JSD(n) = T[N] - T[n] - T[N - n] + sum_k (T[l_k] + T[r_k] - T[l_k + r_k])
                      '--- length terms ---'   '------------ symbol terms -----------'

T comes from a table, so no logarithm is taken per sample. From known counts, one split costs O(K): see `split_gain`.
Moving the split by one sample changes a single k, so the JSD at every split, which the paper calls the contour, costs
O(N): see `move_split`.

A symbol is the number of a sample's power bin, and `occupied` is the range of symbols that occur in the window.
jsd.pxd declares ContourPeak, which is a split's `left_length` n and its `gain`.
"""

from libc.math cimport M_LN2, log
from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memset
from .ring cimport SymbolRingBuffer
from .symbols cimport MAX_SYMBOLS, MAX_WINDOW_SAMPLES, OccupiedSymbols

import numpy as np

cdef Py_ssize_t MAX_SHARED_TABLE_LENGTH = 1 << 20  # entries (8 MB); a longer table is freed with its user
cdef object shared_table = np.zeros(1)


cdef object n_log_n_table(Py_ssize_t max_count):
    """Return a table of T[c] = c ln c for c from 0 to at least `max_count`. All meters share one table."""
    global shared_table
    if max_count < len(shared_table):
        return shared_table
    cdef double[::1] table = np.zeros(max_count + 1)
    cdef Py_ssize_t count
    for count in range(2, max_count + 1):
        table[count] = count * log(count)
    if max_count <= MAX_SHARED_TABLE_LENGTH:
        shared_table = table
    return table


cdef double gain_to_bits(double gain, Py_ssize_t length) noexcept:
    """Convert a gain to the divergence in bits: JSD = G / (N ln 2).

    The JSD of two distributions lies between 0 and 1 bit. Rounding can leave the sum just outside, so it is clipped.
    """
    cdef double bits = gain / (length * M_LN2)
    return min(max(bits, 0.0), 1.0)


cdef double split_gain(
    const double* n_log_n,
    const uint32_t* total_counts,
    const uint32_t* right_counts,
    OccupiedSymbols occupied,
    Py_ssize_t length,
    Py_ssize_t right_length,
) noexcept:
    """Return the gain of one split in O(K), from the symbol counts of the whole window and of its right side.

    G = T[N] - T[n] - T[N - n] + sum_k (T[l_k] + T[r_k] - T[l_k + r_k])
    """
    cdef double gain = n_log_n[length] - n_log_n[length - right_length] - n_log_n[right_length]
    cdef uint32_t total, right
    cdef int symbol
    for symbol in range(occupied.lowest, occupied.highest + 1):
        total = total_counts[symbol]
        right = right_counts[symbol]
        gain += n_log_n[total - right] + n_log_n[right] - n_log_n[total]
    return gain


cdef inline double length_terms(const double* n_log_n, Py_ssize_t length, Py_ssize_t left_length) noexcept:
    """Return T[N] - T[n] - T[N - n]."""
    return n_log_n[length] - n_log_n[left_length] - n_log_n[length - left_length]


cdef inline double move_split(
    const double* n_log_n, const uint32_t* total_counts, uint32_t* left_counts, uint8_t symbol, Py_ssize_t count
) noexcept:
    """Move `count` copies of a symbol from the right side to the left, and return the change in the symbol terms.

    For c copies of symbol k the change is (T[l_k + c] - T[l_k]) + (T[r_k - c] - T[r_k]).
    The symbol terms start at zero, when the left side is empty.
    """
    cdef Py_ssize_t left = left_counts[symbol]
    cdef Py_ssize_t right = total_counts[symbol] - left
    left_counts[symbol] = left + count
    return (n_log_n[left + count] - n_log_n[left]) + (n_log_n[right - count] - n_log_n[right])


cdef ContourPeak contour_peak(const double* n_log_n, SymbolRingBuffer window) noexcept:
    """Return the split between two different symbols that has the largest gain, or n = 0 if none has any gain.

    The gain is convex along a run of equal symbols, so no split inside a run beats both of its ends. The split before
    the newest sample is left out until another sample follows: AAAAB gives n = 0, and AAAABB gives n = 4.
    """
    cdef uint32_t left_counts[MAX_SYMBOLS]
    memset(left_counts, 0, window.alphabet_size * sizeof(uint32_t))
    cdef ContourPeak peak = ContourPeak(left_length=0, gain=0)
    cdef double symbol_terms = 0
    cdef double gain
    cdef uint8_t run_symbol = window.symbol_at(0)
    cdef Py_ssize_t run_start = 0
    cdef Py_ssize_t split
    for split in range(1, window.length - 1):
        if window.symbol_at(split) == run_symbol:
            continue
        symbol_terms += move_split(n_log_n, window.counts, left_counts, run_symbol, split - run_start)
        gain = symbol_terms + length_terms(n_log_n, window.length, split)
        if gain > peak.gain:
            peak.left_length = split
            peak.gain = gain
        run_symbol = window.symbol_at(split)
        run_start = split
    return peak


def contour(const uint8_t[::1] symbols not None):
    """Return the JSD in bits at every split, with 1, 2, ... N - 1 symbols on the left."""
    cdef Py_ssize_t length = symbols.shape[0]
    if length < 2:
        return np.zeros(0)
    if length >= 1 << 31:
        raise ValueError("a contour takes at most 2**31 symbols")
    cdef const double[::1] table = n_log_n_table(length)
    cdef const double* n_log_n = &table[0]

    cdef uint32_t total_counts[MAX_SYMBOLS]
    cdef uint32_t left_counts[MAX_SYMBOLS]
    memset(total_counts, 0, sizeof(total_counts))
    memset(left_counts, 0, sizeof(left_counts))
    cdef Py_ssize_t index
    for index in range(length):
        total_counts[symbols[index]] += 1

    result = np.empty(length - 1)
    cdef double[::1] divergences = result
    cdef double symbol_terms = 0
    cdef double gain
    for index in range(length - 1):
        symbol_terms += move_split(n_log_n, total_counts, left_counts, symbols[index], 1)
        gain = symbol_terms + length_terms(n_log_n, length, index + 1)
        divergences[index] = gain_to_bits(gain, length)
    return result


def split_divergence(left, right):
    """Return the JSD in bits between two sides, given each one's symbol counts. This exposes `split_gain` to tests."""
    if not 1 <= len(left) == len(right) <= MAX_SYMBOLS:
        raise ValueError("both sides need counts for the same 1 to 256 symbols")
    cdef uint32_t total_counts[MAX_SYMBOLS]
    cdef uint32_t right_counts[MAX_SYMBOLS]
    cdef uint32_t left_count
    cdef Py_ssize_t length = 0
    cdef Py_ssize_t right_length = 0
    cdef int alphabet = len(left)
    cdef int symbol
    for symbol in range(alphabet):
        left_count = left[symbol]
        right_counts[symbol] = right[symbol]
        total_counts[symbol] = left_count + right_counts[symbol]
        length += <Py_ssize_t>left_count + right_counts[symbol]
        right_length += right_counts[symbol]
    if not 1 <= length <= MAX_WINDOW_SAMPLES:
        raise ValueError("the counts must add up to between 1 and 10,000,000")
    cdef const double[::1] table = n_log_n_table(length)
    cdef OccupiedSymbols every_symbol = OccupiedSymbols(lowest=0, highest=alphabet - 1, count=alphabet)
    return gain_to_bits(split_gain(&table[0], total_counts, right_counts, every_symbol, length, right_length), length)
