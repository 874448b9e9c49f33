"""The statistics of one side of a change point.

The code is in cext/changes/summary.pyx. Only other Cython modules use it.
"""
