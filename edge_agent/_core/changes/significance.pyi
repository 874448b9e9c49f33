"""Significance tests for a split. The code is in cext/changes/significance.pyx."""

def significance(jsd_bits: float, length: float, alphabet: int) -> float:
    """Return the probability that independent symbols give a contour that stays below `jsd_bits`."""
