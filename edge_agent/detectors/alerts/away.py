"""The home looks empty: for a day and a half, little has stood out from what runs by itself."""

import numpy as np

from edge_agent.detectors.alerts.base import DAY, DAYS_KEPT, HOUR, AlertDetector, Watts, activity, quantile, whole_days
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

QUIET_HOURS, MIN_DAYS, MAX_UNKNOWN = 38, 7, 4
# As shares of a usual day's activity and bustle, of which a home needs some least watts to be told by it.
QUIET_SHARE, MIN_ACTIVITY_W = 0.3, 100
STILL_SHARE, MIN_BUSTLE_W, TIMERS_SHARE = 0.2, 300, 0.75
RETURN_SHARE, RETURN_BUSY, RETURN_BUSTLING = 0.6, 2, 8


class AwayDetector(AlertDetector):
    name = "away"

    def on_event(self, review: HalfHourReview) -> Events:
        if not review.is_regular:
            return ()
        if self.alert:
            return self._look_for_return(review)
        length = round(QUIET_HOURS * HOUR / self.eagerness**0.5)
        recent = np.sort(self.days.recent(length))[None]
        if np.isnan(recent[0, -1 - MAX_UNKNOWN]) or review.position - self.ended < length:
            return ()
        active, bustling = float(activity(recent)[0]), float(_bustle(recent)[0])
        if active > 1.2 * TIMERS_SHARE * self.figures.get("usual", np.inf) and review.time % (7 * 86_400):
            return ()
        days, is_known = whole_days(self.days.recent(DAYS_KEPT * DAY)[:-length])
        if len(days := days[is_known]) < MIN_DAYS:
            return ()
        usual, bustle = quantile(activity(days), 0.5), quantile(_bustle(days), 0.5)
        self.figures["usual"] = usual
        is_quiet = usual >= MIN_ACTIVITY_W and active <= QUIET_SHARE * usual
        # A water heater goes on heating in an empty home, but only for a few half hours.
        is_still = bustle >= MIN_BUSTLE_W and bustling <= STILL_SHARE * bustle and active <= TIMERS_SHARE * usual
        quiet = float(recent[0, length // 4])
        if not (is_quiet or (is_still and np.nanmean(recent) - quiet <= STILL_SHARE * _use(days))):
            return ()
        most = float(np.nanmax(recent)) - quiet
        self.figures.update(busy=quiet + max(RETURN_SHARE * usual, 1.5 * most), bustling=quiet + max(bustle, 300) / 2)
        watts = self.days.recent(length + DAY // 2)
        lively = np.flatnonzero(watts[: DAY * 3 // 4] > quiet + (QUIET_SHARE * usual if is_quiet else bustle / 2))
        watts = watts[int(lively[-1]) + 1 if len(lively) else 0 :]
        self.began = review.position - len(watts)
        since, evidence = self.days.time_of(self.began), {"before_w": np.nanmean(days), "after_w": np.nanmean(watts)}
        return self.tell("away", since, review.time, duration_s=review.time - since, **evidence)

    def _look_for_return(self, review: HalfHourReview) -> Events:
        watts = self.days.recent(12 * HOUR)
        for key, least in (("busy", RETURN_BUSY), ("bustling", RETURN_BUSTLING)):
            if len(above := np.flatnonzero(watts > self.figures.get(key, 0))) >= least:
                return self.clear(self.days.time_of(review.position - len(watts) + int(above[0])), review.time)
        return self.clear(review.time, review.time, is_usual=True) if review.position - self.began > 90 * DAY else ()


def _use(days: Watts) -> float:
    """The mean watts beyond the quiet hours' on a usual day."""
    return quantile(np.nanmean(days, axis=1) - days[:, DAY // 4], 0.5)


def _bustle(days: Watts) -> Watts:
    """Of sorted days: how far a level that they hold for a quarter of the time stands above their quiet hours."""
    length = days.shape[1]
    return days[:, length * 3 // 4] - days[:, length // 4]
