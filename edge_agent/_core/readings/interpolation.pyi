"""Interpolates solar or battery power between samples, and estimates the error of doing so.

The code is in cext/readings/interpolation.pyx. Only other compiled modules use it.
"""
