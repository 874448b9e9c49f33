"""Runs all the stages of reading a power file: takes a path and options, and returns a series of watts for each meter.

    time,              home,  direction,  Energy (kWh),  Cost
    2024-03-01 00:00,  A,     import,     0.4,           0.12
    2024-03-01 00:00,  A,     export,     0.1,           0.01
    2024-03-01 00:00,  A,     reactive,   0.2,           0
    2024-03-01 00:00,  B,     import,     0.7,           0.21
    ...

1. `find_layout` decides what each column holds. The layout has the columns' `names`, and identifies them by index:
   here its `meter_column` is 1, and its `value_columns` are [3, 4].
2. `select_columns` narrows the value columns to those that the user named, or else to those that are named as power or
   energy. It drops "Cost".
3. `TableReadings` parses the rows, and divides the readings into channels. A channel is the readings of one `column`
   that share a `meter_label` ("A") and a `register` ("import"). These rows give four channels.
4. This module groups the channels by meter, and names the meters "A" and "B".
5. For one meter, `TermSelector` chooses the terms of the sum that gives its net power, again by the user's choice or by
   their names. For A, they are import and export.
6. `SeriesBuilder` decides the terms' unit and signs, and returns the series: import minus export, in watts.

The stages make notes on their decisions, which `explain` reports to the user.
"""

from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

from edge_agent.formats.files.opening import base_name, errors_with_path
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.channels import TableChannel
from edge_agent.formats.files.power.columns.header import find_layout
from edge_agent.formats.files.power.columns.late_labels import assign_late_label
from edge_agent.formats.files.power.columns.names import matching_names, quote_names
from edge_agent.formats.files.power.records import TableReadings
from edge_agent.formats.files.power.selection import TermSelector, select_columns
from edge_agent.formats.files.power.series import MeterSeries, SeriesSummary
from edge_agent.formats.files.power.series_builder import SeriesBuilder
from edge_agent.formats.files.power.tables import open_table
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.vocabulary import FUEL, parse_unit, words
from edge_agent.model import wording
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import to_meter_name

# A conflict is a repeated timestamp with a different value. Many conflicts suggest several meters in one column.
READINGS_PER_CONFLICT_TO_SEARCH = 50  # with over one conflict in this many readings, a label column is searched for
READINGS_PER_CONFLICT_TO_REFUSE = 4  # with over one conflict in this many readings, the meter is refused
MAX_COLUMNS_OF_A_HOME = 12  # in a wider table, a single selected column gives the meter its name
MAX_INTERVAL_LACKING_SECONDS_S = 60  # times that are cut to whole minutes are at most this far apart
MAX_NOTES = 6  # keeps the explanation short when a file has many meters


