"""Formats quantities and short phrases for people, in the same way for messages, reports and the page."""

DURATION_UNITS = (("days", 86_400), ("h", 3600), ("min", 60))  # Each unit with its length in seconds.
MINUTES_PER_DAY = 1440


def watts(value: float, *, signed: bool = False) -> str:
    """Format a power, such as `2,150 W`, with one decimal below 10 W."""
    digits = 1 if 0 < abs(value) < 10 else 0
    sign = "+" if signed else ""
    return f"{value:{sign},.{digits}f} W"


def duration(seconds: float) -> str:
    """Format a duration in the largest unit of which it holds at least two, such as `90 min` or `3 h`."""
    for unit, unit_s in DURATION_UNITS:
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.0f} {unit}"
    digits = 0 if seconds >= 10 else 1
    return f"{seconds:.{digits}f} s"


def confidence(probability: float) -> str:
    """Format a probability in whole per cent, such as `98%`. It is rounded down, so that it never overstates."""
    percent = int(round(probability * 100, 6))
    return f"{percent}%" if percent else "under 1%"


def hour(of_day: float) -> str:
    """Format hours since midnight as a time of day: 1.5 gives `01:30`."""
    hours, minutes = divmod(round(of_day * 60) % MINUTES_PER_DAY, 60)
    return f"{hours:02}:{minutes:02}"


def movement(before: float, after: float) -> str:
    """Describe a change of power, such as `rose from 80 W to 95 W`."""
    if watts(before) == watts(after):
        return f"stayed at {watts(after)}"
    verb = "rose" if after > before else "fell"
    return f"{verb} from {watts(before)} to {watts(after)}"


def energy(wh: float) -> str:
    """Format an energy, such as `35 Wh` or `1.20 kWh`."""
    if wh >= 1000:
        return f"{wh / 1000:,.2f} kWh"
    digits = 0 if wh >= 10 else 1
    return f"{wh:.{digits}f} Wh"


def too_slow(cadence_s: float) -> str:
    """Explain that readings so far apart cannot show appliances."""
    return f"a reading every {duration(cadence_s)} is too slow to show appliances, which need one at least every minute"


def appliance(appliance_id: str, name: str | None, kind: str | None) -> str:
    """Refer to an appliance by its name, or else by its kind, or else by its id."""
    if name:
        return name
    if kind:
        return f"the {kind.replace('_', ' ')}"
    return f"appliance {appliance_id}"
