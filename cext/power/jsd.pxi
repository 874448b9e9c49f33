# The Jensen-Shannon divergence between the two sides of a split, from symbol counts alone.
#
# "Gain" is N times the divergence, in nats. With T[n] = n ln n and counts l, r on the two sides:
#     gain = T[N] - T[n] - T[N-n] + sum_k (T[l_k] + T[r_k] - T[l_k + r_k])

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
    double gain, best_gain
    uint32_t left[MOST_SYMBOLS]


cdef inline void start_sweep(Sweep* sweep, Py_ssize_t length, int alphabet) noexcept:
    sweep.length = length
    sweep.split = sweep.best_split = 0
    sweep.gain = sweep.best_gain = 0
    memset(sweep.left, 0, alphabet * sizeof(uint32_t))


cdef inline void sweep_over(
    Sweep* sweep, const double* table, const uint32_t* total,
    const uint8_t* symbols, Py_ssize_t count, double* gains,
) noexcept:
    """Move the split past `count` symbols, at O(1) each."""
    cdef Py_ssize_t i, left, right, n = sweep.split, rest = sweep.length - n, best_split = sweep.best_split
    cdef double gain = sweep.gain, best_gain = sweep.best_gain
    for i in range(count):
        left = sweep.left[symbols[i]]
        right = total[symbols[i]] - left
        sweep.left[symbols[i]] = left + 1
        gain += (
            ((table[left + 1] - table[left]) - (table[right] - table[right - 1]))
            + ((table[rest] - table[rest - 1]) - (table[n + 1] - table[n]))
        )
        n += 1
        rest -= 1
        if gains != NULL:
            gains[i] = gain
        if gain > best_gain:
            best_gain, best_split = gain, n
    sweep.split, sweep.gain, sweep.best_gain, sweep.best_split = n, gain, best_gain, best_split


def contour(const uint8_t[::1] symbols not None):
    """The divergence in bits with 1, 2, ... N-1 symbols on the left."""
    cdef Py_ssize_t i, length = symbols.shape[0]
    if length < 2:
        return np.zeros(0)
    if length >= 1 << 31:
        raise ValueError("a contour takes at most 2**31 symbols")
    cdef const double[::1] table = entropy_table(length)
    cdef uint32_t total[MOST_SYMBOLS]
    cdef Sweep sweep
    memset(total, 0, sizeof(total))
    for i in range(length):
        total[symbols[i]] += 1
    result = np.empty(length - 1)
    cdef double[::1] gains = result
    start_sweep(&sweep, length, MOST_SYMBOLS)
    sweep_over(&sweep, &table[0], total, &symbols[0], length - 1, &gains[0])
    for i in range(length - 1):
        gains[i] = max(gains[i], 0) / (length * M_LN2)
    return result
