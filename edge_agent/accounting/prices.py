"""The `[price]` section of the settings."""

from datetime import time, tzinfo
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from edge_agent.accounting.days import day_of
from edge_agent.model.settings import Section


class PricePeriod(Section):
    start: time
    end: time
    per_kwh: float


class PriceSettings(Section):
    per_kwh: float | None = None
    periods: tuple[PricePeriod, ...] = Field(default=(), max_length=48)
    export_per_kwh: float = 0
    currency: str = Field(default="", max_length=8)

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if self.periods and self.per_kwh is None:
            raise ValueError("periods need per_kwh, the price at all other times")
        return self

    def at(self, times: NDArray[np.float64], zone: tzinfo) -> NDArray[np.float64]:
        prices = np.full(len(times), self.per_kwh or 0.0)
        if not (self.periods and len(times)):
            return prices
        days, which = np.unique(times // 86_400, return_inverse=True)
        # A day's end is by the clock that it has had since the small hours.
        offsets = np.array([-day_of(zone, day * 86_400 + 43_200).end for day in days.tolist()])
        seconds = (times + offsets[which]) % 86_400
        for period in self.periods:
            start, end = (3600 * each.hour + 60 * each.minute for each in (period.start, period.end))
            prices[(seconds - start) % 86_400 < ((end - start) % 86_400 or 86_400)] = period.per_kwh
        return prices
