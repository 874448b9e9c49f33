"""The compiled parts of detectors, which run on every reading or minute."""

from .activity import ActivityWatch
from .half_hours import DiaryListener
from .recorder import Recorder
from .steps import StepFinder
