"""COMTRADE, as protection relays and power-quality recorders write it."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.waveforms.source import BLOCK_SAMPLES, Source, roles_of
from edge_agent.model.errors import InputError
from edge_agent.model.text import decode_text

UNITS = {"v": ("v", 1), "kv": ("v", 1e3), "mv": ("v", 1e-3), "a": ("i", 1), "ka": ("i", 1e3), "ma": ("i", 1e-3)}
NO_PHASE = re.compile(r"(?i)(3?[ivu]_?)?[nge0]|.*(neutral|ground|residual|earth).*")
MAX_BYTES, MAX_CHANNELS = 256 << 20, 1000  # the library reads all of it into memory
DATA_MARK = re.compile(rb"--- file type: DAT[^\n]*\n", re.IGNORECASE)


def config_of(path: Path) -> Path | None:
    """Either file of the pair may be named."""
    suffix = path.suffix.lower()
    if suffix == ".dat":
        return next((each for each in map(path.with_suffix, (".cfg", ".CFG")) if each.is_file()), None)
    return path if suffix in (".cfg", ".cff") else None


def open_comtrade(path: Path, options: ReadOptions) -> Source:
    try:
        record = _load(path)
        rates = {rate for rate, _ in record.cfg.sample_rates if rate}
        rate = rates.pop() if len(rates) == 1 else 0 if rates else round(1 / float(np.median(np.diff(record.time))), 2)
        start = record.start_timestamp.replace(tzinfo=options.zone).timestamp()
    except InputError:
        raise
    except Exception as error:  # the library passes on whatever its parsing raises
        raise InputError(f"{path} is no readable COMTRADE record: {error}") from None
    if not rate:
        raise InputError(f"{path} changes its sample rate, which a COMTRADE record for appliances must not")
    channels = record.cfg.analog_channels
    roles = roles_of(options, _usual_roles(channels), len(channels), path)
    factors = [
        UNITS.get(each.uu.strip().lower(), ("-", 1))[1]
        * (each.primary / each.secondary if each.pors.strip().upper() == "S" and each.secondary else 1)
        for each in channels
    ]
    blocks = (
        np.column_stack([each[first : first + BLOCK_SAMPLES] for each in record.analog]) * factors
        for first in range(0, record.total_samples, BLOCK_SAMPLES)
    )
    return Source(path, options.rate or rate, roles, blocks, record.total_samples, start=max(start, 0))


def _load(path: Path) -> Any:
    import comtrade

    config = _read(path)
    if mark := DATA_MARK.search(config):
        config, data = config[: mark.start()].partition(b"\n")[2], config[mark.end() :]
    else:
        data = _read(
            next((each for each in map(path.with_suffix, (".dat", ".DAT")) if each.exists()), path.with_suffix(".dat"))
        )
    text, header = "\n".join(decode_text(config).lstrip().splitlines()), comtrade.Cfg(ignore_warnings=True)
    # It makes room for what the header claims before it reads any.
    if any(int(count) > MAX_CHANNELS for count in re.findall(r"\d+", text.split("\n")[1])):
        raise InputError(f"{path} has over {MAX_CHANNELS:,} channels")
    header.read(text)
    count, is_text = header.sample_rates[-1][1], header.ft.upper() == "ASCII"
    lines = [line for line in decode_text(data).splitlines() if line.strip(" \x1a")] if is_text else []
    row_bytes = (
        8 + header.analog_count * (2 if header.ft.upper() == "BINARY" else 4) + (header.status_count + 15) // 16 * 2
    )
    if count * 2 * header.channels_count > len(data) or count > (len(lines) if is_text else len(data) // row_bytes):
        raise InputError(f"{path} promises {count:,} samples, but its data is shorter")
    record = comtrade.Comtrade(use_numpy_arrays=True, ignore_warnings=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        record.read(text, lines if is_text else data[: count * row_bytes])
    return record


def _read(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is over {MAX_BYTES >> 20} MB, the most for COMTRADE")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}, a part of a COMTRADE record: {error.strerror}") from None


def _usual_roles(channels: list[Any]) -> str:
    """The first three currents of phases, and as many voltages, or else the first."""
    kinds = [
        "-" if NO_PHASE.fullmatch(each.ph.strip() or each.name.strip()) else UNITS.get(each.uu.strip().lower(), "-")[0]
        for each in channels
    ]
    currents, voltages = ([k for k, kind in enumerate(kinds) if kind == wanted] for wanted in "iv")
    currents = currents[:3]
    used = currents + (voltages[: len(currents)] if len(voltages) >= len(currents) else voltages[:1])
    return "".join(kind if k in used else "-" for k, kind in enumerate(kinds))
