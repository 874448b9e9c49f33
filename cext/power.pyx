"""The power path: readings to minutes, minutes to symbols, symbols to change points; and steps."""

cimport cython
from cpython.object cimport PyObject_GenericSetAttr
from cpython.ref cimport Py_INCREF
from cpython.tuple cimport PyTuple_New, PyTuple_SET_ITEM
from libc.math cimport INFINITY, M_LN2, M_PI, NAN, erfc, exp, fabs, floor, isnan, log, log1p, rint, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

import numpy as np

cdef extern from "Python.h":
    int PyObject_GC_IsTracked(object)
    void PyObject_GC_UnTrack(void*)

cdef enum:
    MOST_SYMBOLS = 256  # a symbol is one byte

cdef double LARGEST_WATTS = 1e9
cdef double LATEST_TIME = 1e10  # the year 2286
MOST_WATTS, END_OF_TIME = LARGEST_WATTS, LATEST_TIME

include "memory.pxi"
include "power/jsd.pxi"
include "power/significance.pxi"
include "power/quantiser.pxi"
include "power/ring.pxi"
include "power/ladder.pxi"
include "power/summary.pxi"
include "power/patterns.pxi"
include "power/records.pxi"
include "power/search.pxi"
include "power/steps.pxi"
include "power/recorder.pxi"
include "power/grid.pxi"
include "power/timeline.pxi"
