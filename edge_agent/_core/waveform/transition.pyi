"""Measurement of a transition between two steady states.

The code is in cext/waveform/transition.pyx. Only other Cython modules use it.
"""
