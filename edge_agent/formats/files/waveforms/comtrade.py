"""Opens a COMTRADE record, and returns its samples in volts and amperes with their rate and start time.

COMTRADE is the format of protection relays and power-quality recorders. A record is either a `.cfg` file that
describes the channels with a `.dat` file of samples, or one `.cff` file that contains both. The `comtrade` library
parses the description and text data, after this module has checked the sizes for which it would allocate memory.

The library's attributes have the standard's abbreviations: `ft` is the data's file type, `uu` a channel's unit, `ph`
its phase, `a` and `b` its gain and offset, and `pors` says whether its values are on the primary or the secondary side
of a transformer.
"""

import re
import warnings
from collections.abc import Iterator
from datetime import date, datetime, timedelta, timezone
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.formats.files.opening import MEGABYTE
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.timestamps import FIRST_SHORT_YEAR_OF_1900S
from edge_agent.formats.files.waveforms.source import BLOCK_SAMPLES, SampleSource, channel_roles
from edge_agent.formats.files.waveforms.timing import SampleTimes
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.readings import Floats
from edge_agent.model.text import decode_text

MAX_FILE_BYTES = 256 * MEGABYTE  # a whole record is held in memory
MAX_CHANNELS = 1000  # the library allocates memory for every declared channel before it reads any
MAX_PHASES = 3
STATUS_CHANNELS_PER_WORD = 16
BINARY_TYPES = {  # the NumPy type of an analog value, and the value that marks a missing sample
    "BINARY": ("<i2", -(2.0**15)),
    "BINARY32": ("<i4", -(2.0**31)),
    "FLOAT32": ("<f4", float(np.finfo(np.float32).min)),
}

ROLE_OF_UNIT = dict.fromkeys(["v", "kv", "mv", "volt", "volts"], "v")
ROLE_OF_UNIT |= dict.fromkeys(["a", "ka", "ma", "amp", "amps"], "i")
FACTOR_OF_UNIT = {"kv": 1e3, "mv": 1e-3, "ka": 1e3, "ma": 1e-3}  # to volts or amperes
# Matches a phase or a channel's name such as "N", "G", "IN", "V_E", "3I0" or "Neutral current".
NEUTRAL_OR_GROUND = re.compile(r"(?i)(3?[ivu]_?)?[nge0]|.*(neutral|ground|residual|earth).*")
CFF_DATA_HEADING = re.compile(rb"--- *file type: *DAT[^\n]*\n", re.IGNORECASE)
CFF_HEADING = re.compile(rb"--- *file type:[^\n]*\n", re.IGNORECASE)
# In a 2013 record, the second line after the data type starts with the times' offset from UTC, such as "-5h30".
TIME_CODE = re.compile(
    r"^ *(?:ASCII|BINARY|BINARY32|FLOAT32) *\n.*\n *(?P<sign>[-+]?)(?P<hours>1?\d|0\d)(?:h(?P<minutes>\d\d)?)? *,",
    re.IGNORECASE | re.MULTILINE,
)


def find_comtrade_config(path: Path) -> Path | None:
    """Return the `.cfg` or `.cff` file of the record that `path` belongs to, or None if it is not COMTRADE."""
    suffix = path.suffix.lower()
    if suffix == ".dat":
        candidates = [path.with_suffix(".cfg"), path.with_suffix(".CFG")]
        return next((candidate for candidate in candidates if candidate.is_file()), None)
    return path if suffix in (".cfg", ".cff") else None


class _Samples(NamedTuple):
    """A record's data. A value times its channel's gain, plus its offset, is in the channel's unit."""

    values: NDArray[Any]
    """A row for each sample, and a column for each analog channel."""
    gains: list[float]
    offsets: list[float]
    missing_value: float
    """The value that marks a missing sample."""
    times: Floats
    """Each sample's timestamp in seconds. A record that declares its rate may leave them out."""


def open_comtrade(path: Path, options: ReadOptions) -> SampleSource:
    """Open the COMTRADE record whose `.cfg` or `.cff` file is `path`."""
    try:
        config_bytes, data = _read_config_and_data(path)
        config_text = "\n".join(decode_text(config_bytes).lstrip().splitlines())
        config = _parse_config(config_text, path)
        if config.ft.upper() == "ASCII":
            samples = _parse_ascii(config, config_text, data, path)
        else:
            samples = _parse_binary(config, data, path)
        start = _start_time(config, config_text, options)
        rate = _sample_rate(config, samples, options, path)
    except InputError:
        raise
    except Exception as error:  # the library has no exception type of its own for bad input
        raise InputError(f"{path} is not a readable COMTRADE record: {error}") from None
    channels = config.analog_channels
    roles = channel_roles(options, _default_roles(channels), len(channels), path)
    blocks = _scaled_blocks(samples, [_scale_factor(channel) for channel in channels])
    return SampleSource(path, rate, roles, blocks, len(samples.values), start=start)


def _parse_config(text: str, path: Path) -> Any:
    import comtrade

    channel_counts = re.findall(r"\d+", text.split("\n")[1])  # the total, analog and status channels
    if any(int(count) > MAX_CHANNELS for count in channel_counts):
        raise InputError(f"{path} has over {MAX_CHANNELS:,} channels")
    config = comtrade.Cfg(ignore_warnings=True)
    config.read(text)
    return config


