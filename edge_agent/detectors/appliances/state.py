"""Converts the appliance tracker's state to and from stored fields: one for each group, and a few for the rest.

A group is an appliance, and `issued` is the highest group number so far. A circuit holds one channel's unpaired
switch-ons (`ons`) and its ledger of unclaimed power. `paused` and `programmes` are unfinished runs. The stored keys are
frozen for compatibility.
"""

from dataclasses import dataclass, field

from pydantic import TypeAdapter

from edge_agent._core.appliances import Group
from edge_agent.detectors.appliances.circuit import Circuit
from edge_agent.detectors.appliances.programmes import Programme
from edge_agent.detectors.appliances.runs import PausedRun
from edge_agent.detectors.appliances.stored_keys import stored_as
from edge_agent.detectors.appliances.switching import SIGNATURE_PARTS
from edge_agent.model.readings import Fields


@dataclass(slots=True)
class TrackerState:
    """Everything that the appliance tracker stores apart from its groups."""

    __pydantic_config__ = stored_as(issued="issued", circuits="circuits", paused="paused", programmes="programmes")

    issued: int
    circuits: dict[int, Circuit]
    paused: list[PausedRun] = field(default_factory=list)
    programmes: list[Programme] = field(default_factory=list)


STATE_ADAPTER = TypeAdapter(TrackerState)
GROUP_PREFIX = "group "
MAX_ISSUED = 10**11 - 1  # No meter ever has so many groups, so a higher number is corrupt.
VERSION_1_ON_KEYS = ("group", "signature", "watts", "since", "event_id")


def to_fields(state: TrackerState) -> Fields:
    """Return the state as stored fields. Empty lists are kept, so that a partial checkpoint replaces earlier ones."""
    fields: Fields = STATE_ADAPTER.serializer.to_python(state, exclude_defaults=True)
    return {"paused": [], "programmes": []} | fields


def from_fields(fields: Fields, version: int) -> tuple[TrackerState, list[Group]]:
    """Return the state and the groups in the stored fields of any released version, or raise if they are invalid."""
    rows = [row for key, row in fields.items() if key.startswith(GROUP_PREFIX)]
    groups = [Group(**row) for row in sorted(rows, key=lambda row: row["number"])]
    if version == 1:
        rest = {"issued": fields["issued"], "circuits": _circuits_of_version_1(fields)}
    else:
        rest = {key: value for key, value in fields.items() if not key.startswith(GROUP_PREFIX)}
    state = STATE_ADAPTER.validate_python(rest)
    _check(state, groups)
    return state, groups


def _circuits_of_version_1(fields: Fields) -> dict[int, Fields]:
    """Rebuild the circuits. Version 1 stored only the running loads, so the mains is taken to have carried those."""
    circuits: dict[int, Fields] = {}
    for on in sorted((row for key, row in fields.items() if key.startswith("on ")), key=lambda on: on["since"]):
        empty = {"ons": [], "ledger": {"times": [], "spare": []}, "level": 0, "lows": (0, 0), "unseen_s": 0}
        circuit = circuits.setdefault(on["channel"], empty)
        circuit["ledger"]["spare"] += [circuit["level"]] * bool(circuit["ons"])
        circuit["ledger"]["times"].append(on["since"])
        circuit["ons"].append({key: on[key] for key in VERSION_1_ON_KEYS})
        circuit.update(level=circuit["level"] + on["watts"], day=int(on["since"] // 86_400))
    return circuits


def _check(state: TrackerState, groups: list[Group]) -> None:
    signatures = [(group.channel, group.signature) for group in groups]
    signatures += [(channel, on.signature) for channel, own in state.circuits.items() for on in own.ons + own.lapsed]
    signatures += [(each.channel, each.first.signature) for each in state.programmes]
    is_sound = (
        all(len(signature) == (SIGNATURE_PARTS if channel else 1) for channel, signature in signatures)
        and all(len(own.ledger.spare) == max(len(own.ledger.times) - 1, 0) for own in state.circuits.values())
        and 0 <= state.issued <= MAX_ISSUED
        and all(g.number <= state.issued for g in groups)
        and all(g.starts and g.usual_s > 0 < g.watts for g in groups if g.role == "cold")
        and all(each.heats and each.watts > 0 and each.channel in state.circuits for each in state.programmes)
    )
    if not is_sound:
        raise ValueError("the stored appliances are inconsistent")
