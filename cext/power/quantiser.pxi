@cython.final
cdef class Quantiser:
    """Watts to symbols. `edges` bound the bins; values beyond them fall in the outer bins."""

    cdef float inner[MOST_SYMBOLS]
    cdef int first_step
    cdef readonly int alphabet
    cdef readonly tuple edges

    def __cinit__(self, edges):
        self.edges = tuple([float(edge) for edge in edges])
        self.alphabet = min(len(self.edges), 1000) - 1
        if not 2 <= self.alphabet <= MOST_SYMBOLS:
            raise ValueError("a quantiser has 2 to 256 bins")
        if not (np.isfinite(self.edges).all() and (np.diff(self.edges) > 0).all()):
            raise ValueError("bin edges must be finite and rise")
        for k in range(MOST_SYMBOLS):
            self.inner[k] = self.edges[k] if k < self.alphabet else INFINITY
        self.first_step = 1
        while 2 * self.first_step < self.alphabet:
            self.first_step *= 2

    cdef inline uint8_t symbol(self, float watts) noexcept:
        # A search without branches: power is too erratic to predict them.
        cdef int found = 0, step = self.first_step
        while step:
            found += step & -<int>(watts >= self.inner[found + step])
            step >>= 1
        return found
