"""Measurements of accuracy, speed and memory, most of them beside a peer in the same run.

Run each as `python -m benchmarks.NAME [PART ...]` from the checkout. docs/benchmarks.md has the results.
"""
