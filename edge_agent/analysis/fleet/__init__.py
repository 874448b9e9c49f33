"""Analyses of many customers' half-hourly readings: `fleet profiles`, `fleet changes` and `fleet anomalies`.

A fleet is the set of customers, each with one meter. The analyses need the `analysis` extra.
The running agent never imports them.
"""
