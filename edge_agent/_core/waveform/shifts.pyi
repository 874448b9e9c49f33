"""The search for a step beside a load that hops between levels.

The code is in cext/waveform/shifts.pyx. Only other Cython modules use it.
"""
