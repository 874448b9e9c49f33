"""`fleet changes`: whose pattern changed between two periods."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import jensenshannon

from edge_agent.analysis.fleet import plots
from edge_agent.analysis.fleet.clustering import cluster, shapes_of
from edge_agent.analysis.fleet.customers import Customer, Fleet, Period
from edge_agent.analysis.fleet.findings import FleetResult, rounded
from edge_agent.analysis.fleet.workers import LeftOut, Workers
from edge_agent.model.errors import InputError
from edge_agent.model.readings import Floats

DEFAULT_DAYS = 28
MIN_DAYS, MIN_SLOTS_A_DAY = 3, 16
MIN_FLEET_FOR_SEASON = 5
# Each day is described by these groups of numbers.
TIMING, TEXTURE, BASE, AMOUNT = slice(0, 24), slice(24, 31), slice(31, 34), slice(34, 35)
NIGHT = slice(2, 12)
# Days in a row resemble each other, so no number of them makes a difference of this size surprising.
USUAL_DRIFT = 0.5
TIMING_ALONE = 2.5
CHANGED_SHAPE, CHANGED_AMOUNT = 0.75, 3  # about one London home in fifteen passes either in a month
MAX_WEEKS = 4  # a longer period is cut into longer stretches


@dataclass(frozen=True)
class Blocks:
    """A period's described days, in equal stretches."""

    means: Floats
    variance: Floats
    """From day to day, within a stretch."""
    days: int

    @classmethod
    def of(cls, days: Floats, count: int) -> "Blocks":
        parts = np.array_split(days, count)
        variance = np.nanmean([np.nanvar(part, axis=0) for part in parts], axis=0)
        return cls(np.array([np.nanmean(part, axis=0) for part in parts]), np.nan_to_num(variance), len(parts[-1]))


@dataclass(frozen=True)
class Side:
    profile: Floats
    base_w: float
    whole: Blocks
    weeks: Blocks


def choose_periods(before: str | None, after: str | None, fleet: Period) -> tuple[Period, Period]:
    earlier = Period.parse(before, "--before") if before else None
    later = Period.parse(after, "--after") if after else None
    if later is None:
        later = (
            Period(earlier.last + 1, earlier.last + len(earlier))
            if earlier
            else Period(fleet.last - DEFAULT_DAYS + 1, fleet.last)
        )
    earlier = earlier or Period(later.first - len(later), later.first - 1)
    if max(earlier.first, later.first) <= min(earlier.last, later.last):
        raise InputError("--before and --after overlap; both of their dates are included")
    return earlier, later


def describe_days(table: Floats) -> Floats:
    """When power is used, how restless it is (which tells appliances apart), the base load, and the amount."""
    size = max(float(np.nanmean(np.abs(table))), 1.0)
    levels = np.sign(table) * np.log1p(np.abs(table) / (0.05 * size))  # logarithmic, yet defined for export
    hours = np.nanmean(levels.reshape(len(table), 24, 2), axis=2)
    lags = [(levels, lag) for lag in (1, 2, 3, 4)] + [(levels[:, NIGHT], lag) for lag in (1, 2, 3)]
    texture = [np.log(np.nanmean(np.abs(part[:, lag:] - part[:, :-lag]), axis=1) + 0.02) for part, lag in lags]
    base = np.array([*np.nanquantile(levels, [0.02, 0.1], axis=1), np.nanmedian(levels[:, NIGHT], axis=1)]) + np.log(
        size
    )
    amount = np.arcsinh(np.nanmean(table, axis=1) / 10)
    return np.column_stack([hours - np.nanmean(hours, axis=1, keepdims=True), *texture, *base, amount])


def filled_profile(table: Floats) -> Floats:
    """The mean day. A half hour that is missing on every day is taken from its neighbours."""
    profile, slots = np.nanmean(table, axis=0), np.arange(table.shape[1])
    known = np.isfinite(profile)
    return np.asarray(np.interp(slots, slots[known], profile[known], period=len(slots)))


