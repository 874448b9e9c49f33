"""Detection of fluctuating loads.

The code is in cext/waveform/fluctuation.pyx. Only other Cython modules use it.
"""
