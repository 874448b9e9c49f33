"""Offline analysis of whole recordings and of fleets of meters.

Only the names exported here are public. They segment a series by the Jensen-Shannon divergence, and need only NumPy.
"""

from edge_agent.analysis.segments import Split, cube_root_bins, jsd_contour, segment, significance

__all__ = ["Split", "cube_root_bins", "jsd_contour", "segment", "significance"]
