from libc.stdlib cimport calloc, free


cdef void* zeroed(size_t count, size_t size) except NULL:
    cdef void* block = calloc(count or 1, size)
    if block == NULL:
        raise MemoryError()
    return block
