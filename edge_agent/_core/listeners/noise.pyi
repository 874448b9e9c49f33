"""Estimates the noise in a meter's power readings, for the step finder's thresholds.

The code is in cext/listeners/noise.pyx. Only other compiled modules use it.
"""
