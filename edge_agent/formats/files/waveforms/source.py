"""The common result of opening a waveform in any format: unscaled samples, their rate, and each channel's role."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

BLOCK_SAMPLES = 1 << 16  # the samples per channel that are read at once, which limits the memory in use


@dataclass(frozen=True)
class SampleSource:
    """The samples of one waveform file or pipe, before `--voltage-scale` and `--current-scale` are applied."""

    path: Path
    rate: float
    """The sample rate in Hz."""
    roles: str
    """A letter for each channel: "v" (voltage), "i" (current) or "-" (unused). Channels beyond its end are unused."""
    blocks: Iterator[Floats]
    """Consecutive arrays with a row for each sample and a column for each channel."""
    sample_count: int | None = None
    """The number of samples per channel, if the format states it."""
    is_blued: bool = False
    """Whether the file is from BLUED, a public data set that has the voltage of only one of its two phases.

    If so, `reader.WaveformFile` adds the other phase's voltage, which is the negative of the recorded one.
    """
    start: float | None = None
    """The time of the first sample in epoch seconds, if the format states it."""
    note: str = ""
    """A remark for the user on something that had to be assumed."""


def channel_roles(options: ReadOptions, default: str, channel_count: int, path: Path) -> str:
    """Return role letters such as "vii", from `--channels` or else `default`. There may be fewer than channels."""
    roles = re.sub(r"[,\s]", "", options.channels.lower()) if options.channels else default
    if not re.fullmatch("[-vi]+", roles) or len(roles) > channel_count:
        raise InputError(f"{path} has {channel_count} channel(s); --channels takes v, i or - for each, as in v,i,-")
    return roles
