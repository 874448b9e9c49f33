"""The stored format keeps its released keys, survives a round trip, and rejects anything that it does not know."""

import dataclasses
import zlib

import numpy as np
import pytest

from edge_agent.model.readings import ClockCheck, Continuity, EndOfRecording, HoldTimeout, Interruption, Readings
from edge_agent.pipeline.stored import Checkpoint
from edge_agent.runtime import codec
from edge_agent.runtime.codec import CorruptDataError
from edge_agent.runtime.interfaces import DeviceState, JournalEntry, MeterForgotten, OutboxMessage

CHECKPOINT = Checkpoint(part="hours", version=2, fields={"level": 1}, is_full=False, removed_keys=["old"])
STORED_CHECKPOINT = {"part": "hours", "version": 2, "fields": {"level": 1}, "is_whole": False, "gone": ["old"]}
FLAGGED_READINGS = Readings(
    times=[1.0],
    watts=[2.0],
    redelivered=True,
    is_from_waveform=True,
    role="solar",
    continuity=Continuity.RESUMED,
    clock_check=ClockCheck.REAL_GAP,
    has_more_chunks=True,
)
STORED_FLAGS = {"redelivered": True, "derived": True, "role": "solar", "trust": 2, "dating": 1, "goes_on": True}
# Each kind of journal entry, with the kind and the fields under which released builds store it.
FULL_ENTRIES = [
    (FLAGGED_READINGS, "readings", {"times": [1.0], "watts": [2.0], **STORED_FLAGS}),
    (Interruption(is_gap=False, has_lost_source=True), "interruption", {"is_gap": False, "is_part_lost": True}),
    (EndOfRecording(), "end", {}),
    (HoldTimeout(), "overdue", {}),
    (CHECKPOINT, "checkpoint", STORED_CHECKPOINT),
    (DeviceState({"offset": 3}), "note", {"fields": {"offset": 3}}),
    (MeterForgotten(), "forgotten", {}),
]
ENTRIES = [*FULL_ENTRIES, (Readings([1.0], [2.0]), "readings", {"times": [1.0], "watts": [2.0]})]


@pytest.mark.parametrize(("content", "kind", "stored"), ENTRIES)
def test_an_entry_is_written_and_read_under_its_released_keys(content, kind, stored):
    entries = [JournalEntry("m", content)]
    assert codec.unpack(codec.pack_entries(entries)) == [["m", kind, stored]]
    assert codec.unpack_entries(codec.pack([["m", kind, stored]])) == entries


@pytest.mark.parametrize(("content", "kind", "stored"), FULL_ENTRIES)
def test_every_field_of_an_entry_has_a_stored_key(content, kind, stored):
    """A new field must be added to the codec, or it would be lost at a restart."""
    assert len(dataclasses.fields(content)) == len(stored)


@pytest.mark.parametrize("flag", dataclasses.fields(Readings)[2:], ids=lambda flag: flag.name)
def test_readings_with_any_single_flag_keep_it(flag):
    readings = Readings([1.0], [2.0], **{flag.name: getattr(FLAGGED_READINGS, flag.name)})
    entries = [JournalEntry("m", readings)]
    assert codec.unpack_entries(codec.pack_entries(entries)) == entries


@pytest.mark.parametrize(("content", "kind", "stored"), ENTRIES)
def test_an_entry_with_an_unknown_key_is_rejected(content, kind, stored):
    with pytest.raises(CorruptDataError, match="renamed"):
        codec.decode_entries([["m", kind, stored | {"renamed": 1}]])


@pytest.mark.parametrize("row", [["m", "unknown", {}], ["m", "readings", {"times": []}], ["m", "end", []], ["m"], 5])
def test_a_malformed_entry_is_rejected(row):
    with pytest.raises(CorruptDataError):
        codec.decode_entries([row])


def test_a_snapshot_is_written_and_read_under_its_released_keys():
    assert codec.unpack(codec.pack([CHECKPOINT])) == [STORED_CHECKPOINT]
    assert codec.unpack_checkpoints(codec.pack([STORED_CHECKPOINT])) == [CHECKPOINT]


def test_a_snapshot_with_an_unknown_key_is_rejected():
    with pytest.raises(CorruptDataError, match="renamed"):
        codec.unpack_checkpoints(codec.pack([STORED_CHECKPOINT | {"renamed": 1}]))


@pytest.mark.parametrize("dtype", ["i4", "u2", "f4", "f8", ">f8"])
def test_arrays_keep_their_values_and_come_back_in_native_byte_order(dtype):
    unpacked = codec.unpack(codec.pack({"first": np.arange(3, dtype=dtype), "second": np.arange(5, 7, dtype=dtype)}))
    assert unpacked["first"].tolist() == [0, 1, 2]
    assert unpacked["second"].tolist() == [5, 6]
    assert unpacked["second"].dtype == np.dtype(dtype).newbyteorder("=")


@pytest.mark.parametrize("reference", [["|O", 0, 1], ["<f8", -8, 1], ["<f8", 0, -1], ["<f8", 0, 1000]])
def test_an_array_of_an_unknown_type_or_outside_the_data_is_rejected(reference):
    with pytest.raises(CorruptDataError):
        codec.unpack(codec.pack([{"$array": reference}, np.zeros(2)]))


def test_truncated_or_altered_bytes_are_rejected():
    blob = codec.pack({"level": 1})
    wrong_checksum = blob[:-1] + bytes([blob[-1] ^ 1])
    too_short_for_a_length = zlib.compress(b"x")
    for damaged in (b"", blob[:-1], wrong_checksum, too_short_for_a_length):
        with pytest.raises(CorruptDataError):
            codec.unpack(damaged)


def test_the_checksum_of_an_outbox_row_covers_its_topic_and_payload():
    number, topic, payload, crc = codec.outbox_row(OutboxMessage(7, "m", "gap", b"{}"))
    assert (number, topic, payload) == (7, "m/gap", b"{}")
    assert codec.checksum_matches(b"m/gap", b"{}", crc)
    assert not codec.checksum_matches(b"n/gap", b"{}", crc)
    assert not codec.checksum_matches(b"m/gap", b"[]", crc)
