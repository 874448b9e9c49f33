"""The compiled core does no bounds checks inside, so it must refuse invalid arguments with an exception."""

import numpy as np
import pytest

from edge_agent import ChangeDetector
from edge_agent._core import changes, listeners, readings, waveform
from edge_agent._core.changes.types import SearchParameters
from edge_agent.model.readings import MAX_EPOCH_S, MAX_WATTS, Readings


def new_search(quantiser, min_segment, part_edges=None):
    """Return a change-point search with a window of ten samples."""
    parameters = SearchParameters(rule="paper", level=0.9, min_segment=min_segment, capacity=10, part_edges=part_edges)
    return changes.ChangeSearch(quantiser, parameters, first_minute=0, make_message=print)


def new_timeline():
    """Return a timeline of readings that has no listeners."""
    return readings.Timeline(readings.HouseLoad(readings.MinuteGrid([], 0), True))


def new_channel():
    """Return a waveform channel with the default method."""
    return waveform.Channel(waveform.Demodulator(12_000, 50), waveform.AdaptiveFinder(8))


def float32_zeros(shape):
    """Return samples of the type that a channel takes."""
    return np.zeros(shape, np.float32)


INVALID_POWER_CALLS = {
    "contour of None": lambda: changes.contour(None),
    "contour of a matrix": lambda: changes.contour(np.zeros((2, 2), np.uint8)),
    "contour of floats": lambda: changes.contour(np.zeros(4)),
    "counts of unequal alphabets": lambda: changes.split_divergence([1, 2], [1]),
    "counts of no samples": lambda: changes.split_divergence([0, 0], [0, 0]),
    "significance of NaN": lambda: changes.significance(float("nan"), 10, 2),
    "significance of too many symbols": lambda: changes.significance(0.1, 10, 999),
    "no bin edges": lambda: changes.Quantiser([]),
    "falling bin edges": lambda: changes.Quantiser([2, 1, 0]),
    "too many bins": lambda: changes.Quantiser(range(1000)),
    "ring of one sample": lambda: changes.SymbolRingBuffer(1, 4),
    "symbol outside the ring's alphabet": lambda: changes.SymbolRingBuffer(10, 4).append(4, 100, 0),
    "dropping from an empty ring": lambda: changes.SymbolRingBuffer(10, 4).drop_oldest(1),
    "symbol outside the checkpoints' alphabet": lambda: changes.CountCheckpoints(2, 10, 4).add(4),
    "search without a quantiser": lambda: new_search(None, min_segment=2),
    "segment longer than the window": lambda: new_search(changes.Quantiser([0, 1, 2]), min_segment=20),
    "uninitialised search": lambda: changes.SeriesSearch.__new__(changes.SeriesSearch).update(1),
    "parts that do not divide the bins": lambda: new_search(changes.Quantiser([0, 1, 2]), 2, part_edges=(0.0, 2.0)),
    "split with an empty side": lambda: changes.adjusted_confidence(np.zeros(9, np.uint8), 9, 1),
    "listener that is None": lambda: readings.MinuteGrid([None], 0),
    "timeline of None": lambda: readings.Timeline(None),
    "more times than watts": lambda: new_timeline().add(Readings([1.0], []), print),
    "infinite time": lambda: new_timeline().add(Readings([float("inf")], [1.0]), print),
    "negative minimum step": lambda: listeners.StepFinder(-1),
    "watts as a matrix": lambda: ChangeDetector().extend(np.zeros((3, 3))),
    "watts as text": lambda: ChangeDetector().update("much"),
}

INVALID_WAVEFORM_CALLS = {
    "rate of zero": lambda: waveform.Demodulator(0, 50),
    "rate of NaN": lambda: waveform.Demodulator(float("nan"), 50),
    "mains of 400 Hz": lambda: waveform.Demodulator(12_000, 400),
    "channel of None": lambda: waveform.Channel(None, None),
    "minimum step of zero": lambda: waveform.AdaptiveFinder(0),
    "unequal lengths": lambda: new_channel().extend(float32_zeros(4), float32_zeros(5)),
    "float64 samples": lambda: new_channel().extend(np.zeros(4), np.zeros(4)),
    "samples as a matrix": lambda: new_channel().extend(float32_zeros((2, 2)), float32_zeros((2, 2))),
    "strided samples": lambda: new_channel().extend(float32_zeros(8)[::2], float32_zeros(4)),
    "samples of None": lambda: new_channel().extend(None, None),
    "negative gap": lambda: new_channel().skip(-1),
    "too many points": lambda: waveform.kfda_statistic(np.zeros((40, 2)), np.zeros((2, 2)), 1, 1),
    "too many features": lambda: waveform.kfda_statistic(np.zeros((2, 30)), np.zeros((2, 30)), 1, 1),
}


@pytest.mark.parametrize("case", INVALID_POWER_CALLS)
def test_the_power_core_refuses_invalid_arguments(case):
    with pytest.raises((ValueError, TypeError, RuntimeError)):
        INVALID_POWER_CALLS[case]()


@pytest.mark.parametrize("case", INVALID_WAVEFORM_CALLS)
def test_the_waveform_core_refuses_invalid_arguments(case):
    with pytest.raises((ValueError, TypeError)):
        INVALID_WAVEFORM_CALLS[case]()


def test_the_core_has_the_same_limits_on_a_reading_as_the_decoders():
    timeline = new_timeline()
    timeline.add(Readings([np.nextafter(MAX_EPOCH_S, 0)], [MAX_WATTS]), print)
    with pytest.raises(ValueError, match="not a valid reading"):
        timeline.add(Readings([MAX_EPOCH_S], [1.0]), print)
    with pytest.raises(ValueError, match="not a valid reading"):
        timeline.add(Readings([1.0], [np.nextafter(MAX_WATTS, np.inf)]), print)


@pytest.mark.parametrize("stored", [[np.nan, 0, 0], [0, np.inf, 0], [0, 0, np.nan]])
def test_the_step_finder_refuses_a_corrupt_record_of_recent_small_steps(stored):
    state = listeners.StepFinder(8).save() | {"unrest": stored}
    with pytest.raises(ValueError, match="out of range"):
        listeners.StepFinder(8).restore(state)
