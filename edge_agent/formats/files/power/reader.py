"""The one reader of power files. It says how it understood a file, and stops where it cannot tell."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from edge_agent.formats.files.opening import plain_stem
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import units
from edge_agent.formats.files.power.columns import power_columns as columns
from edge_agent.formats.files.power.columns.header import find_layout
from edge_agent.formats.files.power.columns.label_columns import find_late_label
from edge_agent.formats.files.power.quantities import Sample
from edge_agent.formats.files.power.records import Channel, TableReadings
from edge_agent.formats.files.power.selection import Selection
from edge_agent.formats.files.power.series import USUAL_HOLD_S, MeterSeries, Part, Summary
from edge_agent.formats.files.power.tables import open_table
from edge_agent.formats.files.power.times import spacing
from edge_agent.formats.files.power.vocabulary import FUEL, Unit, parse_unit, words
from edge_agent.model import wording
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import meter_name

SAMPLED_READINGS = 50_000


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Makes sure that an error says which file it is about."""
    try:
        yield
    except InputError as error:
        raise error if str(path) in str(error) else InputError(f"{path}: {error}") from None


class PowerFile:
    """`as_fleet` takes columns that are not clearly one meter's for a meter each, and leaves out revised rows."""

    def __init__(self, path: Path, options: ReadOptions, *, as_fleet: bool = False) -> None:
        self.path, self._options, self._as_fleet = path, options, as_fleet
        self._span = options.span
        self._given_unit = parse_unit(options.unit) if options.unit else None
        with naming(path):
            table = open_table(path)
            layout = self._layout = find_layout(table, options)
            self._selection = Selection(layout, options, as_fleet)
            self._is_wide, self._notes = self._selection.is_wide, self._selection.notes
            self._records = TableReadings(table, layout, options, drop_doubtful=as_fleet)
            if self._records.spool.clashes > self._records.read / 50 and find_late_label(table, layout):
                self._records = TableReadings(table, layout, options, drop_doubtful=as_fleet)
            for name in self._selection.of_registers if not any(c.register for c in self._records.channels) else ():
                if not columns.matching(name, [channel.heading for channel in self._records.channels]):
                    columns.find_column(name, layout.names, "--column")
            self._channels = self._by_meter()
        self.meters = list(self._channels)
        names = [self._layout.names[column] for column in self._layout.values] if self._is_wide else []
        self.empty_meters = [name for name in map(meter_name, names) if name not in self._channels]

    def series(self, meter: str) -> tuple[MeterSeries, Summary]:
        with naming(self.path):
            series = self._interpret(meter, self._channels[meter])
            summary = series.summary()
            # A spreadsheet may have dropped the seconds of quick readings, and their mean is then right.
            if (series.quantity != "power" or summary.interval > 60) and summary.conflicts > summary.readings / 4:
                raise InputError(
                    f"{summary.conflicts:,} times have several different values; if these are several "
                    "meters, name the column that tells them apart with --meter-column"
                )
        return series, summary

    def explain(self, *summaries: Summary) -> str:
        """How the file was understood, once `series` has been asked for."""
        records, layout, summary = self._records, self._layout, Summary.total(summaries)
        time = records.time_description
        if records.has_wall_times:
            time += f", in {zone}" if (zone := records.times.zone_source) else ", taken as UTC (--timezone)"
        lines = [time + (", decimal comma" if records.decimal_mark == "," else "")]
        if layout.meter is not None or self._is_wide:
            where = "a column each" if layout.meter is None else f"named in {excerpt(layout.names[layout.meter])}"
            lines.append(f"{len(self.meters):,} meter{'s' * (len(self.meters) != 1)}, {where}")
        lines += list(self._notes)[:6]
        skipped = [
            str(records.skipped),
            f"{summary.repeats:,} repeating a time ({summary.conflicts:,} with another value)" * bool(summary.repeats),
            f"{summary.impossible:,} beyond a gigawatt" * bool(summary.impossible),
        ]
        lines.append(f"rows skipped: {'; '.join(filter(None, skipped)) or 'none'}")
        if summary.folded:
            lines.append("an hour comes twice, as when clocks go back, and is merged; --timezone keeps it apart")
        lines.append(
            f"{summary.readings:,} readings, about every {wording.duration(summary.interval)}, "
            f"{_moment(summary.first)} to {_moment(summary.last)} UTC, {summary.kwh:,.3f} kWh in total"
        )
        return f"{self.path.name}: " + "\n  ".join(lines)

    def _by_meter(self) -> dict[str, list[Channel]]:
        found: dict[str, list[Channel]] = defaultdict(list)
        for channel in self._records.channels:
            found[self._layout.names[channel.column] if self._is_wide else channel.meter].append(channel)
        # A gas or water meter beside the electricity meter is passed over.
        found = {k: own for k, own in found.items() if not all(words(c.register) & FUEL for c in own)} or found
        wanted = self._options.meter
        if wanted and len(found) > 1:
            fitting = columns.matching(wanted, list(found))
            if len(fitting) != 1:
                raise InputError(f"--meter {excerpt(wanted)} must be one of {columns.listing(list(found))}")
            found = {fitting[0]: found[fitting[0]]}
        if len(found) == 1:
            (label, channels), names = found.popitem(), self._layout.names
            is_one_of_many = self._options.columns and len(names) > 12 and len(channels) == 1
            own = label or (names[channels[0].column] if is_one_of_many else plain_stem(self.path))
            return {wanted or meter_name(own): channels}
        named = {meter_name(label): channels for label, channels in found.items()}
        if len(named) < len(found):
            raise InputError("some meters' names differ only in characters that a topic cannot hold: / + #")
        return named

    def _sample(self, channels: list[Channel]) -> Sample:
        records = np.empty((0, 2))
        for window in self._records.spool.windows([self._records.channels[channel] for channel in channels]):
            if len(records := np.concatenate([records, *window])) >= SAMPLED_READINGS:
                break
        times, firsts = np.unique(records[:, 0], return_index=True)
        return Sample(times, records[firsts, 1])

    def _stated_unit(self, name: str, channel: Channel) -> Unit | None:
        layout, stem = self._layout, plain_stem(self.path)
        nearest = [channel.heading, layout.units.get(channel.column, ""), channel.register, channel.meter]
        nearest += [layout.names[layout.values[0]]] * (layout.slots is not None)
        stated = self._records.cell_unit or units.stated_unit(name, nearest, [layout.titles, stem])
        if word := units.fuel_in(f"{layout.titles} {stem}"):
            if not (stated or self._options.columns):
                raise units.not_electricity(word, "; if it is electricity after all, name its column with --column")
            self._notes[f"its title or name says {excerpt(word)}: is this electricity?"] = None
        return self._given_unit or stated

    def _interpret(self, meter: str, channels: list[Channel]) -> MeterSeries:
        options, records, named = self._options, self._records, self._selection.parts(channels, self._sample)
        found = {
            name: units.Evidence(self._sample(own), self._stated_unit(name, own[0])) for name, own in named.items()
        }
        if len(self.meters) > 1 and not self._as_fleet and not any(each.unit for each in found.values()):
            listed = columns.listing(self.meters)
            raise InputError(f"there are several meters and no unit; pick one of {listed} with --meter, or give --unit")
        quantity, unit, lead, source = units.judge(found, channels[0].meter, options.counter, self._as_fleet)
        called = {name for name, own in named.items() if self._selection.is_called_export(own[0])}
        exports = called | set(filter(columns.is_export, named))
        parts = []
        for name, own in named.items():
            # Some files give export a minus sign already.
            is_taken_away = (
                name in exports and (called or len(exports) < len(named)) and found[name].sample.values.sum() >= 0
            )
            factor = (found[name].unit or unit).factor * (-1 if is_taken_away else 1)
            parts.append(Part(name, tuple(records.channels[block] for block in own), factor))
        formula = " ".join(f"{'-' if part.factor < 0 else '+'} {excerpt(part.name, 60)}" for part in parts)
        subject = "values" if self._is_wide or not lead else formula.removeprefix("+ ")
        self._notes[f"{subject}: {quantity} in {unit.name}{source}"] = None
        sample, ends, holds_s = found[lead].sample, spacing.Verdict(False), USUAL_HOLD_S * (quantity == "power")
        if quantity != "counter" and not records.times.has_numbered_slots:
            ends = spacing.are_ends(self._layout, options, records.walls, sample.interval)
        if quantity == "power" and options.hold is None and spacing.is_on_change(sample):
            holds_s = spacing.LONGEST_QUIET_S
            self._notes["it has a row only when the power changes, so each stands for up to 6 h (--hold 90)"] = None
        self._notes.update(dict.fromkeys(filter(None, [ends.note])))
        return MeterSeries(
            meter,
            records.spool,
            parts,
            quantity,
            self._span,
            needs_every_part=quantity == "power"
            and not any(words(name) & {"t1", "t2"} for name in named)
            and len({own[0].register for own in named.values()} if exports else ()) < 2,
            stamps_are_ends=ends.is_so,
            may_fold=records.has_wall_times and not records.times.zone_source,
            holds_s=options.hold if options.hold and quantity == "power" else holds_s,
        )


def _moment(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M}"
