"""The power path: readings to minutes, minutes to symbols, symbols to change points; and steps."""

from .activity import ActivityWatch
from .diary import DiaryListener
from .grid import MinuteGrid
from .jsd import contour
from .listener import Listener, MinuteTeller
from .quantiser import Quantiser
from .recorder import Recorder
from .search import ChangeSearch, SearchListener
from .significance import significance
from .steps import StepFinder
from .supply import Supply
from .timeline import Timeline
