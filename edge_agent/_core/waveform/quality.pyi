"""Signal checks on one mains cycle.

The code is in cext/waveform/quality.pyx. Only other Cython modules use it.
"""
