"""The cheap test of every mains cycle for movement.

The code is in cext/waveform/screen.pyx. Only other Cython modules use it.
"""
