"""Work on whole recordings. The names here are public, and need only NumPy."""

from edge_agent.analysis.segments import Split, cube_root_bins, jsd_contour, segment, significance

__all__ = ["Split", "cube_root_bins", "jsd_contour", "segment", "significance"]
