"""Something large came on at once, and has stayed on far longer than anything of its size does here."""

import numpy as np
from numpy.typing import NDArray

from edge_agent.detectors.alerts.base import DAY, DAYS_KEPT, HOUR, AlertDetector, quantile
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

USUAL_LENGTH, MIN_LENGTH, MAX_LENGTH = 5 * HOUR, 7, 12 * HOUR
MIN_WATTS, MIN_OF_MEAN, SAME_SIZE, LONGER = 1000, 0.3, 0.97, 1.2
ONSET_SHARE, FLAT_SHARE = 0.45, 0.17
MIN_DAYS = 7


class LeftOnDetector(AlertDetector):
    name = "left_on"
    WEARIES = 0.22

    def on_event(self, review: HalfHourReview) -> Events:
        if self.alert:
            is_off = self.days.recent(1, True)[0] < self.figures.get("level", np.inf)
            if is_off or review.position - self.began > 3 * DAY:
                return self.clear(review.time - 1800, review.time, is_usual=not is_off)
        if self.alert or not review.is_high:
            return ()
        lows, least = (
            self.diary.at_home(self.days.recent(DAYS_KEPT * DAY, True)),
            max(round(USUAL_LENGTH / self._eagerness**0.5), MIN_LENGTH),
        )
        held = float(lows[-least:].min())
        if not held > MIN_WATTS / self._eagerness or np.count_nonzero(known := ~np.isnan(lows)) < MIN_DAYS * DAY:
            return ()
        lately = lows[-DAY - least : -least][known[-DAY - least : -least]]
        watts = held - (base := quantile(lately, 0.1) if len(lately) else held)
        if watts < max(MIN_WATTS, MIN_OF_MEAN * float(np.nanmean(lows))) / self.eagerness:
            return ()
        *earlier, length = _run_lengths(lows > base + SAME_SIZE * watts)
        longest = max(earlier, default=0)
        # Cold weather comes on by degrees, and a thermostat makes it uneven. A switch does neither.
        span = lows[-min(length, MAX_LENGTH) - 2 :]
        rises = np.nan_to_num(span[2:] - span[:-2])[: len(span) - 1 - least]
        length = len(span) - 2 - int(np.argmax(rises >= 0.9 * rises.max()))
        if length < LONGER * longest / min(self.eagerness, 1) or review.position - length < self.ended:
            return ()
        level, before = quantile(lows[-length:], 0.3), quantile(np.nan_to_num(lows[-length - 6 * HOUR : -length]), 0.3)
        if not (min(rises.max(), level - before) > ONSET_SHARE * watts and level - held < FLAT_SHARE * watts):
            return ()
        self.began, self.figures["level"] = review.position - length, base + watts / 2
        evidence = {"watts": watts, "duration_s": length * 3600 / HOUR, "usual_s": longest * 3600 / HOUR}
        return self.tell("left_on", self.days.time_of(self.began), review.time, **evidence)


def _run_lengths(is_on: NDArray[np.bool_]) -> list[int]:
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    return list((edges[1::2] - edges[::2]).tolist())
