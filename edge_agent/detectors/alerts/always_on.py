"""The always-on load rose or fell, by more than it wanders in this home."""

from bisect import bisect
from collections.abc import Iterator
from math import log
from typing import NamedTuple

import numpy as np

from edge_agent.detectors.alerts.base import DAY, DAYS_KEPT, USUAL_AFTER, AlertDetector, activity, quantile, whole_days
from edge_agent.detectors.base import Events
from edge_agent.model.findings import HalfHourReview

USUAL_DAYS, MIN_DAYS, QUIET_SLOTS, LIVED_IN_SHARE = 26, 7, 12, 0.45
MIN_WATTS, EACH_DAY_SHARE, MARGIN = 20, 0.35, 0.25
MIN_SIZE, MIN_RARITY, ONE_DAY, MIN_SCATTER_W, SCATTER_SHARE = 5.9, 4.8, 2.5, 2, 0.03
MAX_DAYS, EVERY_S = 7, 6 * 3600
HEATER_WATTS, HEATER_DAYS = 300, 3  # a day or two of heating is not yet always on
BACK_DAYS, BACK_SHARE = 2, 0.35
KWH_A_YEAR = 8.766  # of one watt
# A day's floor, and its quietest hours, in which a fridge's share shows too.
MEASURES = ("floor", "quiet")

Levels = list[float | None]
"""One for each 24 hours back from now, the oldest first."""


class Shift(NamedTuple):
    score: float
    days: int
    before: float
    after: float
    measure: str


