"""Opens a WAV or FLAC file, and returns its samples and a guess at which channels are voltages.

The channels' roles are a string with a letter for each: "v" for a voltage and "i" for a current.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edge_agent.formats.files.opening import open_bytes
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.waveforms.source import BLOCK_SAMPLES, SampleSource, channel_roles
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

AUDIO_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC")  # the first bytes of the WAV variants and of FLAC

MIN_COMPARED_SAMPLES = 100  # more samples than this are needed to recognise channels as phase voltages
MAX_AMPLITUDE_SPREAD = 0.1  # the amplitudes of phase voltages differ by less than this fraction of the largest
MAX_CORRELATION_ERROR = 0.05  # the correlation of phase voltages is within this of that of evenly spaced phases


def open_audio(path: Path, options: ReadOptions) -> SampleSource:
    """Open a WAV or FLAC file. Integer samples are scaled so that full scale is 1."""
    import soundfile

    try:
        with open_bytes(path) as stream, soundfile.SoundFile(stream) as sound:
            rate = sound.samplerate
            channel_count = sound.channels
            sample_count = sound.frames
            first_200_ms = sound.read(rate // 5, "float64", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is not a readable WAV or FLAC file: {error.error_string}") from None
    roles = channel_roles(options, _default_roles(first_200_ms), channel_count, path)
    return SampleSource(path, options.rate or rate, roles, _read_blocks(path), sample_count)


def _read_blocks(path: Path) -> Iterator[Floats]:
    import soundfile

    try:
        with open_bytes(path) as stream, soundfile.SoundFile(stream) as sound:
            while len(block := sound.read(BLOCK_SAMPLES, "float32", always_2d=True)):
                yield block
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is damaged: {error.error_string}") from None


def _default_roles(samples: Floats) -> str:
    """Assume one voltage followed by currents, unless the first half of 4 or 6 channels look like phase voltages."""
    channel_count: int = samples.shape[1]
    phases = channel_count // 2
    can_compare = len(samples) > MIN_COMPARED_SAMPLES and np.isfinite(samples).all()
    if channel_count in (4, 6) and can_compare and _are_phase_voltages(samples[:, :phases]):
        return "v" * phases + "i" * phases
    return "v" + "i" * (channel_count - 1)


def _are_phase_voltages(samples: Floats) -> bool:
    """Return whether the channels have equal amplitudes and evenly spaced phases: 180 or 120 degrees apart."""
    amplitudes = samples.std(axis=0)
    if not amplitudes.all():
        return False
    correlations = np.asarray(np.corrcoef(samples.T))[0, 1:]
    expected_correlation = -1 / (samples.shape[1] - 1)  # cos 180° for two phases, and cos 120° for three
    are_equal = np.ptp(amplitudes) < MAX_AMPLITUDE_SPREAD * amplitudes.max()
    are_evenly_spaced = (np.abs(correlations - expected_correlation) < MAX_CORRELATION_ERROR).all()
    return bool(are_equal and are_evenly_spaced)
