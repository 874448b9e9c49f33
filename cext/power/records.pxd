from cpython.object cimport PyObject_GenericSetAttr

cdef extern from "Python.h":
    int PyObject_GC_IsTracked(object)
    void PyObject_GC_UnTrack(void*)


cdef inline void untrack(item) noexcept:
    """Spares the garbage collector something that can be in no cycle."""
    if PyObject_GC_IsTracked(item):
        PyObject_GC_UnTrack(<void*>item)


cdef inline object assemble(kind, tuple names, tuple values):
    """A frozen record of immutable values, without the cost of its constructor.

    A day has several `hours` messages, and making them would otherwise take as long as finding them.
    """
    cdef Py_ssize_t i
    record = object.__new__(kind)
    for i in range(len(names)):
        PyObject_GenericSetAttr(record, names[i], values[i])
    untrack(record)
    return record