def describe(customer: Customer, *periods: Period) -> list[Side]:
    sides = []
    for period in periods:
        table = customer.days(period)
        table = table[np.isfinite(table).sum(axis=1) >= MIN_SLOTS_A_DAY]
        if len(table) < (needed := max(MIN_DAYS, len(period) // 4)):
            raise LeftOut(f"it has readings on {len(table)} days of {period}, and {needed} are needed")
        days = describe_days(table)
        base = float(np.nanquantile(table, 0.05))
        weeks = Blocks.of(days, min(max(len(days) // 6, 1), MAX_WEEKS))
        sides.append(Side(filled_profile(table), base, Blocks.of(days, 1), weeks))
    return sides


def paper_indices(before: Floats, after: Floats) -> tuple[float, float, float]:
    """CPS as a share of the slopes, DD in kWh a half hour, and SI, which has no value when CPS is 0."""
    cps = float(((np.diff(before) >= 0) != (np.diff(after) >= 0)).mean())
    dd = float(np.std(before - after)) / 2000
    return cps, dd, dd / cps if cps else np.nan


def effects(pairs: list[tuple[Blocks, Blocks]], season: Floats) -> Iterator[Floats]:
    """For each customer, a row for each group and a column for each pair of stretches.

    An effect is the shift, less the fleet's, in units of the customer's own day-to-day spread.
    """
    spreads = np.array([(before.variance + after.variance) / 2 for before, after in pairs])
    for (before, after), spread in zip(pairs, np.sqrt(spreads + 0.1 * np.median(spreads, axis=0) + 1e-4), strict=True):
        shifts = np.nan_to_num(after.means[:, None] - before.means - season).reshape(-1, len(season))
        sizes = shifts / spread / (USUAL_DRIFT + np.sqrt(1 / before.days + 1 / after.days))
        yield np.sqrt([(sizes[:, group] ** 2).mean(axis=1) for group in (TIMING, TEXTURE, BASE, AMOUNT)])


def shape_effect(effect: Floats) -> float:
    """Between the most alike stretches. Another household differs in everything at once; a cold one does not."""
    timing, texture, base, _ = effect
    return float(np.maximum((timing**2 * texture * base) ** 0.25, timing / TIMING_ALONE).min())


def find_changes(fleet: Fleet, before: Period, after: Period, workers: Workers, seed: int) -> FleetResult:
    found = workers.each(fleet, describe, before, after)
    shifts = np.nan_to_num([later.whole.means[0] - earlier.whole.means[0] for earlier, later in found.values()])
    season = np.median(shifts, axis=0) * (len(found) >= MIN_FLEET_FOR_SEASON)
    overall = list(effects([(earlier.whole, later.whole) for earlier, later in found.values()], season))
    weekly = list(effects([(earlier.weeks, later.weeks) for earlier, later in found.values()], season))
    shapes = shapes_of(np.array([side.profile for sides in found.values() for side in sides]))
    clusters = cluster(shapes, np.random.default_rng(seed)).assign(shapes).reshape(-1, 2) + 1
    fleet_change = float(np.expm1(season[AMOUNT][0]))
    rows = []
    for index, (meter, (earlier, later)) in enumerate(found.items()):
        # A holiday moves a period's mean, but leaves some of its weeks as they were.
        shape = shape_effect(weekly[index]) ** 0.75 * shape_effect(overall[index]) ** 0.25
        _, _, base, amount = overall[index][:, 0]
        strengths = shape / CHANGED_SHAPE, amount / CHANGED_AMOUNT
        cps, dd, si = paper_indices(earlier.profile, later.profile)
        kwh = [side.profile.mean() * 24 / 1000 for side in (earlier, later)]
        rows.append(
            {
                "meter": meter,
                "score": rounded(max(strengths)),
                "flagged": bool(max(strengths) >= 1),
                "reason": _reason(earlier, later, strengths, base >= 1, fleet_change),
                "shape_score": rounded(strengths[0]),
                "amount_score": rounded(strengths[1]),
                "kwh_a_day_before": rounded(kwh[0]),
                "kwh_a_day_after": rounded(kwh[1]),
                "amount_change": rounded(kwh[1] / kwh[0] - 1) if kwh[0] > 0 else None,
                "shape_change": rounded(
                    jensenshannon(*(np.abs(shapes[2 * index : 2 * index + 2]) + 1e-12), base=2) ** 2, 5
                )
                or 0.0,
                "cps": rounded(cps),
                "dd": rounded(dd, 5),
                "si": rounded(si, 5),
                "cluster_before": int(clusters[index, 0]),
                "cluster_after": int(clusters[index, 1]),
            }
        )
    flagged = sum(bool(row["flagged"]) for row in rows)
    notes = [
        f"{flagged} of {len(rows):,} meters changed from {before} to {after}; "
        f"the fleet's use moved by {fleet_change:+.0%}."
    ]
    profiles = {meter: (sides[0].profile, sides[1].profile) for meter, sides in found.items()}
    summary = {"before": str(before), "after": str(after), "flagged": flagged, "fleet_change": rounded(fleet_change)}
    return FleetResult("changes", after, rows, fleet.left_out, notes, lambda: plots.changes(rows, profiles), summary)


def _reason(before: Side, after: Side, strengths: tuple[float, float], base_moved: bool, fleet_change: float) -> str:
    kwh = f"{before.profile.mean() * 0.024:,.1f} to {after.profile.mean() * 0.024:,.1f} kWh a day"
    if max(strengths) < 1:
        return f"no clear change against its own day-to-day variation ({kwh})"
    parts = [f"use went from {kwh}, while the fleet's moved by {fleet_change:+.0%}"]
    if strengths[0] >= 1:
        earlier, later = shapes_of(np.array([before.profile, after.profile]))
        gains = (later - earlier).reshape(24, 2).sum(axis=1)
        shape = (
            f"its day has another shape, with more around {gains.argmax():02}:00 and less around {gains.argmin():02}:00"
        )
        parts.insert(int(strengths[1] > strengths[0]), shape)
    if base_moved and round(before.base_w) != round(after.base_w):
        parts.append(f"base load went from {before.base_w:,.0f} to {after.base_w:,.0f} W")
    return "; ".join(parts)
