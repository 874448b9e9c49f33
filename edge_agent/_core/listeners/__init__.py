"""The compiled parts of detectors, which run on every reading or minute."""

from .activity import ActivityListener
from .half_hours import HalfHourListener
from .recorder import Recorder
from .steps import StepFinder
