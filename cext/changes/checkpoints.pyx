"""Keeps past copies of a histogram of power, so that a few splits of a window can be tested without reading it.

The change-point search looks for the split of a window of power samples at which the two sides differ most. Each side
must have at least `min_segment` samples. A symbol is the number of a sample's power bin, a checkpoint is a copy of the
count of each symbol, and its lag is the number of samples since it was taken. Checkpoints are kept in levels, each
with twice the spacing of the one before, so the recent past is covered finely and the distant past coarsely.

Each checkpoint is one row of `rows`. To save memory, it covers only the `row_width` symbols from `lowest_symbol` on,
which span all that have occurred. checkpoints.pxd declares the fields, which start at zero, MAX_DUE_CHECKPOINTS, and
DueCheckpoint, which is a checkpoint's `lag` and a pointer to its `row`.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from ..checks cimport allocate_zeroed
from .symbols cimport MAX_SYMBOLS, MAX_WINDOW_SAMPLES, OccupiedSymbols

cdef enum:
    ROWS_PER_LEVEL = 8  # the newest checkpoints that a level keeps
    MIN_TESTED_AGE = 4  # a checkpoint is tested once its level has this many newer ones; finer levels cover the rest
    TESTS_PER_CHECKPOINT = 4  # how often a level is tested between two of its checkpoints, but at most once a tick


@cython.final
cdef class CountCheckpoints:
    """Running totals of each symbol, with copies (checkpoints) that were taken at earlier samples.

    The totals now, minus a checkpoint, are the symbol counts of the samples since that checkpoint. So the right side
    of a split there is known in O(K) for K symbols, without reading the window.

    Checkpoints are taken and tested only at ticks, which are a quarter of `min_segment` apart. Level j takes one every
    2^j ticks, and offers those that are 4 to 7 checkpoints old for testing. With a `min_segment` of 180 samples:

        level   takes one every   offers lags of   is due for a test
        0        45 samples        180 to  315     every tick
        1        90                360 to  675     every tick
        2       180                720 to 1395     every tick
        3       360               1440 to 2790     every second tick

    Levels are added while a minimum segment still fits to the left in a window of `capacity` samples. The work over
    all levels is a geometric series, so the mean cost of a sample does not grow with the window.
    """

    def __cinit__(self, Py_ssize_t min_segment, Py_ssize_t capacity, int alphabet_size):
        if not (1 <= min_segment <= capacity <= MAX_WINDOW_SAMPLES and 2 <= alphabet_size <= MAX_SYMBOLS):
            raise ValueError("the minimum segment must fit the window, and there must be 2 to 256 symbols")
        self.alphabet_size = alphabet_size
        # This is rounded up, so that the newest tested checkpoint has a whole minimum segment to its right.
        self.samples_per_tick = (min_segment + MIN_TESTED_AGE - 1) // MIN_TESTED_AGE
        self.samples_until_tick = self.samples_per_tick
        self.levels = 1
        while self.shortest_lag(level=self.levels) <= capacity - min_segment:  # the next level would still fit
            self.levels += 1
        self.totals = <uint32_t*>allocate_zeroed(alphabet_size, sizeof(uint32_t))
        self.rows = <uint32_t*>allocate_zeroed(1, sizeof(uint32_t))  # the first symbol gives the rows a width

    def __dealloc__(self):
        free(self.totals)
        free(self.rows)

    cpdef bint add(self, uint8_t symbol) except -1:
        """Count one sample. Return True if it completes a tick, which is when checkpoints are due for a test."""
        if not self.lowest_symbol <= symbol < self.lowest_symbol + self.row_width:
            self.widen_rows(symbol)
        self.totals[symbol] += 1
        self.samples_until_tick -= 1
        if self.samples_until_tick > 0:
            return False
        self.samples_until_tick = self.samples_per_tick
        self.ticks += 1
        self.take_checkpoints()
        return True

    cdef int list_due(self, Py_ssize_t max_lag, DueCheckpoint* due) noexcept:
        """Fill `due` with the checkpoints to test at this tick, newest first, and return how many there are.

        `due` must have room for MAX_DUE_CHECKPOINTS. `max_lag` must not exceed the number of samples added since the
        start, or since `set_sample_count`.
        """
        cdef int count = 0
        cdef int level, age
        cdef int64_t spacing, ticks_between_tests, number
        cdef Py_ssize_t lag
        for level in range(self.levels):
            spacing = ticks_per_checkpoint(level)
            ticks_between_tests = max(spacing // TESTS_PER_CHECKPOINT, 1)
            if self.ticks % ticks_between_tests != 0:
                return count  # this level is not due, so no coarser one is
            for age in range(MIN_TESTED_AGE, ROWS_PER_LEVEL):
                number = self.ticks // spacing - age
                lag = (self.ticks - number * spacing) * self.samples_per_tick
                # This also rules out a negative `number`. Checkpoint 0 is the start, whose row is still all zeros.
                if lag > max_lag:
                    return count
                due[count] = DueCheckpoint(lag=lag, row=self.row(level, number))
                count += 1
        return count

    cdef void counts_since(self, DueCheckpoint checkpoint, OccupiedSymbols occupied, uint32_t* counts) noexcept:
        """Fill `counts` with how often each symbol in the range `occupied` has occurred since a checkpoint.

        That range must lie within the symbols added so far, because the rows cover no others.
        """
        cdef int symbol
        for symbol in range(occupied.lowest, occupied.highest + 1):
            counts[symbol] = self.totals[symbol] - checkpoint.row[symbol - self.lowest_symbol]

    def due_counts(self):
        """Return the symbol counts since each checkpoint that is due now, by lag. Only unit tests use it."""
        cdef DueCheckpoint due[MAX_DUE_CHECKPOINTS]
        cdef uint32_t counts[MAX_SYMBOLS]
        cdef OccupiedSymbols covered = OccupiedSymbols(
            lowest=self.lowest_symbol, highest=self.lowest_symbol + self.row_width - 1, count=self.row_width
        )  # `count` is how many different symbols occur, but `counts_since` reads only the two ends
        memset(counts, 0, sizeof(counts))
        counts_by_lag = {}
        for index in range(self.list_due(self.sample_count(), due)):
            self.counts_since(due[index], covered, counts)
            counts_by_lag[due[index].lag] = [counts[symbol] for symbol in range(self.alphabet_size)]
        return counts_by_lag

    cdef int64_t sample_count(self) noexcept:
        """Return the number of samples since the start, which decides when ticks fall."""
        cdef Py_ssize_t samples_since_tick = self.samples_per_tick - self.samples_until_tick
        return self.ticks * self.samples_per_tick + samples_since_tick

    cdef void set_sample_count(self, int64_t count) noexcept:
        """Continue counting from `count`, so that after a restart ticks fall on the same samples as before.

        The caller must then `add` the window's samples again, which rebuilds every checkpoint within the window.
        """
        # The rows start without any width again, so that they span only the symbols of that window.
        memset(self.totals, 0, self.alphabet_size * sizeof(uint32_t))
        self.row_width = 0
        self.ticks = count // self.samples_per_tick
        self.samples_until_tick = self.samples_per_tick - count % self.samples_per_tick

    cdef int64_t shortest_lag(self, int level) noexcept:
        """Return the lag, in samples, at which a level first offers a checkpoint for testing."""
        return MIN_TESTED_AGE * self.samples_per_tick * ticks_per_checkpoint(level)

    cdef uint32_t* row(self, int level, int64_t number) noexcept:
        """Return the row for a level's checkpoint, numbered from the start. Each level reuses its rows in turn."""
        return self.rows + (level * ROWS_PER_LEVEL + number % ROWS_PER_LEVEL) * self.row_width

    cdef void take_checkpoints(self) noexcept:
        """Copy the totals on every level whose spacing divides the current tick."""
        cdef int level
        cdef int64_t spacing
        cdef size_t row_bytes = self.row_width * sizeof(uint32_t)
        for level in range(self.levels):
            spacing = ticks_per_checkpoint(level)
            if self.ticks % spacing != 0:
                return
            memcpy(self.row(level, self.ticks // spacing), self.totals + self.lowest_symbol, row_bytes)

    cdef int widen_rows(self, int symbol) except -1:
        """Extend every row to cover a symbol that occurs for the first time, and so had a total of zero."""
        if symbol >= self.alphabet_size:
            raise ValueError(f"symbol {symbol} is outside the alphabet of {self.alphabet_size}")
        if self.row_width == 0:
            self.lowest_symbol = symbol
        cdef int lowest = min(self.lowest_symbol, symbol)
        cdef int width = max(self.lowest_symbol + self.row_width, symbol + 1) - lowest
        cdef int row_count = self.levels * ROWS_PER_LEVEL
        cdef uint32_t* rows = <uint32_t*>allocate_zeroed(row_count * width, sizeof(uint32_t))
        cdef int row
        for row in range(row_count):
            memcpy(
                rows + row * width + (self.lowest_symbol - lowest),
                self.rows + row * self.row_width,
                self.row_width * sizeof(uint32_t),
            )
        free(self.rows)
        self.rows = rows
        self.lowest_symbol = lowest
        self.row_width = width
        return 0


cdef inline int64_t ticks_per_checkpoint(int level) noexcept:
    """Return how many ticks apart a level's checkpoints are. Each level doubles the spacing."""
    return <int64_t>1 << level
