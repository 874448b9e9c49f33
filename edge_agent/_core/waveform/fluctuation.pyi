"""The periods in which a load keeps varying.

The code is in cext/waveform/fluctuation.pyx. Only other Cython modules use it.
"""
