"""The `[price]` section of the settings, and the price of a kWh at any time."""

from datetime import time, tzinfo
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from edge_agent.accounting.days import day_of
from edge_agent.model.readings import Floats
from edge_agent.model.settings import Section

DAY_S = 86_400


class PricePeriod(Section):
    """A daily span of local time with a price of its own. It may pass midnight, and equal times mean the whole day."""

    start: time
    end: time
    per_kwh: float

    def contains(self, seconds_of_day: Floats) -> NDArray[np.bool_]:
        """Return which of these local times, in seconds since midnight, lie in the period."""
        start_s = 3600 * self.start.hour + 60 * self.start.minute
        end_s = 3600 * self.end.hour + 60 * self.end.minute
        length_s = (end_s - start_s) % DAY_S or DAY_S
        return (seconds_of_day - start_s) % DAY_S < length_s


class PriceSettings(Section):
    """A tariff: a price for imports, which time-of-use periods may replace, and a price for exports."""

    per_kwh: float | None = None
    """The import price outside the periods, in whole units of the currency. With None, no costs are shown."""
    periods: tuple[PricePeriod, ...] = Field(default=(), max_length=48)
    export_per_kwh: float = 0
    """What the home is paid for an exported kWh, so a positive value lowers the cost."""
    currency: str = Field(default="", max_length=8)

    @model_validator(mode="after")
    def _check_has_base_price(self) -> Self:
        if self.periods and self.per_kwh is None:
            raise ValueError("periods need per_kwh, the price at all other times")
        return self

    def at(self, times: Floats, zone: tzinfo) -> Floats:
        """Return the import price at each epoch time, or 0 if none is set. Of overlapping periods, the last applies."""
        prices = np.full(len(times), self.per_kwh or 0.0)
        if self.periods and len(times):
            seconds_of_day = _local_seconds_of_day(times, zone)
            for period in self.periods:
                prices[period.contains(seconds_of_day)] = period.per_kwh
        return prices


def _local_seconds_of_day(times: Floats, zone: tzinfo) -> Floats:
    """Convert epoch times to seconds since local midnight.

    For speed, the zone is consulted once for each UTC day, so some hours around a clock change are off by an hour.
    """
    utc_days, day_index = np.unique(times // DAY_S, return_inverse=True)
    # Take the `end` of the local day that contains each UTC noon. Modulo a day, any nearby local midnight would do.
    midnights = np.array([day_of(zone, day * DAY_S + DAY_S // 2).end for day in utc_days.tolist()])
    seconds: Floats = (times - midnights[day_index]) % DAY_S
    return seconds
