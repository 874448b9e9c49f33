"""Offline analysis of whole recordings and of fleets of meters.

Only the names exported here are public, and they need no optional dependency. docs/python.md introduces them.

- `detect` runs all the agent's detectors on a file or a pandas Series.
- `read_power` and `read_waveform` return a file's content as arrays.
- `harmonics` gives a current's harmonics in each mains cycle.
- `segment` divides a series by the Jensen-Shannon divergence, using `jsd_contour` and `significance`.
"""

from edge_agent.analysis.demodulation import Harmonics, harmonics
from edge_agent.analysis.readers import PowerReadings, Waveform, read_power, read_waveform
from edge_agent.analysis.segments import Split, cube_root_bins, jsd_contour, segment, significance
from edge_agent.analysis.whole_pipeline import detect

__all__ = [
    "Harmonics",
    "PowerReadings",
    "Split",
    "Waveform",
    "cube_root_bins",
    "detect",
    "harmonics",
    "jsd_contour",
    "read_power",
    "read_waveform",
    "segment",
    "significance",
]
