"""The path of a power reading: Timeline -> HouseLoad -> MinuteGrid -> listeners. The code is in cext/readings/.

`Timeline` puts the grid meter's readings in order. `HouseLoad` adds solar and battery power. `MinuteGrid` computes
one-minute means, and passes readings and minutes to each `Listener`, which is the compiled part of a detector.
"""

from .grid import MinuteGrid
from .house_load import HouseLoad
from .listener import Listener, MinuteEmitter
from .timeline import Timeline

__all__ = ["HouseLoad", "Listener", "MinuteEmitter", "MinuteGrid", "Timeline"]
