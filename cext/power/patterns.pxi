cdef enum:
    MOST_PATTERNS = 16
    PATTERN_QUANTILES = 8
    PATTERN_MEMORY = 50  # segments over which a pattern follows slow drift
    PATTERN_RETIREMENT = 200  # segments without a match, after which its place may be reused


cdef struct Pattern:
    int64_t number, matches, last_match
    double symbols[PATTERN_QUANTILES]


@cython.final
cdef class PatternTable:
    """Recurring kinds of segment. Numbers are never reused.

    Segments are compared by the L1 distance between their quantiles, which, unlike L1 between
    histograms, treats neighbouring bins as alike.
    """

    cdef Pattern patterns[MOST_PATTERNS]
    cdef int count
    cdef int64_t segments, issued
    cdef double radius

    def __cinit__(self, double radius):
        self.radius = radius

    cdef int64_t match(self, const Side* side, int first) noexcept:
        cdef double symbols[PATTERN_QUANTILES]
        cdef double distance, least = INFINITY
        cdef int p, q, nearest = 0, stalest = 0
        cdef Py_ssize_t rank
        for q in range(PATTERN_QUANTILES):
            rank = (2 * q + 1) * side.length // (2 * PATTERN_QUANTILES)
            symbols[q] = symbol_at_rank(side.counts, first, &rank)
        for p in range(self.count):
            distance = 0
            for q in range(PATTERN_QUANTILES):
                distance += fabs(symbols[q] - self.patterns[p].symbols[q])
            if distance < least:
                least, nearest = distance, p
            if self.patterns[p].last_match < self.patterns[stalest].last_match:
                stalest = p
        self.segments += 1
        if not least <= self.radius * PATTERN_QUANTILES:
            if self.count < MOST_PATTERNS:
                self.count += 1
                nearest = self.open(self.count - 1)
            elif self.segments - self.patterns[stalest].last_match > PATTERN_RETIREMENT:
                nearest = self.open(stalest)
        cdef Pattern* pattern = &self.patterns[nearest]
        pattern.matches = min(pattern.matches + 1, <int64_t>PATTERN_MEMORY)
        pattern.last_match = self.segments
        for q in range(PATTERN_QUANTILES):
            pattern.symbols[q] += (symbols[q] - pattern.symbols[q]) / pattern.matches
        return pattern.number

    cdef int open(self, int place) noexcept:
        self.issued += 1
        memset(&self.patterns[place], 0, sizeof(Pattern))
        self.patterns[place].number = self.issued
        return place

    cdef dict save(self):
        rows = [self.patterns[p] for p in range(self.count)]
        return {"segments": self.segments, "issued": self.issued, "rows": rows}

    cdef restore(self, dict state, bint same_bins):
        self.segments, self.issued = whole(state["segments"]), whole(state["issued"])
        self.count = 0
        for row in state["rows"][:MOST_PATTERNS if same_bins else 0]:
            for key in ("number", "matches", "last_match"):
                whole(row[key])
            self.patterns[self.count] = row
            self.count += 1


cdef int64_t whole(value) except -1:
    """A counter from stored state."""
    if not (isinstance(value, int) and 0 <= value < 1 << 53):
        raise ValueError(f"{value!r} is not a count")
    return value
