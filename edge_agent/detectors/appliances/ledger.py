"""Records the power that the mains carried and no run has claimed, so that runs never add up to more than the mains.

A run is one use of an appliance. A span is the time between two switchings, and its "spare" power is the mean watts
that are still unclaimed in it.
"""

from bisect import bisect_right
from collections.abc import Collection
from dataclasses import dataclass, field

from edge_agent.detectors.appliances.stored_keys import stored_as
from edge_agent.detectors.appliances.switching import Size

MAX_SPANS, RECENT_SPANS = 48, 24


@dataclass(slots=True)
class Ledger:
    """A step function of unclaimed power: `spare[k]` watts from `times[k]` to `times[k + 1]`."""

    __pydantic_config__ = stored_as(times="times", spare="spare")

    times: list[Size] = field(default_factory=list)
    spare: list[Size] = field(default_factory=list)

    def extend(self, time: float, energy: float) -> None:
        times = self.times
        if not times:
            times.append(time)
        elif time > times[-1]:
            self.spare.append(_short(max(energy, 0) / (time - times[-1])))
            times.append(time)

    def claim(self, start: float, end: float, watts: float, above: float = 0) -> float:
        """Take up to `watts` of what is spare `above` a level; return the watt-seconds."""
        times, spare, taken = self.times, self.spare, 0.0
        for k in range(self._cut(start), self._cut(end)):
            share = min(watts, spare[k] - above)
            if share > 0:
                spare[k] = _short(spare[k] - share)
                taken += share * (times[k + 1] - times[k])
        return taken

    def held_since(self, watts: float) -> float:
        """From when at least this much has been spare."""
        k = len(self.spare)
        while k and self.spare[k - 1] >= watts:
            k -= 1
        return self.times[k]

    def shrink(self, starts: Collection[float]) -> None:
        """Older spans join at their least power, which still holds any load that was on throughout them."""
        old = len(self.spare) - RECENT_SPANS
        times, spare = self.times[:1], self.spare[:1]
        for time, watts in zip(self.times[1:old], self.spare[1:old], strict=True):
            if time in starts:
                times.append(time)
                spare.append(watts)
            else:
                spare[-1] = min(spare[-1], watts)
        self.times[:old], self.spare[:old] = times, spare

    def _cut(self, time: float) -> int:
        """The span that starts at this time."""
        times = self.times
        k = bisect_right(times, time)
        if k == 0 or k == len(times) or times[k - 1] == time:
            return max(k - 1, 0)
        times.insert(k, time)
        self.spare.insert(k, self.spare[k - 1])
        return k


def _short(watts: float) -> float:
    """Rounded down to few digits, as the ledger is written with every event."""
    return watts * 8 // 1 / 8
