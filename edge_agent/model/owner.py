"""What an owner says of a meter and its appliances, and what they pay."""

from datetime import time, tzinfo
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, StrictBool, StringConstraints, model_validator

from edge_agent.model.days import day_of
from edge_agent.model.errors import InputError
from edge_agent.model.settings import Section


class NotFound(InputError):
    pass


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it must be one line of printable text")
    return text


Name = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1, max_length=100), AfterValidator(_printable)
]


class Amendment(Section):
    """Only what is given changes. A name or kind of null takes the owner's word back."""

    name: Name | None = None
    kind: Annotated[str, Field(pattern="^[a-z][a-z_]{0,29}$")] | None = None
    hidden: StrictBool = False
    merge_into: Annotated[str, Field(max_length=20)] | None = None


class MeterAmendment(Section):
    in_home_assistant: StrictBool


class Period(Section):
    start: time
    end: time
    per_kwh: float


class PriceSettings(Section):
    per_kwh: float | None = None
    periods: tuple[Period, ...] = Field(default=(), max_length=48)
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
