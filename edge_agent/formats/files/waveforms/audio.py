"""WAV and FLAC files."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edge_agent.formats.files.opening import open_bytes
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.waveforms.source import BLOCK_SAMPLES, Source, roles_of
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

AUDIO_MARKS = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC")


def open_audio(path: Path, options: ReadOptions) -> Source:
    import soundfile

    def blocks() -> Iterator[Floats]:
        try:
            with open_bytes(path) as stream, soundfile.SoundFile(stream) as sound:
                while len(block := sound.read(BLOCK_SAMPLES, "float32", always_2d=True)):
                    yield block
        except soundfile.LibsndfileError as error:
            raise InputError(f"{path} is damaged: {error.error_string}") from None

    try:
        with open_bytes(path) as stream, soundfile.SoundFile(stream) as sound:
            rate, count, samples = sound.samplerate, sound.channels, sound.frames
            start = sound.read(rate // 5, "float64", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is no readable WAV or FLAC file: {error.error_string}") from None
    return Source(path, options.rate or rate, roles_of(options, usual_roles(start), count, path), blocks(), samples)


def usual_roles(start: Floats) -> str:
    """A voltage and its currents; or a voltage for each, if the first channels are alike in size and out of phase."""
    count: int = start.shape[1]
    half = count // 2
    if count in (4, 6) and len(start) > 100 and np.isfinite(start).all() and (sizes := start.std(axis=0)[:half]).all():
        likeness = np.asarray(np.corrcoef(start[:, :half].T))[0, 1:]
        if np.ptp(sizes) < 0.1 * sizes.max() and (np.abs(likeness + 1 / (half - 1)) < 0.05).all():
            return "v" * half + "i" * half
    return "v" + "i" * (count - 1)
