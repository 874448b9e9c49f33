from cpython.object cimport PyObject, PyTypeObject
from cpython.ref cimport Py_INCREF

cdef extern from "structmember.h":
    ctypedef struct PyMemberDef:
        Py_ssize_t offset

cdef extern from "Python.h":
    ctypedef struct PyMemberDescrObject:
        PyMemberDef* d_member
    PyTypeObject PyMemberDescr_Type
    object PyType_GenericAlloc(PyTypeObject*, Py_ssize_t)
    int PyObject_GC_IsTracked(object)
    void PyObject_GC_UnTrack(void*)


cdef inline void untrack(item) noexcept:
    """Spares the garbage collector something that can be in no cycle."""
    if PyObject_GC_IsTracked(item):
        PyObject_GC_UnTrack(<void*>item)


cdef inline tuple slots_of(kind, names):
    slots = tuple([getattr(kind, name) for name in names])
    for slot in slots:
        if (<PyObject*>slot).ob_type != &PyMemberDescr_Type:
            raise TypeError(f"{kind} must keep its fields in slots")
    return slots


cdef inline object assemble(kind, tuple slots, tuple values):
    """A frozen record of immutable values, without the cost of its constructor.

    A day has several `hours` messages, and making them would otherwise take as long as finding them.
    """
    cdef Py_ssize_t i
    record = PyType_GenericAlloc(<PyTypeObject*>kind, 0)
    for i in range(len(slots)):
        value = values[i]
        Py_INCREF(value)
        (<PyObject**>(<char*><PyObject*>record + (<PyMemberDescrObject*><PyObject*>slots[i]).d_member.offset))[0] = <PyObject*>value
    untrack(record)
    return record
