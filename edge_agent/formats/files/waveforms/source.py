"""What every format of waveform gives."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from edge_agent.formats.files.options import ReadOptions
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

BLOCK_SAMPLES = 1 << 16


@dataclass(frozen=True)
class Source:
    """One file: blocks of rows, and what their columns are."""

    path: Path
    rate: float
    roles: str
    """A letter a column: v, i, or - for one that is not used."""
    blocks: Iterator[Floats]
    samples: int | None = None
    is_blued: bool = False
    start: float | None = None


def roles_of(options: ReadOptions, default: str, count: int, path: Path) -> str:
    roles = re.sub(r"[,\s]", "", options.channels.lower()) if options.channels else default
    if not re.fullmatch("[-vi]+", roles) or len(roles) > count:
        raise InputError(f"{path} has {count} channel(s); --channels takes v, i or - for each, as in v,i,-")
    return roles
