"""Analyses of many customers' half-hourly readings: `fleet profiles`, `fleet changes` and `fleet anomalies`.

They need the `analysis` extra. The running agent never imports them.
"""
