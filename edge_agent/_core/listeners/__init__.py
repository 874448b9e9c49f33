"""The compiled parts of detectors, which run on every reading or minute. The code is in cext/listeners/."""

from .activity import ActivityListener
from .half_hours import HalfHourListener
from .recorder import Recorder
from .steps import StepFinder

__all__ = ["ActivityListener", "HalfHourListener", "Recorder", "StepFinder"]