class PowerFile:
    """A file of power or energy readings, with one or more meters. The constructor parses the whole file.

    `source` is its path, or a table that is already in memory.

    `as_fleet` is for analyses of many homes. It takes columns that do not clearly belong to one meter as a meter each,
    skips estimated and revised rows, and assumes kWh if no unit is stated.
    """

    def __init__(self, source: Path | Table, options: ReadOptions, *, as_fleet: bool = False) -> None:
        path = source.path if isinstance(source, Table) else source
        self.path = path
        self._options = options
        self._as_fleet = as_fleet
        # The options are parsed first, so that an error in one does not get the file's path as a prefix.
        since_and_until = options.span
        user_unit = parse_unit(options.unit) if options.unit else None
        self._notes: dict[str, None] = {}  # an ordered set, since many meters may cause the same note
        with errors_with_path(path):
            table = source if isinstance(source, Table) else open_table(path)
            self._layout = find_layout(table, options)
            selection = select_columns(self._layout, options, as_fleet)
            self._layout.value_columns = selection.columns
            self._one_meter_per_column = selection.one_meter_per_column
            self._readings = self._parse_rows(table)
            self._selector = TermSelector(self._layout, options, selection, self._readings.first_readings, self._note)
            # A `--column` may name a register or a later header's column, so it can be checked only now.
            self._selector.refuse_unknown_column_names(self._readings.channels)
            self._channels_of_meter = self._name_meters(self._group_by_meter())
        self.meters = list(self._channels_of_meter)
        """The names of the meters that have readings."""
        self.empty_meters: list[str] = []
        """The names of the meters that have a column of their own, but no readings in it."""
        if self._one_meter_per_column:
            column_meters = [to_meter_name(self._layout.names[column]) for column in self._layout.value_columns]
            self.empty_meters = [meter for meter in column_meters if meter not in self._channels_of_meter]
        self._builder = SeriesBuilder(
            self._readings,
            options,
            user_unit,
            since_and_until,
            texts_about_file=[self._layout.text_above_header, base_name(path)],
            meters=self.meters,
            one_meter_per_column=self._one_meter_per_column,
            assume_kwh=as_fleet,
            note=self._note,
        )

    def series(self, meter: str) -> tuple[MeterSeries, SeriesSummary]:
        """Build the net power of one of `meters`, and add notes for `explain`.

        The summary that is returned with it has its totals, and the counts of readings that were merged or dropped.
        """
        with errors_with_path(self.path):
            channels = self._channels_of_meter[meter]
            terms = self._selector.select_terms(channels)
            series = self._builder.build(meter, terms, meter_label=channels[0].meter_label)
            summary = series.summary()
            # A spreadsheet may have dropped the seconds from the times of fast power readings. That is harmless,
            # because a series takes the mean of the powers that share a time.
            may_lack_seconds = series.quantity == "power" and summary.interval <= MAX_INTERVAL_LACKING_SECONDS_S
            if summary.conflicts > summary.readings / READINGS_PER_CONFLICT_TO_REFUSE and not may_lack_seconds:
                raise InputError(
                    f"{summary.conflicts:,} timestamps have several different values; if the file holds several "
                    "meters, name the column that identifies them with --meter-column"
                )
        return series, summary

    def explain(self, *summaries: SeriesSummary) -> str:
        """Return several lines that tell the user how the file was read, given the summaries from `series`."""
        total = SeriesSummary.total(summaries)
        lines = [self._readings.describe_times()]
        if self._readings.decimal_mark == ",":
            lines[0] += "; numbers have a decimal comma"
        meter_count = "1 meter" if len(self.meters) == 1 else f"{len(self.meters):,} meters"
        if self._layout.meter_column is not None:
            lines.append(f"{meter_count}, named in column {excerpt(self._layout.names[self._layout.meter_column])}")
        elif self._one_meter_per_column:
            lines.append(f"{meter_count}, one per column")
        lines += list(self._notes)[:MAX_NOTES]
        if len(self._notes) > MAX_NOTES:
            lines.append(f"more notes, not shown: {len(self._notes) - MAX_NOTES:,}")
        lines.append(f"rows skipped: {self._describe_skipped_rows(total)}")
        if total.clock_change_repeats:
            lines.append(
                "one hour occurs twice, as when the clocks go back, and was merged; --timezone keeps the two apart"
            )
        lines.append(
            f"{total.readings:,} readings, about every {wording.duration(total.interval)}, "
            f"{_format_time(total.first)} to {_format_time(total.last)} UTC, {total.kwh:,.3f} kWh in total"
        )
        return f"{self.path.name}: " + "\n  ".join(lines)

    def _note(self, text: str) -> None:
        self._notes[text] = None

    def _describe_skipped_rows(self, total: SeriesSummary) -> str:
        """List the rows that gave no reading of their own. That includes those merged with a row of the same time."""
        reasons = self._readings.skipped.descriptions()
        if total.repeats:
            reasons.append(f"{total.repeats:,} with a repeated timestamp ({total.conflicts:,} with a different value)")
        if total.impossible:
            reasons.append(f"{total.impossible:,} with a power of over a gigawatt")
        return "; ".join(reasons) or "none"

    def _parse_rows(self, table: Table) -> TableReadings:
        """Parse every row of the table.

        Many conflicts may mean that a column of meters or registers was overlooked, because it is constant in the
        first rows. If there is such a column, it is added to the layout and the table is parsed again.
        """
        readings = TableReadings(table, self._layout, self._options, measured_only=self._as_fleet)
        has_many_conflicts = readings.conflict_count > readings.reading_count / READINGS_PER_CONFLICT_TO_SEARCH
        if not has_many_conflicts:
            return readings
        layout_changed = assign_late_label(table, self._layout)
        if not layout_changed:
            return readings
        return TableReadings(table, self._layout, self._options, measured_only=self._as_fleet)

    def _group_by_meter(self) -> dict[str, list[TableChannel]]:
        """Return the channels by meter's label, without gas or water meters. Of several, `--meter` selects one."""
        meters: dict[str, list[TableChannel]] = defaultdict(list)
        for channel in self._readings.channels:
            label = self._layout.names[channel.column] if self._one_meter_per_column else channel.meter_label
            meters[label].append(channel)
        electricity_meters = {label: channels for label, channels in meters.items() if not _is_fuel_meter(channels)}
        if electricity_meters:
            meters = electricity_meters
        wanted = self._options.meter
        if not wanted or len(meters) == 1:
            return meters
        matches = matching_names(wanted, list(meters))  # exactly, or else ignoring case, or else by words
        if len(matches) != 1:
            raise InputError(f"--meter {excerpt(wanted)} must be one of {quote_names(list(meters))}")
        return {matches[0]: meters[matches[0]]}

    def _name_meters(self, meters: dict[str, list[TableChannel]]) -> dict[str, list[TableChannel]]:
        """Replace the file's labels with names that are valid in an MQTT topic. `--meter` renames a single meter."""
        if len(meters) == 1:
            [(label, channels)] = meters.items()
            name = self._options.meter or to_meter_name(label or self._default_label(channels))
            return {name: channels}
        named = {to_meter_name(label): channels for label, channels in meters.items()}
        if len(named) < len(meters):
            raise InputError("some meter names differ only in characters that an MQTT topic cannot contain: / + #")
        return named

    def _default_label(self, channels: list[TableChannel]) -> str:
        """Label a meter with its column's name if the user chose that from many, and otherwise with the file's name."""
        if self._options.columns and len(channels) == 1 and len(self._layout.names) > MAX_COLUMNS_OF_A_HOME:
            return self._layout.names[channels[0].column]
        return base_name(self.path)


def _is_fuel_meter(channels: list[TableChannel]) -> bool:
    """Return whether each of a meter's registers has a word such as "gas", "water" or "m3"."""
    return all(words(channel.register) & FUEL for channel in channels)


def _format_time(epoch_s: float) -> str:
    return f"{datetime.fromtimestamp(epoch_s, UTC):%Y-%m-%d %H:%M}"
