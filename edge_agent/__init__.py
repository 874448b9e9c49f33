"""Finds change points in a building's power use, and appliance events in its voltage and current waveforms.

The names that this package and `edge_agent.analysis` export are the public Python interface. Every other module is
private, and may change between releases.
"""

from edge_agent.detectors.changes import ChangeDetector, DivergenceTest
from edge_agent.detectors.waveform.events import EventDetector, KfdaTest
from edge_agent.formats.native.frames import encode_frame
from edge_agent.model.alerts import Alert, AlertCleared
from edge_agent.model.errors import InputError
from edge_agent.model.message_base import Message
from edge_agent.model.messages import (
    ActiveSection,
    ApplianceChange,
    ApplianceEvent,
    ApplianceRun,
    ChangePoint,
    Gap,
    SignalWarning,
)
from edge_agent.model.release import RELEASE

__version__ = RELEASE

__all__ = [
    "ActiveSection",
    "Alert",
    "AlertCleared",
    "ApplianceChange",
    "ApplianceEvent",
    "ApplianceRun",
    "ChangeDetector",
    "ChangePoint",
    "DivergenceTest",
    "EventDetector",
    "Gap",
    "InputError",
    "KfdaTest",
    "Message",
    "SignalWarning",
    "encode_frame",
]
