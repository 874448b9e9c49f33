"""Runs one meter's pipeline over a list of inputs, with or without restarts."""

import pytest

from edge_agent.model.readings import EndOfRecording
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import StoredMeter
from edge_agent.runtime.codec import pack, pack_entries, unpack_checkpoints, unpack_entries
from edge_agent.runtime.interfaces import JournalEntry


def new_meter():
    """Return a meter with the default settings."""
    return StoredMeter("m", DetectionSettings())


def play_recording(inputs, meter=None):
    """Give the inputs and then the end of the recording to a meter, by default a new one, and return its messages."""
    if meter is None:
        meter = new_meter()
    messages = []
    for content in (*inputs, EndOfRecording()):
        messages += meter.process(content)
    return messages


def play_with_restarts(inputs, settings, random, *, stop_chance, restart_chance):
    """Give the inputs to a meter that is restarted at random, and return its last instance and all messages.

    After each input, it is restarted with the probability `restart_chance`. That includes `stop_chance`, the
    probability of a clean stop that takes a snapshot. The other restarts are kills, which replay the journal.
    """
    meter = StoredMeter("m", settings)
    snapshot = []
    journal = []
    messages = []
    for content in inputs:
        messages += meter.process(content)
        journal += [JournalEntry("m", entry) for entry in meter.take_journal()]
        draw = random.random()
        if draw < stop_chance:
            snapshot = unpack_checkpoints(pack(meter.snapshot()))
            journal = []
        if draw < restart_chance:
            meter = StoredMeter.restored("m", settings, snapshot, pytest.fail)
            for _, entry in unpack_entries(pack_entries(journal)):
                meter.replay(entry)
            meter.end_replay(pytest.fail)
    return meter, messages
