"""Migrates state format 1, in one transaction, so a kill leaves either format whole.

Its journal held readings but not what had been decided from them. Those decisions are taken from
the messages in its history. Only where that was off, or no longer reaches back, are they made again.
"""

import sqlite3
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edge_agent.adapters.sqlite.database import SINCE_FORMAT_2
from edge_agent.model.catalogue import parse_message
from edge_agent.model.messages import ApplianceEvent, Gap, Message, SignalWarning
from edge_agent.model.readings import EndOfRecording, Fields, Interruption, Readings
from edge_agent.pipeline.settings import DetectionSettings
from edge_agent.pipeline.stored import INVALID_STATE_ERRORS, Checkpoint, Entry, StoredMeter
from edge_agent.runtime.codec import checksum_matches, outbox_row, pack, pack_entries, unpack
from edge_agent.runtime.interfaces import DeviceState, JournalEntry, OutboxMessage


@dataclass
class Unsaved:
    """One meter's journal since its snapshot."""

    inputs: list[Readings | Interruption | EndOfRecording] = field(default_factory=list)
    appliances: Fields | None = None


def migrate(database: sqlite3.Connection, settings: DetectionSettings) -> None:
    """What is damaged stays as it is, and is set aside when it is read."""
    with database:
        database.execute("BEGIN IMMEDIATE")
        database.execute("ALTER TABLE meters RENAME COLUMN is_open TO patience")
        for statement in SINCE_FORMAT_2:
            database.execute(statement)
        through = dict(database.execute("SELECT name, through FROM meters"))
        unsaved, decisions = _migrate_journal(database, through), []
        for name in sorted(through.keys() | unsaved.keys()):
            state = None
            with suppress(*INVALID_STATE_ERRORS):
                row = database.execute("SELECT state FROM meters WHERE name = ?", (name,)).fetchone()
                state = unpack(row[0]) if row else None
                if state:
                    database.execute("UPDATE meters SET state = ? WHERE name = ?", (pack(_parts(state)), name))
                    if state["clock"]:
                        database.execute("INSERT INTO notes VALUES (?, ?)", (name, pack(state["clock"])))
            with suppress(*INVALID_STATE_ERRORS):
                if name in unsaved:
                    decisions.append(JournalEntry(name, _decisions(database, settings, name, state, unsaved[name])))
        if decisions:
            last = max(*through.values(), 0, database.execute("SELECT max(id) FROM journal").fetchone()[0])
            database.execute("INSERT INTO journal VALUES (?, ?)", (last + 1, pack_entries(decisions)))
        _migrate_outbox(database)
        database.execute("PRAGMA user_version = 2")


def _migrate_journal(database: sqlite3.Connection, through: dict[str, int]) -> dict[str, Unsaved]:
    unsaved: dict[str, Unsaved] = defaultdict(Unsaved)
    for number, blob in database.execute("SELECT id, entries FROM journal ORDER BY id").fetchall():
        with suppress(*INVALID_STATE_ERRORS):
            entries = []
            for name, kind, *arguments in unpack(blob):
                converted = _entries(kind, *arguments)
                entries += [JournalEntry(name, entry) for entry in converted]
                if number > through.get(name, 0):
                    if kind == "events" and "appliances" in arguments[0]:
                        unsaved[name] = Unsaved(appliances=arguments[0]["appliances"])
                    unsaved[name].inputs += [
                        e for e in converted if isinstance(e, Readings | Interruption | EndOfRecording)
                    ]
            database.execute("UPDATE journal SET entries = ? WHERE id = ?", (pack_entries(entries), number))
    return unsaved


def _migrate_outbox(database: sqlite3.Connection) -> None:
    for number, topic, payload, crc in database.execute(
        "SELECT id, CAST(topic AS BLOB), payload, crc FROM outbox"
    ).fetchall():
        if checksum_matches(topic, payload, crc) and (message := parse_message(payload)):
            letter = OutboxMessage(number, message.meter, message.heading.subtopic, payload)
            database.execute("REPLACE INTO outbox VALUES (?, ?, ?, ?)", outbox_row(letter))


def _entries(kind: str, *arguments: Any) -> list[Entry | DeviceState]:
    if kind == "events":
        return [*_event_parts(*arguments)]
    if kind == "waveform_power":
        return [Readings(arguments[0], arguments[1], derived=True)]
    return [
        {"readings": Readings, "settle": EndOfRecording, "interrupt": Interruption, "clock": DeviceState}[kind](
            *arguments
        )
    ]


