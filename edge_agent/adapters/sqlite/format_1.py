"""Migrates a state database from format 1 (release 168e691) to format 2.

The migration is one transaction, so a crash leaves either format whole. Rows that are damaged stay as they are, and are
set aside when the agent reads them.

A snapshot is a meter's whole saved state, and the journal holds what happened since, with a row for each batch
(commit). A part is a detector or other stateful object of a meter's pipeline, and a checkpoint is its saved state.

Format 1 kept a meter's snapshot as one nested dictionary, which is split into a checkpoint for each part. Its journal
held readings, but not the appliances that had been learned from them since the snapshot. Those are rebuilt from the
events in the message history, so that published ids keep their meaning. Only if the history has none of the meter's
messages are the readings run through the detectors again.

The keys below are those of the stored formats, and cannot be renamed. A `group` is an appliance, an `on` is a switch-on
that no switch-off has ended, `sag` is a switch-off's size over its switch-on's, and `issued` is the highest appliance
number so far. The column `through` is the last batch that a snapshot covers, and `patience` is a silence timeout.
"""

import sqlite3
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edge_agent.adapters.sqlite.schema import CREATE_TABLES_NEW_IN_FORMAT_2
from edge_agent.model.catalogue import parse_message
from edge_agent.model.message_base import Message
from edge_agent.model.messages import ApplianceEvent, Gap, SignalWarning
from edge_agent.model.readings import EndOfRecording, Fields, Interruption, Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Checkpoint, Entry, StoredMeter
from edge_agent.runtime.codec import checksum_matches, outbox_row, pack, pack_entries, unpack
from edge_agent.runtime.interfaces import DeviceState, JournalEntry, OutboxMessage

# The rules by which that release learned appliances, which are needed to repeat what it learned from each event.
MAX_GAP_S = 900  # A longer gap ended all running loads.
MAX_RUNNING = 24  # Only this many of the latest switch-ons were kept as running loads.
STAGES_WITHIN_S = 10  # Switch-ons this close together could be ended by one switch-off.
MEAN_OF_STEPS = 30  # An appliance's watts were a running mean over up to this many steps.
SAG_WEIGHT = 0.3  # How far the ratio of a switch-off to its switch-on moved towards each new one.
MIN_SAG = 0.8  # Each new ratio was limited to the range from MIN_SAG to MAX_SAG.
MAX_SAG = 1.1

JournalInput = Readings | Interruption | EndOfRecording
# The present type of each kind of input in a format 1 journal.
INPUT_TYPES = {"readings": Readings, "settle": EndOfRecording, "interrupt": Interruption}


@dataclass
class JournalTail:
    """What one meter's journal holds after its snapshot."""

    appliances: Fields | None = None
    """The appliances, if the journal has saved them since the snapshot."""
    inputs: list[JournalInput] = field(default_factory=list)
    """The inputs since the appliances were last saved."""


def migrate_format_1(database: sqlite3.Connection, settings: DetectionSettings) -> None:
    """Convert the database to format 2."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        # `is_open` was 1 if a meter had an undecided step, and otherwise 0. Read as silence timeouts, 1 has the meter
        # loaded after a second to decide that step, and 0 means no timeout. So the values need no conversion.
        database.execute("ALTER TABLE meters RENAME COLUMN is_open TO patience")
        for statement in CREATE_TABLES_NEW_IN_FORMAT_2:
            database.execute(statement)
        snapshot_batches = dict(database.execute("SELECT name, through FROM meters"))
        tails = _migrate_journal(database, snapshot_batches)

        checkpoints = []
        for name in sorted(snapshot_batches.keys() | tails.keys()):
            state = _migrate_snapshot(database, name)
            if name in tails:
                with suppress(*INVALID_STATE_ERRORS):
                    appliances = _appliances_after_journal(database, settings, name, state, tails[name])
                    checkpoints.append(JournalEntry(name, appliances))
        if checkpoints:
            (last_row,) = database.execute("SELECT max(id) FROM journal").fetchone()
            last_batch = max(0, last_row, *snapshot_batches.values())
            database.execute("INSERT INTO journal VALUES (?, ?)", (last_batch + 1, pack_entries(checkpoints)))

        _migrate_outbox(database)
        database.execute("PRAGMA user_version = 2")


def _migrate_journal(database: sqlite3.Connection, snapshot_batches: dict[str, int]) -> dict[str, JournalTail]:
    """Rewrite the journal's rows, and return the entries that each meter's snapshot does not cover."""
    tails: dict[str, JournalTail] = defaultdict(JournalTail)
    for number, blob in database.execute("SELECT id, entries FROM journal ORDER BY id").fetchall():
        with suppress(*INVALID_STATE_ERRORS):
            entries = []
            for name, kind, *arguments in unpack(blob):
                converted = _convert_entry(kind, arguments)
                entries += [JournalEntry(name, entry) for entry in converted]
                if number <= snapshot_batches.get(name, 0):
                    continue
                if kind == "events" and "appliances" in arguments[0]:
                    tails[name] = JournalTail(appliances=arguments[0]["appliances"])
                tails[name].inputs += [entry for entry in converted if isinstance(entry, JournalInput)]
            database.execute("UPDATE journal SET entries = ? WHERE id = ?", (pack_entries(entries), number))
    return tails


def _convert_entry(kind: str, arguments: list[Any]) -> list[Entry | DeviceState]:
    """Return the format 2 entries for one entry of a format 1 journal."""
    if kind == "events":
        return [*_event_checkpoints(*arguments)]
    if kind == "waveform_power":
        return [Readings(arguments[0], arguments[1], is_from_waveform=True)]
    if kind == "clock":  # The gateway's clock, which format 2 calls device state.
        return [DeviceState(*arguments)]
    return [INPUT_TYPES[kind](*arguments)]


def _migrate_snapshot(database: sqlite3.Connection, name: str) -> Fields | None:
    """Rewrite a meter's snapshot, and return it in its old form, or None if it is missing or cannot be decoded."""
    state: Fields | None = None
    with suppress(*INVALID_STATE_ERRORS):
        row = database.execute("SELECT state FROM meters WHERE name = ?", (name,)).fetchone()
        state = unpack(row[0]) if row else None
        if state:
            database.execute("UPDATE meters SET state = ? WHERE name = ?", (pack(_checkpoints(state)), name))
            if state["clock"]:  # The gateway's clock becomes device state, which the table `notes` holds.
                database.execute("INSERT INTO notes VALUES (?, ?)", (name, pack(state["clock"])))
    return state


