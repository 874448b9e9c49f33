"""Finds what changed in an electricity meter's readings.

The names here are the Python interface. Every other module is private to the package.
"""

from edge_agent.detectors.changes import ChangeDetector
from edge_agent.detectors.waveform.events import EventDetector
from edge_agent.formats.native.frames import encode_frame
from edge_agent.model.errors import InputError
from edge_agent.model.messages import ActiveSection, ApplianceEvent, ChangePoint, Gap, SignalWarning

__all__ = [
    "ActiveSection",
    "ApplianceEvent",
    "ChangeDetector",
    "ChangePoint",
    "EventDetector",
    "Gap",
    "InputError",
    "SignalWarning",
    "encode_frame",
]
