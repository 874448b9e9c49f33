"""Detectors of things that a home's owner would want to know, such as a heater left on or a freezer that has stopped.

There is one detector for each kind of alert. They share a 30-day history of half-hourly power, from which each learns
what is usual in its home. docs/alerts.md describes the alerts.
"""