def _migrate_outbox(database: sqlite3.Connection) -> None:
    """Rewrite the unsent messages, whose topics format 2 stores without the configurable prefix."""
    rows = database.execute("SELECT id, CAST(topic AS BLOB), payload, crc FROM outbox").fetchall()
    for number, topic, payload, crc in rows:
        if checksum_matches(topic, payload, crc) and (message := parse_message(payload)):
            unsent = OutboxMessage(number, message.meter, message.heading.subtopic, payload)
            database.execute("REPLACE INTO outbox VALUES (?, ?, ?, ?)", outbox_row(unsent))


def _checkpoints(state: Fields) -> list[Checkpoint]:
    """Split a snapshot into version 1 of each part's fields. Each part upgrades its own fields from there.

        Format 1                    Part         What it is
        timeline                    "clock"      The check of the readings' times (not the gateway's clock)
        timeline.grid               "clock"      The averaging of readings into minutes
        timeline.grid.steps         "steps"      The step finder
        changes.hours, and so on    "hours"      The search for change points on one time scale
        recorder                    "record"     The totals of energy

    Most fields are copied as they are. In `steps`, the first `moved` entries of `move_times` and `move_watts` are the
    readings of a step that is not decided yet, and `jumps` are the latest differences between readings.
    """
    timeline = dict(state["timeline"])
    grid = dict(timeline.pop("grid"))
    steps = grid.pop("steps")
    # `is_quick` means that readings come often enough to find steps. That release also looked for steps until it had
    # seen an interval between readings.
    grid["is_quick"] = grid["is_quick"] or not grid["interval_count"]

    # `old_run` followed a series of out-of-order readings, to tell a clock that was set back from repeated readings.
    parts = {"clock": _split_list_field(timeline, "old_run", into=("old_run_time", "old_run_strikes"))}
    parts["clock"] |= _split_list_field(grid, "open_minute", into=("minute_energy", "minute_covered"))
    for time_scale, search in state["changes"].items():
        parts[time_scale] = _split_list_field(search, "block", into=("block_end", "block_count", "block_sum"))
    if recorder := state["recorder"]:
        new_keys = ("half_hour", "half_hour_minutes", "half_hour_sum")
        parts["record"] = _split_list_field(recorder, "half_hour", into=new_keys)
    if steps:
        unchanged = ("level", "before", "last", "tail_watts", "tail_until", "readings")
        parts["steps"] = {key: steps[key] for key in unchanged}
        parts["steps"]["cadence"] = grid["cadence"]
        parts["steps"]["move"] = list(zip(steps["move_times"], steps["move_watts"], strict=True))[: steps["moved"]]
        parts["steps"]["jumps"] = np.array(steps["jumps"], np.float32)
    return [Checkpoint(name, 1, fields) for name, fields in parts.items()] + _event_checkpoints(state)


def _split_list_field(fields: Fields, key: str, *, into: tuple[str, ...]) -> Fields:
    """Return the fields with the list under `key` replaced by a field for each of its items."""
    others = {name: value for name, value in fields.items() if name != key}
    return others | dict(zip(into, fields[key], strict=True))


def _event_checkpoints(state: Fields) -> list[Checkpoint]:
    """Return the checkpoints of the parts that appear both in a snapshot and in the journal's `events` entries."""
    checkpoints = [Checkpoint("origin", 1, {"time": state["origin"]})]  # The time of the meter's first sample.
    if state["waveform"]:
        checkpoints.append(Checkpoint("waveform", 1, state["waveform"]))
    if "appliances" in state:
        checkpoints.append(_appliance_checkpoint(state["appliances"]))
    return checkpoints