def _declared_samples(config: Any) -> int:
    _, last_sample_number = config.sample_rates[-1]  # each entry is a rate and the number of its last sample
    return max(int(last_sample_number), 0)


def _short_data_error(config: Any, path: Path) -> InputError:
    return InputError(f"{path} declares {_declared_samples(config):,} samples, but its data is shorter")


def _parse_ascii(config: Any, config_text: str, data: bytes, path: Path) -> _Samples:
    """Parse text data with the library, once its size is known to fit the memory that the library will allocate."""
    import comtrade

    lines = [line for line in decode_text(data).splitlines() if line.strip(" \x1a")]  # old files end with Ctrl-Z
    sample_count = _declared_samples(config)
    min_data_bytes = sample_count * 2 * (config.analog_count + config.status_count)  # a digit and a comma for each
    if len(lines) < sample_count or len(data) < min_data_bytes:
        raise _short_data_error(config, path)
    record = comtrade.Comtrade(use_numpy_arrays=True, use_double_precision=True, ignore_warnings=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        record.read(config_text, lines)
    count = config.analog_count  # the library has applied the gains and offsets
    return _Samples(np.column_stack(record.analog), [1.0] * count, [0.0] * count, np.nan, record.time)


def _parse_binary(config: Any, data: bytes, path: Path) -> _Samples:
    """View binary data as an array, without copying it.

    The library is not used for this. It expands each status bit to four bytes. And in a 1991 record it takes every
    value of -1 as missing, as that revision says, although an alternating signal keeps passing through that value.
    """
    if config.ft.upper() not in BINARY_TYPES:
        raise InputError(f"{path} has the data type {excerpt(config.ft)}, and not ASCII, {', '.join(BINARY_TYPES)}")
    value_type, missing_value = BINARY_TYPES[config.ft.upper()]
    status_words = ceil(config.status_count / STATUS_CHANNELS_PER_WORD)
    row_type = np.dtype(
        [
            ("number", "<u4"),
            ("timestamp", "<u4"),
            ("analog", value_type, (config.analog_count,)),
            ("status", "<u2", (status_words,)),
        ]
    )
    if len(data) < _declared_samples(config) * row_type.itemsize:
        raise _short_data_error(config, path)
    rows = np.frombuffer(data, row_type, _declared_samples(config))
    gains = [channel.a for channel in config.analog_channels]
    offsets = [channel.b for channel in config.analog_channels]
    with np.errstate(all="ignore"):
        times = rows["timestamp"] * float(config.time_base * config.timemult)
    return _Samples(rows["analog"], gains, offsets, missing_value, times)


def _scaled_blocks(samples: _Samples, factors: list[float]) -> Iterator[Floats]:
    """Yield the samples in volts and amperes, with NaN for those that are missing."""
    for first in range(0, len(samples.values), BLOCK_SAMPLES):
        with np.errstate(all="ignore"):
            block = samples.values[first : first + BLOCK_SAMPLES].astype(np.float64)
            block[block == samples.missing_value] = np.nan
            block = (block * samples.gains + samples.offsets) * factors
        yield block


def _start_time(config: Any, config_text: str, options: ReadOptions) -> float:
    """Return the epoch seconds of the first sample. A date before 1970 is treated as if none were stated."""
    start: datetime = config.start_timestamp
    # A 1991 record has two-digit years. The library gives the first day of year 1 for a record without a date.
    has_short_year = start.year < 100 and start.date() != date.min
    if has_short_year:
        start = start.replace(year=start.year + (2000 if start.year < FIRST_SHORT_YEAR_OF_1900S else 1900))
    zone = options.zone
    time_code = TIME_CODE.search(config_text)
    if time_code and not options.timezone:
        offset = timedelta(hours=int(time_code["hours"]), minutes=int(time_code["minutes"] or 0))
        zone = timezone(-offset if time_code["sign"] == "-" else offset)
    return max(start.replace(tzinfo=zone).timestamp(), 0)


def _read_config_and_data(path: Path) -> tuple[bytes, bytes]:
    """Return the two parts of a record, from one combined file or from a pair of files."""
    content = _read_file(path)
    data_heading = CFF_DATA_HEADING.search(content)
    if data_heading:
        _, config, *_other_sections = CFF_HEADING.split(content[: data_heading.start()])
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


def _sample_rate(config: Any, samples: _Samples, options: ReadOptions, path: Path) -> float:
    """Return the rate in Hz from `--rate`, or else the declared one, or else that of the timestamps."""
    rates: set[float] = {rate for rate, _ in config.sample_rates if rate}
    if len(rates) > 1:
        raise InputError(f"{path} has more than one sample rate, but only COMTRADE records with one rate can be read")
    rate = options.rate or (rates.pop() if rates else SampleTimes(samples.times).rate_hz())
    if not rate:
        raise InputError(f"{path} declares no sample rate, and its timestamps are uneven; give the rate with --rate")
    return rate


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
