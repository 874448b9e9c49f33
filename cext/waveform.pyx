"""The waveform path: samples to harmonics of each mains cycle, harmonics to events."""

cimport cython
from libc.math cimport (
    INFINITY, M_PI, M_SQRT2, NAN, atan2, cos, exp, fabs, fabsf, isnan, remainder, rint, sin, sqrt, tan,
)
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memmove, memset

import numpy as np

cdef enum:
    HARMONICS = 11
    FEATURES = 22

include "memory.pxi"
include "waveform/demodulator.pxi"
include "waveform/kfda.pxi"
include "waveform/finder.pxi"
include "waveform/screen.pxi"
include "waveform/transition.pxi"
include "waveform/adaptive.pxi"
include "waveform/slides.pxi"
include "waveform/channel.pxi"
