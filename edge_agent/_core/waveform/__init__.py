"""The waveform path: samples to harmonics of each mains cycle, harmonics to events."""

from .adaptive import AdaptiveFinder
from .channel import Channel
from .demodulator import Demodulator
from .finder import Finder
from .kfda import kfda_statistic
from .slides import SlidesFinder
