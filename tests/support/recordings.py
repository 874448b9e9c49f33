"""Judges the messages for one of the shared folder's outside recordings, against its entry in `expected.json`."""

import json
from datetime import datetime
from typing import NamedTuple

FOLDER = "data/waveform/outside"
DEFAULT_TOLERANCE_S = 0.2
# A step's size may be wrong by the larger of these.
SIZE_TOLERANCE_SHARE = 0.1
SIZE_TOLERANCE_W = 2

# The load in these files pulses throughout, so one active section may stand for its events.
PULSING_FILES = {"pulsing_heater.flac"}
MAX_EVENTS_AT_EACH_END = 6  # a few pulses must pass before a load is known to be pulsing


class Verdict(NamedTuple):
    """Whether the messages for a recording are right, and why."""

    is_right: bool
    reason: str


def load_cases(shared):
    """Return each recording's entry: its `file`, its `flags` and its true `events`."""
    return json.loads((shared / FOLDER / "expected.json").read_text())["files"]


def judge(case, messages, report):
    """Return the verdict on what `detect` printed: the messages as dicts, and the report on standard error."""
    clipping = [message["code"] for message in messages if message.get("code", "").endswith("_clipped")]
    if clipping:
        return Verdict(False, f"a false warning, {clipping[0]}")
    if case["events"] is None:
        is_waveform = "waveform at" in report
        return Verdict(is_waveform, "read as a waveform" if is_waveform else "not read as a waveform")

    tolerance_s = case.get("tolerance_s", DEFAULT_TOLERANCE_S)
    found, false_events = _match(case["events"], messages, tolerance_s)
    if false_events:
        first = false_events[0]
        example = f"{first['delta_w']:+.0f} W at {first['offset_s']:.1f} s"
        return Verdict(False, f"{len(false_events)} false or wrongly sized, such as {example}")
    if all(found):
        return Verdict(True, f"all {len(found)} events, and no other" if found else "no event")
    if case["file"] in PULSING_FILES and _is_one_section(case["events"], found, messages, tolerance_s):
        return Verdict(True, f"one active section, and {sum(found)} events at its ends")
    return Verdict(False, f"{found.count(False)} of {len(found)} events missed")


def _match(true_events, messages, tolerance_s):
    """Return whether each true event was found, and the reported events that match none."""
    unmatched = [message for message in messages if message["type"] == "appliance_event"]
    found = []
    for truth in true_events:
        tolerance_w = max(SIZE_TOLERANCE_W, SIZE_TOLERANCE_SHARE * abs(truth["delta_w"]))
        matches = [
            event
            for event in unmatched
            if abs(event["offset_s"] - truth["offset_s"]) <= tolerance_s
            and abs(event["delta_w"] - truth["delta_w"]) <= tolerance_w
        ]
        found.append(bool(matches))
        if matches:
            unmatched.remove(matches[0])
    return found, unmatched


def _is_one_section(true_events, found, messages, tolerance_s):
    """Return whether a single active section spans every true event that was not reported, leaving only the ends."""
    sections = [message for message in messages if message["type"] == "active_section"]
    if len(sections) != 1 or any(found[MAX_EVENTS_AT_EACH_END:-MAX_EVENTS_AT_EACH_END]):
        return False
    (section,) = sections
    duration = datetime.fromisoformat(section["end_time"]) - datetime.fromisoformat(section["time"])
    start_s = section["offset_s"] - tolerance_s
    end_s = section["offset_s"] + duration.total_seconds() + tolerance_s
    return all(
        is_found or start_s <= truth["offset_s"] <= end_s for truth, is_found in zip(true_events, found, strict=True)
    )
