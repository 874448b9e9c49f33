cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.string cimport memset
from ..checks cimport as_count
from .summary cimport Side, symbol_at_rank


@cython.final
cdef class PatternTable:
    """Recurring kinds of segment. Numbers are never reused.

    Segments are compared by the L1 distance between their quantiles, which, unlike L1 between
    histograms, treats neighbouring bins as alike.
    """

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
            if self.count < MAX_PATTERNS:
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
        rows = [
            {"number": kept.number, "matches": kept.matches, "last_match": kept.last_match, "symbols": kept.symbols}
            for kept in self.patterns[:self.count]
        ]
        return {"segments": self.segments, "issued": self.issued, "rows": rows}

    cdef restore(self, dict state, bint same_bins):
        self.segments, self.issued = as_count(state["segments"]), as_count(state["issued"])
        self.count = 0
        for row in state["rows"][:MAX_PATTERNS if same_bins else 0]:
            pattern = &self.patterns[self.count]
            pattern.number, pattern.matches = as_count(row["number"]), as_count(row["matches"])
            pattern.last_match, pattern.symbols = as_count(row["last_match"]), row["symbols"]
            self.count += 1
