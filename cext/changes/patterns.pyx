"""Online clustering of finished segments into recurring patterns: kinds of segment with similar power.

A segment is the power between two change points. Its power is measured in fixed bins, which are never divided here, so
that segments stay comparable. With the default bins, the next bin means 41% more watts.

patterns.pxd declares MAX_PATTERNS, QUANTILE_COUNT, the table's fields and the struct Pattern: its `number`, its mean
`quantiles`, how many `matches` that mean stands for, and the table's `segment_count` at its `last_match`.
"""

cimport cython
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libc.string cimport memset
from ..checks cimport as_count
from .bins cimport AdaptiveBins
from .summary cimport SegmentStats, symbol_at_rank

cdef int64_t MAX_AVERAGED_SEGMENTS = 50  # a pattern follows slow drift over about this many of its segments
cdef int64_t RETIRE_AFTER_SEGMENTS = 200  # a pattern that goes unmatched for longer may lose its slot to a new one


@cython.final
cdef class PatternTable:
    """The recurring patterns of one meter. Each has a number, which is never reused.

    A segment is described by quantiles of its samples' bins. It joins the nearest pattern if their quantiles differ
    by at most `radius` bins on average, and otherwise starts a new one.

    Pinter et al., "On-line change point detection in household's electricity power consumption data series for smart
    grid applications", cluster by the L1 distance between histograms. We use the L1 distance between quantiles, because
    it treats neighbouring bins as similar.
    """

    def __cinit__(self, double radius):
        self.radius = radius

    cdef int64_t assign(self, const SegmentStats* segment, AdaptiveBins bins) noexcept:
        """Assign a segment to a pattern, move the pattern's mean towards it, and return the pattern's number."""
        cdef double quantiles[QUANTILE_COUNT]
        cdef int q, symbol
        for q in range(QUANTILE_COUNT):  # the middle of each of QUANTILE_COUNT equal parts
            symbol = symbol_at_rank(segment, (2 * q + 1) * segment.length // (2 * QUANTILE_COUNT))
            quantiles[q] = bins.fixed_bin(symbol)
        self.segment_count += 1
        cdef Pattern* pattern = self.choose_pattern(quantiles)
        pattern.matches = min(pattern.matches + 1, MAX_AVERAGED_SEGMENTS)
        pattern.last_match = self.segment_count
        for q in range(QUANTILE_COUNT):
            pattern.quantiles[q] += (quantiles[q] - pattern.quantiles[q]) / pattern.matches
        return pattern.number

    cdef Pattern* choose_pattern(self, const double* quantiles) noexcept:
        """Return the nearest pattern if it is within the radius or no slot is available, and otherwise a new one."""
        cdef double distance
        cdef double nearest_distance = INFINITY
        cdef int nearest = 0
        cdef int stalest = 0
        cdef int slot
        for slot in range(self.pattern_count):
            distance = l1_distance(quantiles, self.patterns[slot].quantiles)
            if distance < nearest_distance:
                nearest_distance = distance
                nearest = slot
            if self.patterns[slot].last_match < self.patterns[stalest].last_match:
                stalest = slot
        if nearest_distance <= self.radius * QUANTILE_COUNT:
            return &self.patterns[nearest]
        if self.pattern_count < MAX_PATTERNS:
            self.pattern_count += 1
            return self.start_pattern(self.pattern_count - 1)
        if self.segment_count - self.patterns[stalest].last_match > RETIRE_AFTER_SEGMENTS:
            return self.start_pattern(stalest)
        return &self.patterns[nearest]

    cdef Pattern* start_pattern(self, int slot) noexcept:
        """Put an empty pattern with the next number in a slot."""
        cdef Pattern* pattern = &self.patterns[slot]
        memset(pattern, 0, sizeof(Pattern))
        self.last_number += 1
        pattern.number = self.last_number
        return pattern

    cdef dict save(self):
        """Return the table's stored state."""
        # The keys are frozen for compatibility with stored state, so some differ from the fields' names.
        rows = [
            {
                "number": pattern.number,
                "matches": pattern.matches,
                "last_match": pattern.last_match,
                "symbols": pattern.quantiles,
            }
            for pattern in self.patterns[:self.pattern_count]
        ]
        return {"segments": self.segment_count, "issued": self.last_number, "rows": rows}

    cdef restore(self, dict state, bint has_same_bins):
        """Load what `save` returned. Patterns are measured in bins, so they are dropped if the bins have changed."""
        self.segment_count = as_count(state["segments"])
        self.last_number = as_count(state["issued"])
        self.pattern_count = 0
        rows = state["rows"][:MAX_PATTERNS]
        if not has_same_bins:
            return
        cdef Pattern* pattern
        for row in rows:
            pattern = &self.patterns[self.pattern_count]
            pattern.number = as_count(row["number"])
            pattern.matches = as_count(row["matches"])
            pattern.last_match = as_count(row["last_match"])
            pattern.quantiles = row["symbols"]
            self.pattern_count += 1


cdef inline double l1_distance(const double* first, const double* second) noexcept:
    """Return the sum of the absolute differences between two patterns' quantiles."""
    cdef double distance = 0
    cdef int q
    for q in range(QUANTILE_COUNT):
        distance += fabs(first[q] - second[q])
    return distance
