"""A load that comes at the same hours on most days, where there was none; new, or moved from other hours."""

from datetime import datetime

import numpy as np

from edge_agent.detectors.alerts.base import (
    DAY,
    DAYS_KEPT,
    HOUR,
    USUAL_AFTER,
    AlertDetector,
    HalfHourHistory,
    Watts,
    activity,
    median,
    whole_days,
)
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

SPAN, OWN_LEVEL = 2 * HOUR, DAY // 4
MIN_WATTS, HIGH_QUANTILE, SCATTER_SHARE = 600, 0.88, 0.3
TWO_DAYS = 1.6  # times the margin, for a load seen on two days and not three
MOVED_SHARE = 0.5
RECENT_DAYS, MIN_DAYS, EVERY_S = 4, 10, 12 * 3600


class ScheduleDetector(AlertDetector):
    name = "schedule"
    WEARIES = 0.4

    def __init__(self, diary: HalfHourHistory, new: float, moved: float) -> None:
        super().__init__(diary, max(new, moved))
        self._shares = {"new_load": new / self._eagerness, "moved_load": moved / self._eagerness}

    def on_event(self, review: HalfHourReview) -> Events:
        if not review.is_regular or review.time % EVERY_S != EVERY_S // 2 or self.diary.is_open("away"):
            return ()
        watts = self._by_the_clock(review)
        ordered, is_known = whole_days(watts)
        if not is_known[-1] or is_known[:-RECENT_DAYS].sum() < MIN_DAYS:
            return ()
        busy = activity(ordered)
        is_usual = is_known & (busy > 0.35 * np.sort(busy[is_known])[is_known.sum() * 3 // 4])
        is_usual[-RECENT_DAYS:] = False
        # Less each day's own level, so that a cold spell, which raises all its hours, is no new load.
        sums = np.cumsum(np.nan_to_num(watts - np.repeat(ordered[:, OWN_LEVEL], DAY)))
        loads = (sums - np.concatenate((np.zeros(SPAN), sums[:-SPAN]))).reshape(-1, DAY) / SPAN
        if self.alert and (cleared := self._look_for_end(review, loads)):
            return cleared
        if is_usual.sum() < MIN_DAYS or review.position - self.began < RECENT_DAYS * DAY:
            return ()
        usual, recent = np.sort(loads[is_usual], axis=0), loads[-RECENT_DAYS:]
        middle, high = usual[len(usual) // 2], usual[int(HIGH_QUANTILE * (len(usual) - 1) + 0.5)]
        margin = MIN_WATTS + SCATTER_SHARE * (high - middle)
        ranked = np.sort(recent, axis=0)
        scores = np.maximum(
            (ranked[-3] - high) / margin, (np.minimum(recent[-1], ranked[-2]) - usual[-1]) / margin / TWO_DAYS
        )
        if self.alert:  # the hours around the one that has been told are no news
            scores[(self._told_end(review) + np.arange(-4 * HOUR, 4 * HOUR + 1)) % DAY] = 0
        if scores.max() * self.eagerness < 1:
            return ()
        return self._describe(review, watts, recent - middle, int(scores.argmax()), usual, float(scores.max()))

    def _describe(
        self, review: HalfHourReview, watts: Watts, extra: Watts, end: int, usual: Watts, score: float
    ) -> Events:
        size = float(np.sort(extra[:, end])[-2])
        days = np.flatnonzero(extra[:, end] >= 0.7 * size)
        # Its shape, from the hours around it on the days that had it.
        stops = len(watts) - (RECENT_DAYS - days) * DAY + end + 1
        places = stops[:, None] + np.arange(-SPAN - 4 * HOUR, 4 * HOUR)
        padded = np.concatenate((np.nan_to_num(watts), np.zeros(4 * HOUR)))
        before = padded[places[0] - DAY * np.arange(1, MIN_DAYS + 1)[:, None]]
        shapes = padded[places] - median(before)
        shape = shapes.mean(axis=0)
        first = last = 4 * HOUR + int(shape[4 * HOUR : 4 * HOUR + SPAN].argmax())
        peak = shape[first]
        while first > 0 and shape[first - 1] > peak / 3:
            first -= 1
        while last + 1 < len(shape) and shape[last + 1] > peak / 3:
            last += 1
        wh = float(shape[first : last + 1].sum()) / HOUR
        began = review.position - len(watts) + int(places[0, first])
        since, lost = self.days.time_of(began), -extra[min(days[0] + 1, RECENT_DAYS - 1) :].min(axis=0)
        # It came from hours that were never without it.
        lost = np.minimum(lost, usual[len(usual) // 5] - usual[len(usual) // 2] + 1.3 * lost)
        origin = int(lost.argmax())
        is_moved = lost[origin] > MOVED_SHARE * size
        kind = "moved_load" if is_moved else "new_load"
        if score * self.eagerness * self._shares[kind] < 1 or wh <= 0:
            return ()
        cleared, self.began = self.clear(review.time, review.time, is_usual=True), began
        self.figures.update(
            hour=self.diary.hour_of(review.time + (end + 1) * 1800), level=float(usual[len(usual) // 2, end]) + size / 2
        )
        evidence = {
            "watts": float(median(shapes.max(axis=1))),
            "kwh_per_day": wh / 1000,
            "hour": self.diary.hour_of(since),
        }
        evidence["until_hour"] = self.diary.hour_of(since + (last + 1 - first) * 1800)
        if is_moved:
            evidence["usual_hour"] = self.diary.hour_of(review.time + (origin + 1 - SPAN // 2 - 1) * 1800)
        return [*cleared, *self.tell("moved_load" if is_moved else "new_load", since, review.time, **evidence)]

    def _told_end(self, review: HalfHourReview) -> int:
        return round((self.figures.get("hour", 0) - self.diary.hour_of(review.time)) * HOUR - 1) % DAY

    def _look_for_end(self, review: HalfHourReview, loads: Watts) -> Events:
        if (loads[-RECENT_DAYS - 1 :, self._told_end(review)] < self.figures.get("level", 0)).all():
            return self.clear(review.time - (RECENT_DAYS + 1) * 86_400, review.time)
        return self.clear(review.time, review.time, is_usual=True) if review.position - self.began > USUAL_AFTER else ()

    def _by_the_clock(self, review: HalfHourReview) -> Watts:
        """People keep their hours through a clock change, so the days before one are moved to match."""
        watts = self.diary.at_home(self.days.recent(DAYS_KEPT * DAY))

        def offset(back: int) -> int:
            moment = datetime.fromtimestamp(max(review.time - 1800 * back, 0), self.diary.zone)
            return round(moment.utcoffset().total_seconds() / 1800)  # type: ignore[union-attr]

        if offset(0) == offset(len(watts)):
            return watts
        moves = np.repeat([offset(0) - offset(back) for back in range(len(watts), 0, -DAY // 2)], DAY // 2)
        return np.asarray(watts.take(np.arange(len(watts)) + moves, mode="clip"), np.float32)
