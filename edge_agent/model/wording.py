"""Quantities as people write them."""


def watts(value: float, *, signed: bool = False) -> str:
    digits = 1 if 0 < abs(value) < 10 else 0
    return f"{value:{'+' if signed else ''},.{digits}f} W"


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.{0 if seconds >= 10 else 1}f} s"


def movement(before: float, after: float) -> str:
    if watts(before) == watts(after):
        return f"stayed at {watts(after)}"
    return f"{'rose' if after > before else 'fell'} from {watts(before)} to {watts(after)}"
