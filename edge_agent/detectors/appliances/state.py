"""What the appliances have learned, as stored fields: one for each group, and a few for all else."""

from dataclasses import dataclass, field

from pydantic import ConfigDict, TypeAdapter

from edge_agent._core.appliances import Group
from edge_agent.detectors.appliances.circuit import Circuit
from edge_agent.detectors.appliances.programmes import Programme
from edge_agent.detectors.appliances.runs import Paused
from edge_agent.detectors.appliances.switching import SIGNATURE_PARTS
from edge_agent.model.readings import Fields


@dataclass(slots=True)
class TrackerState:
    __pydantic_config__ = ConfigDict(allow_inf_nan=False)
    issued: int
    circuits: dict[int, Circuit]
    paused: list[Paused] = field(default_factory=list)
    programmes: list[Programme] = field(default_factory=list)


LEARNED = TypeAdapter(TrackerState)


def to_fields(learned: TrackerState) -> Fields:
    fields: Fields = LEARNED.serializer.to_python(learned, exclude_defaults=True)
    return {"paused": [], "programmes": []} | fields


def from_fields(fields: Fields, version: int) -> tuple[TrackerState, list[Group]]:
    rows = sorted((row for key, row in fields.items() if key.startswith("group ")), key=lambda row: row["number"])
    learned = LEARNED.validate_python(fields | {"circuits": _circuits_of_version_1(fields)} if version == 1 else fields)
    _check(learned, groups := [Group(**row) for row in rows])
    return learned, groups


def _circuits_of_version_1(fields: Fields) -> dict[int, Fields]:
    """It kept what was on, but not what the mains had carried, so that is taken to have held just those."""
    circuits: dict[int, Fields] = {}
    for on in sorted((row for key, row in fields.items() if key.startswith("on ")), key=lambda on: on["since"]):
        empty = {"ons": [], "ledger": {"times": [], "spare": []}, "level": 0, "lows": (0, 0), "unseen_s": 0}
        circuit = circuits.setdefault(on["channel"], empty)
        circuit["ledger"]["spare"] += [circuit["level"]] * bool(circuit["ons"])
        circuit["ledger"]["times"].append(on["since"])
        circuit["ons"].append(on)
        circuit.update(level=circuit["level"] + on["watts"], day=int(on["since"] // 86_400))
    return circuits


def _check(learned: TrackerState, groups: list[Group]) -> None:
    signatures = [(group.channel, group.signature) for group in groups]
    signatures += [(channel, on.signature) for channel, own in learned.circuits.items() for on in own.ons + own.lapsed]
    signatures += [(each.channel, each.first.signature) for each in learned.programmes]
    is_sound = (
        all(len(signature) == (SIGNATURE_PARTS if channel else 1) for channel, signature in signatures)
        and all(len(own.ledger.spare) == max(len(own.ledger.times) - 1, 0) for own in learned.circuits.values())
        and all(g.number <= learned.issued for g in groups)
        and all(g.starts and g.usual_s > 0 < g.watts for g in groups if g.role == "cold")
        and all(each.heats and each.watts > 0 and each.channel in learned.circuits for each in learned.programmes)
    )
    if not is_sound:
        raise ValueError("what was learned of the appliances does not fit together")
