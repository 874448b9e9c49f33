"""The edges of one pulsing load.

The code is in cext/waveform/train.pyx. Only other Cython modules use it.
"""
