"""Alerts and finished runs, posted to one address."""
