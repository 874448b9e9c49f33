"""Opens a COMTRADE record, and returns its samples in volts and amperes with their rate and start time.

COMTRADE is the format of protection relays and power-quality recorders. A record is either a `.cfg` file that
describes the channels with a `.dat` file of samples, or one `.cff` file that contains both. The `comtrade` library
parses it. This module first checks the sizes that the record declares, because the library allocates memory for them.

The library's attributes have the standard's abbreviations: `ft` is the data's file type, `uu` a channel's unit, `ph`
its phase, and `pors` says whether its values are on the primary or the secondary side of a transformer.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.formats.files.opening import MEGABYTE
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.waveforms.source import BLOCK_SAMPLES, SampleSource, channel_roles
from edge_agent.model.errors import InputError
from edge_agent.model.text import decode_text

MAX_FILE_BYTES = 256 * MEGABYTE  # the library reads a whole record into memory
MAX_CHANNELS = 1000  # the library allocates memory for every declared channel before it reads any
MAX_PHASES = 3

ROLE_OF_UNIT = {"v": "v", "kv": "v", "mv": "v", "a": "i", "ka": "i", "ma": "i"}
FACTOR_OF_UNIT = {"kv": 1e3, "mv": 1e-3, "ka": 1e3, "ma": 1e-3}  # to volts or amperes
# Matches a phase or a channel's name such as "N", "G", "IN", "V_E", "3I0" or "Neutral current".
NEUTRAL_OR_GROUND = re.compile(r"(?i)(3?[ivu]_?)?[nge0]|.*(neutral|ground|residual|earth).*")
CFF_DATA_HEADING = re.compile(rb"--- file type: DAT[^\n]*\n", re.IGNORECASE)


def find_comtrade_config(path: Path) -> Path | None:
    """Return the `.cfg` or `.cff` file of the record that `path` belongs to, or None if it is not COMTRADE."""
    suffix = path.suffix.lower()
    if suffix == ".dat":
        candidates = [path.with_suffix(".cfg"), path.with_suffix(".CFG")]
        return next((candidate for candidate in candidates if candidate.is_file()), None)
    return path if suffix in (".cfg", ".cff") else None


def open_comtrade(path: Path, options: ReadOptions) -> SampleSource:
    """Open the COMTRADE record whose `.cfg` or `.cff` file is `path`."""
    try:
        record = _load_record(path)
        rate = _sample_rate(record)
        start = record.start_timestamp.replace(tzinfo=options.zone).timestamp()
    except InputError:
        raise
    except Exception as error:  # the library has no exception type of its own for bad input
        raise InputError(f"{path} is not a readable COMTRADE record: {error}") from None
    if not rate:
        raise InputError(f"{path} has more than one sample rate, but only COMTRADE records with one rate can be read")
    channels = record.cfg.analog_channels
    roles = channel_roles(options, _default_roles(channels), len(channels), path)
    factors = [_scale_factor(channel) for channel in channels]
    blocks = (
        np.column_stack([samples[first : first + BLOCK_SAMPLES] for samples in record.analog]) * factors
        for first in range(0, record.total_samples, BLOCK_SAMPLES)
    )
    start = max(start, 0)  # a date before 1970 is not supported, and is treated as if none were stated
    return SampleSource(path, options.rate or rate, roles, blocks, record.total_samples, start=start)


def _load_record(path: Path) -> Any:
    """Check the declared sizes against the data, and return the library's parsed record."""
    import comtrade

    config_bytes, data = _read_config_and_data(path)
    config_text = "\n".join(decode_text(config_bytes).lstrip().splitlines())
    channel_counts = re.findall(r"\d+", config_text.split("\n")[1])  # the total, analog and status channels
    if any(int(count) > MAX_CHANNELS for count in channel_counts):
        raise InputError(f"{path} has over {MAX_CHANNELS:,} channels")
    config = comtrade.Cfg(ignore_warnings=True)
    config.read(config_text)
    _, declared_samples = config.sample_rates[-1]  # each entry is a rate and the number of its last sample

    content: list[str] | bytes
    if config.ft.upper() == "ASCII":
        # Old programs end a text file with Ctrl-Z.
        content = [line for line in decode_text(data).splitlines() if line.strip(" \x1a")]
        present_samples = len(content)
    else:
        row_bytes = _binary_row_bytes(config)
        content = data[: declared_samples * row_bytes]
        present_samples = len(data) // row_bytes
    # Short lines of text could pass the count of samples, yet make the library allocate far more than the file's size.
    min_data_bytes = declared_samples * 2 * config.channels_count  # two bytes for each value
    if len(data) < min_data_bytes or present_samples < declared_samples:
        raise InputError(f"{path} declares {declared_samples:,} samples, but its data is shorter")

    record = comtrade.Comtrade(use_numpy_arrays=True, ignore_warnings=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        record.read(config_text, content)
    return record


def _read_config_and_data(path: Path) -> tuple[bytes, bytes]:
    """Return the two parts of a record, from one combined file or from a pair of files."""
    content = _read_file(path)
    data_heading = CFF_DATA_HEADING.search(content)
    if data_heading:
        _config_heading, _, config = content[: data_heading.start()].partition(b"\n")
        return config, content[data_heading.end() :]
    candidates = [path.with_suffix(".dat"), path.with_suffix(".DAT")]
    data_path = next((candidate for candidate in candidates if candidate.exists()), candidates[0])
    return content, _read_file(data_path)


def _read_file(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is over {MAX_FILE_BYTES // MEGABYTE} MB, which is the limit for COMTRADE")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}, which is part of a COMTRADE record: {error.strerror}") from None


def _binary_row_bytes(config: Any) -> int:
    """Return the size of one sample: its number and timestamp, the analog values, and status bits in 16-bit words."""
    bytes_per_value = 2 if config.ft.upper() == "BINARY" else 4
    status_words = (config.status_count + 15) // 16
    return int(8 + config.analog_count * bytes_per_value + 2 * status_words)


def _sample_rate(record: Any) -> float | None:
    """Return the declared rate in Hz, or the rate of the timestamps if none is declared. None if there are several."""
    rates: set[float] = {rate for rate, _ in record.cfg.sample_rates if rate}
    if not rates:
        return round(1 / float(np.median(np.diff(record.time))), 2)
    return rates.pop() if len(rates) == 1 else None


def _unit(channel: Any) -> str:
    return str(channel.uu).strip().lower()


def _scale_factor(channel: Any) -> float:
    """Return the factor that converts a channel to volts or amperes on the primary side of its transformer."""
    is_secondary = channel.pors.strip().upper() == "S"
    ratio: float = channel.primary / channel.secondary if is_secondary and channel.secondary else 1
    return FACTOR_OF_UNIT.get(_unit(channel), 1) * ratio


def _default_roles(channels: list[Any]) -> str:
    """Return a letter for each channel: "v" for a voltage, "i" for a current, and "-" for one that is not used.

    Up to three phase currents are used. Each gets a voltage if there are enough, and otherwise they share the first.
    VA, VB, VC, VN, IA, IB, IC, IN gives "vvv-iii-", and VA, VB, IA, IB, IC gives "v-iii". Without a current, no channel
    is used, and the record is refused later.
    """
    roles = [_role(channel) for channel in channels]
    currents = [index for index, role in enumerate(roles) if role == "i"][:MAX_PHASES]
    voltages = [index for index, role in enumerate(roles) if role == "v"]
    voltage_count = len(currents) if len(voltages) >= len(currents) else 1
    used = currents + voltages[:voltage_count]
    return "".join(role if index in used else "-" for index, role in enumerate(roles))


def _role(channel: Any) -> str:
    """Return "v" for a phase voltage, "i" for a phase current, and "-" for anything else."""
    phase = channel.ph.strip() or channel.name.strip()
    if NEUTRAL_OR_GROUND.fullmatch(phase):
        return "-"
    return ROLE_OF_UNIT.get(_unit(channel), "-")
