"""Works out from its name what a meter measures: the grid, the house's load, solar, a battery or a single circuit.

That is its role. A signal is one series of power values, and a level of its name is one topic level or payload key.
The levels from `name_start` on name the value, and the earlier ones the device. Meanings, such as "import" or "solar",
are the categories of a name's words. A preset is the built-in decoder for one kind of meter gateway. If it decodes a
signal, the signal has a `reading`, and its `route` has the role that the preset infers from the topic.
"""

from collections.abc import Sequence

from edge_agent.app.onboarding.discover.quantities import PowerSignal
from edge_agent.app.onboarding.discover.words import Words, meanings

# If one level of a name has words for several roles, the earliest here is used.
ROLE_PRECEDENCE = ("grid", "battery", "solar", "circuit", "house")
WHOLE_HOME_ROLES = ("grid", "house")


def flow_sign(name_meanings: set[str]) -> int:
    """Return 1 if a name says that power flows in, -1 if it says out, and 0 if it says neither.

    In means towards the home's loads, from the grid or a battery. Consumption counts as import, and production as
    export, because a device that reports both is taken to measure the two directions of one connection.
    """
    # Export is tested first, because "feed in" also has a word for import.
    if name_meanings & {"export", "production", "charge"}:
        return -1
    if name_meanings & {"import", "consumption", "discharge"}:
        return 1
    return 0


def role_of(group: Sequence[PowerSignal]) -> str | None:
    """Return the role of signals that add up to one meter, or None if nothing indicates one.

    The preset decides unless it says "grid", which is only its default. Otherwise the last level of the name that has a
    word for a role does.
    """
    first = group[0]
    signal = first.signal
    if signal.reading and signal.route and signal.route.role != "grid":
        return signal.route.role
    value_meanings = {meaning for power in group for meaning in power.name_meanings}
    if "discharge" in value_meanings:
        return "battery"

    is_two_way = {1, -1} <= {flow_sign(power.name_meanings) for power in group}
    is_grid_meter = signal.has_grid_meter_preset or is_two_way
    names_import_or_export = bool(value_meanings & {"import", "export"})
    for level in reversed(first.levels):
        role = _role_in_level(level, first, is_grid_meter=is_grid_meter)
        if role == "solar" and names_import_or_export and level not in first.levels[-2:]:
            return "grid"  # a solar device that also reports import or export
        if role is not None:
            return role
        if level == first.levels[first.name_start] and "production" in value_meanings and not is_two_way:
            return "solar"

    if is_grid_meter or names_import_or_export or "meter" in meanings(*first.levels):
        return "grid"
    if "charge" in value_meanings:
        return "circuit"
    if "consumption" in value_meanings:
        return "house"
    return None


def _role_in_level(level: Words, power: PowerSignal, *, is_grid_meter: bool) -> str | None:
    """Return the role that one level of a signal's name gives."""
    level_meanings = meanings(level)
    role = next((role for role in ROLE_PRECEDENCE if role in level_meanings), None)
    # Many topics start with `home/`, so that word counts only in or just before the value's own name.
    if role == "house" and (is_grid_meter or level not in power.levels[max(power.name_start - 1, 0) :]):
        return None
    return role