class AlwaysOnDetector(AlertDetector):
    name = "always_on"
    WEARIES = 0.36

    def on_event(self, review: HalfHourReview) -> Events:
        if review.time % EVERY_S or self.diary.is_open("away") or (levels := self._levels()) is None:
            return ()
        if self.alert and (cleared := self._look_for_end(review, levels)):
            return cleared
        most_days = min((review.position - self.began) // DAY, MAX_DAYS)
        shifts = [shift for key in MEASURES for shift in _shifts(self._rebased(levels, key), most_days, key)]
        if not shifts or (shift := max(shifts)).score * self.eagerness < 1:
            return ()
        told = self.figures.get("after", 0) - self.figures.get("before", 0)
        is_back = self.alert and abs(shift.after - shift.before + told) < 1.5 * BACK_SHARE * abs(told)
        began = self._start(review, shift)
        if self.began and began - self.began < 2 * DAY and not is_back:  # the same change, whose size is now clearer
            self._note_shift(self.began, levels, shift.days, is_same=True)
            self.figures["after"] = self.figures.get("after", 0) + shift.after - shift.before
            return ()
        self._note_shift(began, levels, shift.days)
        since = self.days.time_of(self.began)
        if is_back:
            return self.clear(since, review.time)
        cleared = self.clear(review.time, review.time, is_usual=True)
        if self.diary.is_open("cold_appliance") or self.diary.is_open("left_on"):
            return cleared
        self.figures.update(before=shift.before, after=shift.after, measure=MEASURES.index(shift.measure))
        change = shift.after - shift.before
        evidence = {"before_w": shift.before, "after_w": shift.after, "kwh_per_year": change * KWH_A_YEAR}
        return [*cleared, *self.tell("always_on", since, review.time, watts=change, **evidence)]

    def _levels(self) -> dict[str, Levels] | None:
        means, is_known = whole_days(self.diary.at_home(self.days.recent(DAYS_KEPT * DAY)))
        if not is_known[-1] or is_known.sum() <= MIN_DAYS:
            return None
        busy = activity(means)
        is_known &= busy >= LIVED_IN_SHARE * quantile(busy[is_known], 0.5)  # people switch things off before they leave
        floors = np.fmin.reduce(self.days.recent(DAYS_KEPT * DAY, True).reshape(-1, DAY), axis=1)
        columns = floors.tolist(), (means[:, :QUIET_SLOTS].sum(axis=1) / QUIET_SLOTS).tolist()
        known = is_known.tolist()
        return {
            key: [level if ok else None for level, ok in zip(column, known, strict=True)]
            for key, column in zip(MEASURES, columns, strict=True)
        }

    def _rebased(self, levels: dict[str, Levels], key: str) -> Levels:
        """The days before the last shift as they would have been after it, so that the next is seen at once."""
        position, step = self.days.position, self.figures.get(f"{key} step", 0)
        since, older = (DAYS_KEPT - (position - at) // DAY for at in (self.began, self.figures.get("older", 0)))
        return [
            None if level is None or day < older or day == since - 1 else level + step * (day < since)
            for day, level in enumerate(levels[key])
        ]

    def _note_shift(self, began: int, levels: dict[str, Levels], days: int, *, is_same: bool = False) -> None:
        for key in MEASURES:
            own = self._rebased(levels, key)
            before, after = _known(own[-days - 1 - USUAL_DAYS : -days - 1]), _known(own[-days:])
            step = _middle(after) - _middle(before) if before and after else 0
            self.figures[f"{key} step"] = step + self.figures.get(f"{key} step", 0) * is_same
        if not is_same:
            self.figures["older"], self.began = self.began, began

    def _look_for_end(self, review: HalfHourReview, levels: dict[str, Levels]) -> Events:
        before, after = self.figures.get("before", 0), self.figures.get("after", 0)
        recent = _known(levels[MEASURES[bool(self.figures.get("measure"))]][-BACK_DAYS:])
        if len(recent) == BACK_DAYS and all(abs(level - before) < BACK_SHARE * abs(after - before) for level in recent):
            self._note_shift(review.position - BACK_DAYS * DAY, levels, BACK_DAYS)
            return self.clear(self.days.time_of(self.began), review.time)
        return (
            self.clear(review.time, review.time, is_usual=True)
            if review.position - self.began > 2 * USUAL_AFTER
            else ()
        )

    def _start(self, review: HalfHourReview, shift: Shift) -> int:
        """Between the last quiet spell at the old level, and the first at the new."""
        watts = self.days.recent((shift.days + 2) * DAY, shift.measure == "floor")
        lower, size = min(shift.before, shift.after), abs(shift.after - shift.before)
        is_low = watts < lower + size / 2
        is_next = ~is_low & (watts < lower + 1.5 * size)
        old, new = (is_low, is_next) if shift.after > shift.before else (is_next, is_low)
        # The lower level cannot be seen at all under the higher, so it is the surer sign.
        votes = np.cumsum(np.where(is_low, 4, 1) * (old.astype(int) - new))[: 2 * DAY + DAY * 3 // 4]
        best = np.flatnonzero(votes == votes.max())
        return review.position - len(watts) + int(best[0] + best[-1]) // 2 + 1


def _known(levels: Levels) -> list[float]:
    return sorted([level for level in levels if level is not None])


def _middle(ordered: list[float]) -> float:
    return (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def _shifts(levels: Levels, most_days: int, measure: str) -> Iterator[Shift]:
    """A shift counts if it is large beside the usual scatter, or if for days on end it goes where few days have."""
    for count in range(1, most_days + 1):
        if levels[-count] is None:
            return
        # The day between holds some of both levels.
        if len(usual := _known(levels[-USUAL_DAYS - count - 1 : -count - 1])) < MIN_DAYS:
            return
        before, recent = _middle(usual), _known(levels[-count:])
        change = _middle(recent) - before
        nearest = recent[0] if change > 0 else recent[-1]
        if change == 0 or (nearest - before) / change < EACH_DAY_SHARE:
            return
        if abs(change) < MIN_WATTS or (abs(change) > HEATER_WATTS and count < HEATER_DAYS):
            continue
        low, high = usual[len(usual) // 4], usual[3 * len(usual) // 4]
        scatter = 0.75 * ((high - low) / 2 + abs((high if change > 0 else low) - before))
        scatter += MIN_SCATTER_W + SCATTER_SHARE * abs(before)
        size = abs(change) / scatter / (ONE_DAY if count == 1 else (0.1 + 0.9 / count) ** 0.5)
        place = bisect(usual, nearest - MARGIN * change)
        rarity = log((len(usual) + 1) / ((len(usual) - place if change > 0 else place) + 0.5)) * count**0.5
        yield Shift(max(size / MIN_SIZE, rarity / MIN_RARITY), count, before, before + change, measure)
