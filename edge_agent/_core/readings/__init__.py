"""The path of a power reading: clock checks, the house's load, and one-minute means."""

from .grid import MinuteGrid
from .house_load import HouseLoad
from .listener import Listener, MinuteEmitter
from .timeline import Timeline
