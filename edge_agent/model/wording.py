"""Quantities as people write them."""


def watts(value: float, *, signed: bool = False) -> str:
    digits = 1 if 0 < abs(value) < 10 else 0
    return f"{value:{'+' if signed else ''},.{digits}f} W"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.{0 if seconds >= 10 else 1}f} s"


def hour(of_day: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(of_day * 60) % 1440, 60))


def movement(before: float, after: float) -> str:
    if watts(before) == watts(after):
        return f"stayed at {watts(after)}"
    return f"{'rose' if after > before else 'fell'} from {watts(before)} to {watts(after)}"


def energy(wh: float) -> str:
    return f"{wh / 1000:,.2f} kWh" if wh >= 1000 else f"{wh:.{0 if wh >= 10 else 1}f} Wh"


def too_slow(cadence_s: float) -> str:
    return f"a reading every {duration(cadence_s)} is too slow to show appliances, which need one at least every minute"


def appliance(key: str, name: str | None, kind: str | None) -> str:
    return name or (f"the {kind.replace('_', ' ')}" if kind else f"appliance {key}")
