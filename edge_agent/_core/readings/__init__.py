"""The path of a power reading: clock checks, the house's load, and one-minute means."""

from .grid import MinuteGrid
from .house_load import Supply
from .listener import Listener, MinuteTeller
from .timeline import Timeline