def _parts(state: Fields) -> list[Checkpoint]:
    timeline, grid = dict(state["timeline"]), dict(state["timeline"]["grid"])
    del timeline["grid"]
    steps, grid["is_quick"] = grid.pop("steps"), grid["is_quick"] or not grid["interval_count"]
    parts = {"clock": _named(timeline, "old_run", "old_run_time old_run_strikes")}
    parts["clock"] |= _named(grid, "open_minute", "minute_energy minute_covered")
    for scale, search in state["changes"].items():
        parts[scale] = _named(search, "block", "block_end block_count block_sum")
    if state["recorder"]:
        parts["record"] = _named(state["recorder"], "half_hour", "half_hour half_hour_minutes half_hour_sum")
    if steps:
        move = list(zip(steps["move_times"], steps["move_watts"], strict=True))[: steps["moved"]]
        parts["steps"] = {
            key: steps[key] for key in ("level", "before", "last", "tail_watts", "tail_until", "readings")
        }
        parts["steps"] |= {"cadence": grid["cadence"], "move": move, "jumps": np.array(steps["jumps"], np.float32)}
    return [*(Checkpoint(name, 1, fields) for name, fields in parts.items()), *_event_parts(state)]


def _named(fields: Fields, key: str, names: str) -> Fields:
    others = {name: value for name, value in fields.items() if name != key}
    return others | dict(zip(names.split(), fields[key], strict=True))


def _event_parts(state: Fields) -> list[Checkpoint]:
    parts = [Checkpoint("origin", 1, {"time": state["origin"]})]
    parts += [Checkpoint("waveform", 1, state["waveform"])] if state["waveform"] else []
    return parts + ([_appliances(state["appliances"])] if "appliances" in state else [])


def _appliances(learned: Fields) -> Checkpoint:
    groups = {f"group {group['number']}": group for group in learned["groups"]}
    running = {f"on {run['event_id']}": run for run in learned["running"]}
    return Checkpoint("appliances", 1, {"issued": learned["issued"], **groups, **running})


def _decisions(
    database: sqlite3.Connection, settings: DetectionSettings, name: str, state: Fields | None, unsaved: Unsaved
) -> Checkpoint:
    learned = unsaved.appliances or (state["appliances"] if state else {"groups": [], "running": [], "issued": 0})
    rows = database.execute("SELECT payload FROM history WHERE meter = ? ORDER BY id", (name,)).fetchall()
    history = [message for (payload,) in rows if (message := parse_message(payload))]
    since = _since_snapshot(history, state, unsaved.inputs)
    is_untrimmed = database.execute("SELECT min(id) FROM history").fetchone()[0] == 1
    if not (is_untrimmed or history):
        meter = StoredMeter.restored(name, settings, _parts(state) if state else [], lambda _: None)
        since = [message for entry in unsaved.inputs for message in meter.process(entry)]
    for message in since:
        if isinstance(message, ApplianceEvent) and message.source == "power":
            _recall(learned, message)
        elif isinstance(message, Gap) and message.duration_s > 900:
            learned["running"].clear()
    return _appliances(learned)


def _since_snapshot(
    history: list[Message], state: Fields | None, inputs: list[Readings | Interruption | EndOfRecording]
) -> list[Message]:
    """A message's end is the time of a reading, which is in the journal or in the snapshot's open step."""
    times = {round(time, 3) for entry in inputs if isinstance(entry, Readings) for time in entry.times}
    ends = [round(getattr(message, "end_time", message.time).timestamp(), 3) for message in history]
    if state:
        if not any(isinstance(m, SignalWarning) and end in times for m, end in zip(history, ends, strict=True)):
            times = {time for time in times if time > round(state["timeline"]["newest"], 3)}  # not set back
        if steps := state["timeline"]["grid"]["steps"]:
            times |= {round(time, 3) for time in steps["move_times"][: steps["moved"]]}
    return [message for message, end in zip(history, ends, strict=True) if end in times]


def _recall(learned: Fields, event: ApplianceEvent) -> None:
    """What format 1's release noted when it sent this event."""
    number, time, watts, running = (
        int(event.appliance[1:]),
        event.time.timestamp(),
        abs(event.delta_w),
        learned["running"],
    )
    group = next((group for group in learned["groups"] if group["number"] == number), None)
    if event.on_id:
        for main in [run for run in running if run["event_id"] == event.on_id]:
            running.remove(main)
            rest = watts - main["watts"]
            for stage in [run for run in running if abs(run["since"] - main["since"]) <= 10]:
                if abs(rest - stage["watts"]) < abs(rest) and stage["watts"] <= main["watts"]:
                    running.remove(stage)
                    rest, group = rest - stage["watts"], None
            if group:
                group["sag"] += 0.3 * (min(max(watts / main["watts"], 0.8), 1.1) - group["sag"])
        return
    if group is None:
        group = {"number": number, "channel": 0, "signature": [watts], "count": 0, "watts": 0.0, "sag": 1.0}
        learned["groups"].append(group)
        learned["issued"] = max(learned["issued"], number)
    group.update(count=group["count"] + 1, last_seen=time)
    group["watts"] += (watts - group["watts"]) / min(group["count"], 30)
    group["signature"] = [group["watts"]]
    if event.direction == "on":
        on = {"group": number, "channel": 0, "signature": [watts], "watts": watts, "since": time, "event_id": event.id}
        running[:] = [*running[-23:], on]
