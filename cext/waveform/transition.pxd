from .finder cimport Finder, Span, Transition


cdef bint examine(
    Finder finder, Transition* step, const float* jitter, Span cycles, Span usable, int window
) noexcept nogil
cdef double contrast(Finder finder, Span whole, Span cycles) noexcept nogil
cdef double switched_watts(Transition* step) noexcept nogil
cdef double switched_volt_amps(Transition* step) noexcept nogil
