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


cdef enum:
    RUN_BATCH = 1024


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
    for i in range(length - 1):
        gains[i] = max(advance(&sweep, &table[0], total, symbols[i], 1), 0) / (length * M_LN2)
    return result
