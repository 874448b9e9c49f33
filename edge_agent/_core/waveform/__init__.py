"""Waveform events: samples are demodulated into the harmonics of each mains cycle, in which a finder detects steps."""

from .adaptive import AdaptiveFinder
from .channel import Channel
from .demodulator import Demodulator
from .finder import Finder
from .kfda import kfda_statistic
from .slides import SlidesFinder

__all__ = ["AdaptiveFinder", "Channel", "Demodulator", "Finder", "SlidesFinder", "kfda_statistic"]
