"""Keeps the series that gateways feed, and limits their number.

A series is one meter's readings in one role (grid, solar or battery), so its key is a pair such as `("home", "grid")`.
A series is created by its first reading. Each has a `Combiner`, which builds it from the messages of one or more
sources. A source is the user's configuration of how to read a gateway, which is a third-party device such as a Shelly.
"""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import get_args

from edge_agent.formats.gateways.clock import DeviceClock
from edge_agent.formats.gateways.combiner import Combiner
from edge_agent.formats.gateways.source_state import SeriesKey, SourceState
from edge_agent.model.errors import RefusedError
from edge_agent.model.readings import Role


class SeriesTable:
    """The state of every series. `grid_meters` starts with the names that the user has configured for grid meters."""

    def __init__(self, sources: Sequence[SourceState], grid_meters: Iterable[str], max_series: int) -> None:
        self.combiners: dict[SeriesKey, Combiner] = {}
        self.grid_meters = set(grid_meters)
        """The meters that have a grid series, or are configured to get one."""
        self.grid_clocks: dict[str, DeviceClock] = {}
        """The correction of each grid series' timestamps, by meter. The caller saves and restores these."""
        self.by_availability_topic: dict[str, dict[SeriesKey, SourceState]] = {}
        """For each topic on which a device reports going offline: the series that it feeds, each with its source."""

        self._sources = sources
        self._max_series = max_series
        self._availability_topics: dict[SeriesKey, set[str]] = {}  # the reverse of `by_availability_topic`
        self._eviction_candidates: OrderedDict[SeriesKey, None] = OrderedDict()  # an ordered set, oldest first

    def add_source(self, key: SeriesKey, source: SourceState, availability_topics: Iterable[str]) -> None:
        """Make a source feed a series, which is created if it is new. Raise RefusedError if there is no room for it."""
        meter, role = key
        if key not in self.combiners:
            self._add_series(key)
        if role == "grid":
            self.grid_meters.add(meter)
        source.attach(key, self.combiners[key])  # the source consults it to diagnose slow or missing readings
        for topic in availability_topics:
            self.by_availability_topic.setdefault(topic, {})[key] = source
            self._availability_topics.setdefault(key, set()).add(topic)

    def forget(self, meter: str) -> None:
        """Drop a meter's series in every role, and its clock."""
        self.grid_clocks.pop(meter, None)
        self.grid_meters.discard(meter)
        for role in get_args(Role):
            if (meter, role) in self.combiners:
                self._remove_series((meter, role))

    def _add_series(self, key: SeriesKey) -> None:
        if len(self.combiners) >= self._max_series:
            self._evict_unconfirmed_meter()
        if len(self.combiners) >= self._max_series:
            raise RefusedError("too_many_meters", f"gateways may feed at most {self._max_series:,} meters")
        meter, role = key
        clock = self.grid_clocks.setdefault(meter, DeviceClock()) if role == "grid" else DeviceClock()
        self.combiners[key] = Combiner(clock, role)
        self._eviction_candidates[key] = None

    def _remove_series(self, key: SeriesKey) -> None:
        del self.combiners[key]
        self._eviction_candidates.pop(key, None)
        for source in self._sources:
            source.detach(key)
        for topic in self._availability_topics.pop(key, ()):
            dependent_series = self.by_availability_topic[topic]
            del dependent_series[key]
            if not dependent_series:
                del self.by_availability_topic[topic]

    def _evict_unconfirmed_meter(self) -> None:
        """Forget the oldest meter that has reported only once, so that stray topics cannot crowd out real meters."""
        while self._eviction_candidates:
            (meter, _), _ = self._eviction_candidates.popitem(last=False)
            combiners = [self.combiners.get((meter, role)) for role in get_args(Role)]
            if not any(combiner is not None and combiner.has_reported_twice for combiner in combiners):
                self.forget(meter)
                return