def _appliance_checkpoint(appliances: Fields) -> Checkpoint:
    groups = {f"group {group['number']}": group for group in appliances["groups"]}
    running = {f"on {on['event_id']}": on for on in appliances["running"]}
    return Checkpoint("appliances", 1, {"issued": appliances["issued"], **groups, **running})


def _appliances_after_journal(
    database: sqlite3.Connection, settings: DetectionSettings, name: str, state: Fields | None, tail: JournalTail
) -> Checkpoint:
    """Return a meter's appliances as the old release knew them at the end of its journal."""
    if tail.appliances:
        appliances = tail.appliances
    elif state:
        appliances = state["appliances"]
    else:
        appliances = {"groups": [], "running": [], "issued": 0}

    rows = database.execute("SELECT payload FROM history WHERE meter = ? ORDER BY id", (name,)).fetchall()
    history = [message for (payload,) in rows if (message := parse_message(payload))]
    (oldest_id,) = database.execute("SELECT min(id) FROM history").fetchone()
    if history or oldest_id == 1:  # An untrimmed history without this meter shows that it had no events.
        messages = _messages_since_snapshot(history, state, tail.inputs)
    else:
        meter = StoredMeter.restored(name, settings, _checkpoints(state) if state else [], on_damage=lambda _: None)
        messages = [message for entry in tail.inputs for message in meter.process(entry)]

    for message in messages:
        if isinstance(message, ApplianceEvent) and message.source == "power":
            if message.on_id:
                _learn_paired_off(appliances, message)
            else:
                _learn_unpaired_step(appliances, message)
        elif isinstance(message, Gap) and message.duration_s > MAX_GAP_S:
            appliances["running"].clear()
    return _appliance_checkpoint(appliances)


def _messages_since_snapshot(history: list[Message], state: Fields | None, inputs: list[JournalInput]) -> list[Message]:
    """Return the messages of the history that were produced after the snapshot.

    The history does not record batches, so they are found by time, to the millisecond. Such a message ends at a reading
    in the journal, or at a reading of a step that the snapshot had not decided.
    """
    times = {round(time, 3) for entry in inputs if isinstance(entry, Readings) for time in entry.times}
    if state:
        if not _was_clock_set_back(history, times):  # Then readings older than the snapshot were only repeats.
            newest = round(state["timeline"]["newest"], 3)
            times = {time for time in times if time > newest}
        if steps := state["timeline"]["grid"]["steps"]:
            times |= {round(time, 3) for time in steps["move_times"][: steps["moved"]]}
    return [message for message in history if _end_of(message) in times]


def _was_clock_set_back(history: list[Message], reading_times: set[float]) -> bool:
    """Return whether one of these readings caused a warning. For readings, that release had only `clock_set_back`."""
    return any(isinstance(message, SignalWarning) and _end_of(message) in reading_times for message in history)


def _end_of(message: Message) -> float:
    return round(getattr(message, "end_time", message.time).timestamp(), 3)


def _group_of(appliances: Fields, event: ApplianceEvent) -> Fields | None:
    return next((group for group in appliances["groups"] if f"a{group['number']}" == event.appliance), None)


def _learn_paired_off(appliances: Fields, off: ApplianceEvent) -> None:
    """Remove the switch-on that this event ended, with any further stages of it."""
    running = appliances["running"]
    main = next((on for on in running if on["event_id"] == off.on_id), None)
    if main is None:
        return
    running.remove(main)
    watts = abs(off.delta_w)
    unexplained = watts - main["watts"]
    had_stages = False
    for stage in [on for on in running if abs(on["since"] - main["since"]) <= STAGES_WITHIN_S]:
        if abs(unexplained - stage["watts"]) < abs(unexplained) and stage["watts"] <= main["watts"]:
            running.remove(stage)
            unexplained -= stage["watts"]
            had_stages = True
    group = _group_of(appliances, off)
    if group and not had_stages:
        sag = min(max(watts / main["watts"], MIN_SAG), MAX_SAG)
        group["sag"] += SAG_WEIGHT * (sag - group["sag"])


def _learn_unpaired_step(appliances: Fields, event: ApplianceEvent) -> None:
    """Add a step to its appliance, which is created if it is new. A switch-on also becomes a running load."""
    number = int(event.appliance.removeprefix("a"))
    time = event.time.timestamp()
    watts = abs(event.delta_w)
    group = _group_of(appliances, event)
    if group is None:
        group = {"number": number, "channel": 0, "signature": [watts], "count": 0, "watts": 0.0, "sag": 1.0}
        appliances["groups"].append(group)
        appliances["issued"] = max(appliances["issued"], number)
    group["count"] += 1
    group["last_seen"] = time
    group["watts"] += (watts - group["watts"]) / min(group["count"], MEAN_OF_STEPS)
    group["signature"] = [group["watts"]]
    if event.direction == "on":
        on = {"group": number, "channel": 0, "signature": [watts], "watts": watts, "since": time, "event_id": event.id}
        appliances["running"].append(on)
        del appliances["running"][:-MAX_RUNNING]
