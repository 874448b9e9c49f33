"""Works out a meter's role from its name: the grid, the house's load, solar, a battery or a single circuit.

A name's levels are the parts of its topic and then its payload keys. The last levels name the value, and the earlier
ones the device. Each word has a meaning: `pv` and `inverter` both mean SOLAR, and `in` means IMPORT.

    device levels   value levels        role      because
    home/garage     power               circuit   the last word for a role decides
    home            power               house     it is the only word for a role
    home/cellar     power               None      "house" counts only in the value's levels or the one before
    inverter        import_power        solar     "solar" is in the last two levels
    inverter/ac     import_power        grid      import or export outweighs a "solar" that comes earlier
    grid/now        production_power    solar     production with no consumption outweighs the device's levels
    cellar          power_in            grid      with no word for a role, the direction decides
"""

from collections.abc import Sequence

from edge_agent.app.onboarding.discover.names import SignalName
from edge_agent.app.onboarding.discover.quantities import PowerSignal
from edge_agent.app.onboarding.discover.words import Meaning, Words, meanings

# If one level of a name has words for several roles, the earliest here is used.
ROLE_OF_MEANING = {
    Meaning.GRID: "grid",
    Meaning.BATTERY: "battery",
    Meaning.SOLAR: "solar",
    Meaning.CIRCUIT: "circuit",
    Meaning.HOUSE: "house",
}
WHOLE_HOME_ROLES = ("grid", "house")

# The directions in which power flows. Each is also the sign with which a value counts towards the net power.
INWARD = 1  # towards the home's loads, from the grid or a battery
OUTWARD = -1
NO_DIRECTION = 0


def direction_in(word_meanings: set[Meaning]) -> int:
    """Return the direction that a name gives: INWARD, OUTWARD or NO_DIRECTION.

    Consumption counts as import, and production as export, because a device that reports both is taken to measure the
    two directions of one connection.
    """
    # Export is tested first, because "feed in" also has a word for import.
    if word_meanings & {Meaning.EXPORT, Meaning.PRODUCTION, Meaning.CHARGE}:
        return OUTWARD
    if word_meanings & {Meaning.IMPORT, Meaning.CONSUMPTION, Meaning.DISCHARGE}:
        return INWARD
    return NO_DIRECTION


def role_of(group: Sequence[PowerSignal]) -> str | None:
    """Return the role of signals that add up to one meter, or None if nothing indicates one.

    The words for a role are taken from the first signal's name, and the directions from all of them.
    """
    preset = group[0].signal.preset
    name = group[0].name
    # A preset is the built-in decoder for one kind of gateway. Its "grid" is only a default, so that does not decide.
    if preset.reads_this_signal and preset.default_role != "grid":
        return preset.default_role
    value_meanings = {meaning for power in group for meaning in power.name.value_meanings}
    if Meaning.DISCHARGE in value_meanings:
        return "battery"

    has_both_directions = {INWARD, OUTWARD} <= {direction_in(power.name.value_meanings) for power in group}
    has_import_or_export = bool(value_meanings & {Meaning.IMPORT, Meaning.EXPORT})
    # A few presets are for gateways that are made to read the utility's meter, such as a P1 reader.
    looks_like_grid_meter = preset.is_for_grid_meters or has_both_directions
    may_be_house = not looks_like_grid_meter

    is_only_production = Meaning.PRODUCTION in value_meanings and not has_both_directions
    if is_only_production and _last_role_in(name.value_levels, may_be_house=may_be_house) is None:
        return "solar"
    role = _role_in_name(name, may_be_house=may_be_house)
    if role == "solar" and has_import_or_export and Meaning.SOLAR not in meanings(*name.levels[-2:]):
        return "grid"  # a solar device that also measures the grid
    if role is not None:
        return role

    if looks_like_grid_meter or has_import_or_export or Meaning.METER in name.all_meanings:
        return "grid"
    if Meaning.CHARGE in value_meanings:
        return "circuit"  # it reports no discharge, so it is taken for a charger and not a battery
    if Meaning.CONSUMPTION in value_meanings:
        return "house"
    return None


def _role_in_name(name: SignalName, *, may_be_house: bool) -> str | None:
    """Return the last role that a name mentions. Many topics start with `home/`, so "house" must be near the value."""
    role_near_value = _last_role_in(name.value_and_parent_levels, may_be_house=may_be_house)
    return role_near_value or _last_role_in(name.device_levels, may_be_house=False)


def _last_role_in(levels: list[Words], *, may_be_house: bool) -> str | None:
    """Return the role of the last of these levels that has a word for one."""
    for level in reversed(levels):
        level_meanings = meanings(level)
        for meaning, role in ROLE_OF_MEANING.items():
            if meaning in level_meanings and (may_be_house or role != "house"):
                return role
    return None
