"""Declares the functions that interpolate a solar or battery stream between its samples."""


cdef struct SampleRun:
    # Consecutive samples with no data gap among them: those from index `first` to `last` inclusive.
    const double* times
    const double* watts
    Py_ssize_t first
    Py_ssize_t last


cdef double interpolate_at(const SampleRun* run, Py_ssize_t near, double time) noexcept
cdef double interpolate_mean(const SampleRun* run, Py_ssize_t near, double start, double seconds) noexcept
cdef double interpolation_error_at(const SampleRun* run, Py_ssize_t near, double time, double timing_error_s) noexcept
cdef double error_from_recent_swings(const SampleRun* run, Py_ssize_t index) noexcept
