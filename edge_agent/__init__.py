"""Finds what changed in an electricity meter's readings.

The names here are the Python interface. Every other module is private to the package.
"""

from edge_agent.detectors.changes import ChangeDetector
from edge_agent.detectors.events import EventDetector
from edge_agent.errors import InputError
from edge_agent.messages import ActiveSection, ApplianceEvent, ChangePoint, Gap, SignalWarning
from edge_agent.payloads.frames import encode_frame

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
