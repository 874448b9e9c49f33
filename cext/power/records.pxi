cdef inline void untrack(item) noexcept:
    """Spares the garbage collector something that can be in no cycle."""
    if PyObject_GC_IsTracked(item):
        PyObject_GC_UnTrack(<void*>item)


def assemble(type kind not None, tuple names not None, tuple values not None):
    """A frozen record of immutable values, without the cost of its constructor.

    A day has several `hours` messages, and making them would otherwise take as long as finding them.
    """
    cdef Py_ssize_t i
    if len(names) != len(values):
        raise ValueError("every field needs a value")
    record = object.__new__(kind)
    for i in range(len(names)):
        PyObject_GenericSetAttr(record, names[i], values[i])
    untrack(record)
    return record
