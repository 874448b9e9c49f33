"""The timing of sample and hold, for devices that report only when their value changes.

Such a device is silent under a steady load, but the detectors need further readings to confirm a change. The agent
therefore repeats the last value. The first repeat is delayed, so that the device can correct an outlier before a
repeat confirms it.
"""

from typing import NamedTuple

from edge_agent.model.readings import Role

HOLD_EVERY_S = 10.0  # the time between repeats, which is short enough for appliance events
DEFAULT_DELAY_S = 3  # the time from a report to its first repeat
# Zigbee2MQTT resends the cached power whenever another value, such as the voltage, changes. Those messages are dropped,
# so the delay must be long enough for the device's next real measurement.
CACHED_DELAY_S = 14

# A device whose usual interval lies in this range is given time for its next report instead of a fixed delay.
MIN_REGULAR_INTERVAL_S = 2
MAX_REGULAR_INTERVAL_S = 11
REGULAR_DELAY_FACTOR = 1.4  # the delay for such a device, as a multiple of its usual interval

# Solar and battery power drift between reports, so their value is repeated only when reports are overdue.
SOLAR_BATTERY_PERIOD_FACTOR = 2.5  # the time between repeats, as a multiple of the usual interval
MAX_SOLAR_BATTERY_PERIOD_S = 600  # the longest time between repeats


class HoldSchedule(NamedTuple):
    """When a held value is repeated."""

    delay_s: float
    """From the report to the first repeat."""
    period_s: float
    """Between repeats."""


def hold_schedule(role: Role, usual_interval_s: float, *, is_cached: bool) -> HoldSchedule:
    """Choose when to repeat a device's value, from its usual time between reports (0 if that is unknown).

    `role` is "grid", "solar" or "battery". `is_cached` says that the gateway resends old values in its messages.
    """
    if role != "grid":
        overdue_s = SOLAR_BATTERY_PERIOD_FACTOR * usual_interval_s
        period_s = min(max(overdue_s, HOLD_EVERY_S), MAX_SOLAR_BATTERY_PERIOD_S)
        return HoldSchedule(delay_s=period_s, period_s=period_s)
    if MIN_REGULAR_INTERVAL_S < usual_interval_s <= MAX_REGULAR_INTERVAL_S:
        return HoldSchedule(REGULAR_DELAY_FACTOR * usual_interval_s, HOLD_EVERY_S)
    reports_often = 0 < usual_interval_s <= MIN_REGULAR_INTERVAL_S
    if is_cached and not reports_often:
        return HoldSchedule(CACHED_DELAY_S, HOLD_EVERY_S)
    return HoldSchedule(DEFAULT_DELAY_S, HOLD_EVERY_S)
