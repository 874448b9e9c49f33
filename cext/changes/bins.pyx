"""Power bins that become finer where a meter's load is concentrated.

The fixed bins are wide, so that the histogram of a varying load has enough samples in each. But a steady load can step
from 2,150 to 2,750 W without leaving its bin. So a bin that holds much of the search's window is divided into
PARTS_PER_BIN parts, each with a symbol of its own. Symbols are numbered in order of power:

    fixed bin   0   1   2, divided        3
    symbol      0   1   2 3 4 5 6 7 8 9   10

The choice depends only on the histogram of the whole window, and not on the order of its samples. It therefore favours
no split, and the significance tests stay valid.

bins.pxd declares the fields and the constants, and holds the inline methods `symbol`, `first_symbol` and `is_divided`.
"""

cimport cython
from libc.stdint cimport uint32_t
from .quantiser cimport Quantiser
from .ring cimport SymbolRingBuffer
from .symbols cimport MAX_SYMBOLS, OccupiedSymbols

# A bin is divided once it holds more than this share of the window. That covers both levels of a load that is on half
# of the time. A lower share would divide a home's bins more often, and its changes would be placed less well.
cdef double DIVIDE_SHARE = 0.45
# It stays divided while it holds more than this share. New bins cost a pass over the window, but a ninth of the window
# must change between dividing a bin and joining it again, so the mean cost of a sample does not grow with the window.
cdef double KEEP_SHARE = 1.0 / 3


@cython.final
cdef class AdaptiveBins:
    """The bins of one search: those of `quantiser`, of which a few may be divided.

    `part_edges` has the edges of all parts of all bins, so every PARTS_PER_BIN-th one is an edge of the quantiser.
    If it is None, no bin is ever divided.
    """

    def __cinit__(self, Quantiser quantiser not None, tuple part_edges):
        self.quantiser = quantiser
        self.part_edges = part_edges
        self.alphabet_size = quantiser.alphabet_size
        if part_edges is None:
            return
        self.alphabet_size += MAX_DIVIDED_BINS * (PARTS_PER_BIN - 1)
        if self.alphabet_size > MAX_SYMBOLS or part_edges[::PARTS_PER_BIN] != quantiser.edges:
            raise ValueError("the parts must divide the bins, and give at most 256 symbols")

    cdef bint adapt(self, SymbolRingBuffer window, OccupiedSymbols occupied) except -1:
        """Divide the bins in which the window is concentrated, in O(K). Return whether the symbols have changed.

        If they have, the caller must quantise the window again. `occupied` is the range of its symbols.
        """
        if self.part_edges is None:
            return False
        cdef int chosen[MAX_DIVIDED_BINS]
        cdef int chosen_count = 0
        cdef int kept_count = 0
        cdef int fixed_bin, symbol
        cdef uint32_t samples
        cdef double min_share
        for fixed_bin in range(self.fixed_bin(occupied.lowest), self.fixed_bin(occupied.highest) + 1):
            samples = 0
            for symbol in range(self.first_symbol(fixed_bin), self.first_symbol(fixed_bin + 1)):
                samples += window.counts[symbol]
            min_share = KEEP_SHARE if self.is_divided(fixed_bin) else DIVIDE_SHARE
            if samples > min_share * window.length and chosen_count < MAX_DIVIDED_BINS:
                chosen[chosen_count] = fixed_bin
                chosen_count += 1
                kept_count += self.is_divided(fixed_bin)
        if kept_count == chosen_count == self.divided_count:
            return False
        self.divide([chosen[index] for index in range(chosen_count)])
        return True

    cdef int divide(self, list fixed_bins) except -1:
        """Divide the fixed bins with these numbers, and no others. Bins that have no parts stay whole."""
        if self.part_edges is None:
            return 0
        cdef int bin_count = self.quantiser.alphabet_size
        cdef int previous = -1
        cdef int fixed_bin, index, edge
        for fixed_bin in fixed_bins:
            if not previous < fixed_bin < bin_count or len(fixed_bins) > MAX_DIVIDED_BINS:
                raise ValueError("the list of divided bins is invalid")
            previous = fixed_bin

        self.divided_count = len(fixed_bins)
        for index, fixed_bin in enumerate(fixed_bins):
            self.divided[index] = fixed_bin
            for edge in range(PARTS_PER_BIN - 1):
                self.inner_edges[index][edge] = self.part_edges[fixed_bin * PARTS_PER_BIN + edge + 1]
        index = 0
        for fixed_bin in range(bin_count + 1):
            self.divided_below[fixed_bin] = index
            if index < self.divided_count and self.divided[index] == fixed_bin:
                index += 1
        return 0

    cdef list divided_bins(self):
        """Return the numbers of the divided bins, as `divide` takes them."""
        return [self.divided[index] for index in range(self.divided_count)]

    cdef int fixed_bin(self, int symbol) noexcept:
        """Return the number of the fixed bin that a symbol is, or is a part of."""
        cdef int index
        for index in range(self.divided_count):
            if symbol > self.divided[index]:
                symbol = max(symbol - (PARTS_PER_BIN - 1), self.divided[index])
        return symbol

    cdef tuple edges(self, OccupiedSymbols occupied):
        """Return the edges in watts of a range of symbols. There is one more edge than there are symbols."""
        cdef list edges = []
        cdef int symbol, fixed_bin, part
        for symbol in range(occupied.lowest, occupied.highest + 2):
            fixed_bin = self.fixed_bin(symbol)
            part = symbol - self.first_symbol(fixed_bin)
            if part == 0:
                edges.append(self.quantiser.edges[fixed_bin])
            else:
                edges.append(self.part_edges[fixed_bin * PARTS_PER_BIN + part])
        return tuple(edges)
