"""Runs all the stages of reading a power file: takes a path and options, and returns a series of watts for each meter.

`PowerFile` finds the layout of the file's table, selects the columns, and parses the rows. For each meter, it then
selects the registers and infers the unit. It collects notes on those decisions, which `explain` reports to the user.

- The layout says what each column holds. Its `meter` and `values` are column indices, and its `titles` are the text
  above the header.
- A register is a quantity, such as import or export, that a label in each row names.
- A block is the rows under one occurrence of the header, in a file that repeats its header.
- A channel is the readings of one meter, register, block and column.
- A term is a column or register that is added to, or subtracted from, a meter's net power.
"""

from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

from edge_agent.formats.files.opening import base_name, errors_with_path
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import units
from edge_agent.formats.files.power.channels import TableChannel
from edge_agent.formats.files.power.columns.header import find_layout
from edge_agent.formats.files.power.columns.late_labels import assign_late_label
from edge_agent.formats.files.power.columns.names import matching_names, quote_names
from edge_agent.formats.files.power.columns.power_columns import is_export
from edge_agent.formats.files.power.quantities import ChannelSample, Quantity
from edge_agent.formats.files.power.records import TableReadings
from edge_agent.formats.files.power.selection import ChannelsByName, ChannelSelector, select_columns
from edge_agent.formats.files.power.series import DEFAULT_HOLD_S, MeterSeries, SeriesSummary, SeriesTerm
from edge_agent.formats.files.power.tables import open_table
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.times import spacing
from edge_agent.formats.files.power.vocabulary import FUEL, Unit, parse_unit, words
from edge_agent.model import wording
from edge_agent.model.errors import InputError, excerpt
from edge_agent.model.names import to_meter_name

# A conflict is a repeated timestamp with a different value. Many conflicts suggest several meters in one column.
READINGS_PER_CONFLICT_TO_SEARCH = 50  # with over one conflict in this many readings, a label column is searched for
READINGS_PER_CONFLICT_TO_REFUSE = 4  # with over one conflict in this many readings, the meter is refused
MAX_COLUMNS_OF_A_HOME = 12  # in a wider table, a single selected column gives the meter its name
MAX_NOTES = 6  # keeps the explanation short when a file has many meters


class PowerFile:
    """A file of power or energy readings, with one or more meters. The constructor parses the whole file.

    `as_fleet` is for analyses of many homes. It takes columns that do not clearly belong to one meter as a meter each,
    skips estimated and revised rows, and assumes kWh if no unit is stated.
    """

    def __init__(self, path: Path, options: ReadOptions, *, as_fleet: bool = False) -> None:
        self.path = path
        self._options = options
        self._as_fleet = as_fleet
        self._span = options.span
        self._given_unit = parse_unit(options.unit) if options.unit else None
        self._notes: dict[str, None] = {}  # an ordered set, since many meters may cause the same note
        with errors_with_path(path):
            table = open_table(path)
            self._layout = find_layout(table, options)
            selection = select_columns(self._layout, options, as_fleet)
            self._layout.value_columns = selection.columns
            self._one_meter_per_column = selection.one_meter_per_column
            self._readings = self._parse_rows(table)
            self._selector = ChannelSelector(self._layout, options, selection, self._readings.sample, self._note)
            self._selector.check_names(list(self._readings.channels))
            self._channels_of_meter = self._name_meters(self._group_by_meter())
        self.meters = list(self._channels_of_meter)
        """The names of the meters that have readings."""
        self.empty_meters: list[str] = []
        """The names of the meters that have a column of their own, but no readings in it."""
        if self._one_meter_per_column:
            column_meters = [to_meter_name(self._layout.names[column]) for column in self._layout.value_columns]
            self.empty_meters = [meter for meter in column_meters if meter not in self._channels_of_meter]

    def series(self, meter: str) -> tuple[MeterSeries, SeriesSummary]:
        """Build the net power of one of `meters`, and return it with its summary. This adds notes for `explain`."""
        with errors_with_path(self.path):
            series = self._build_series(meter, self._channels_of_meter[meter])
            summary = series.summary()
            # A spreadsheet may have dropped the seconds from the times of fast power readings. Their mean is correct.
            may_lack_seconds = series.quantity == "power" and summary.interval <= 60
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
        reasons = self._readings.skipped.descriptions()
        if total.repeats:
            reasons.append(f"{total.repeats:,} with a repeated timestamp ({total.conflicts:,} with a different value)")
        if total.impossible:
            reasons.append(f"{total.impossible:,} with a power of over a gigawatt")
        return "; ".join(reasons) or "none"

    def _parse_rows(self, table: Table) -> TableReadings:
        """Parse the table into a spool, the temporary file that sorts the readings.

        Many conflicts may mean that a column of meters or registers was overlooked, because it is constant in the
        first rows. If there is such a column, it is added to the layout and the table is parsed again.
        """
        readings = TableReadings(table, self._layout, self._options, measured_only=self._as_fleet)
        has_many_conflicts = readings.spool.conflict_count > readings.reading_count / READINGS_PER_CONFLICT_TO_SEARCH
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
            label = self._layout.names[channel.column] if self._one_meter_per_column else channel.meter
            meters[label].append(channel)
        electricity_meters = {label: channels for label, channels in meters.items() if not _is_fuel_meter(channels)}
        if electricity_meters:
            meters = electricity_meters
        wanted = self._options.meter
        if not wanted or len(meters) == 1:
            return meters
        matches = matching_names(wanted, list(meters))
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

    def _build_series(self, meter: str, channels: list[TableChannel]) -> MeterSeries:
        """Select the terms of one meter, and infer their unit, their signs and the time that each reading covers."""
        channels_of_term = self._selector.select(channels)
        evidence = {
            name: units.UnitEvidence(self._readings.sample(term_channels), self._stated_unit(name, term_channels[0]))
            for name, term_channels in channels_of_term.items()
        }
        if len(self.meters) > 1 and not self._as_fleet and not any(each.unit for each in evidence.values()):
            raise InputError(
                f"the file has several meters and no unit; select one of {quote_names(self.meters)} with --meter, "
                "or give --unit"
            )
        measurement = units.infer_measurement(
            evidence, channels[0].meter, is_counter=self._options.counter, assume_kwh=self._as_fleet
        )
        terms = self._signed_terms(channels_of_term, evidence, measurement.unit)
        self._note_measurement(terms, measurement)

        main_sample = evidence[measurement.main_name].sample
        hold_s = self._hold_time(measurement.quantity, main_sample)
        return MeterSeries(
            meter,
            self._readings.spool,
            terms,
            measurement.quantity,
            self._span,
            needs_every_term=measurement.quantity == "power" and not self._terms_take_turns(channels_of_term),
            timestamps_are_ends=self._timestamps_are_ends(measurement.quantity, main_sample),
            zone_is_assumed=self._readings.zone_is_assumed,
            hold_s=hold_s,
        )

    def _signed_terms(
        self, channels_of_term: ChannelsByName, evidence: dict[str, units.UnitEvidence], default_unit: Unit
    ) -> list[SeriesTerm]:
        """Give each term the factor that converts it to W or Wh, which is negative if it must be subtracted."""
        user_exports = self._user_exports(channels_of_term)
        exports = user_exports | set(filter(is_export, channels_of_term))
        # A file of production alone stays positive, unless the user named its column as export.
        subtracts_exports = bool(user_exports) or len(exports) < len(channels_of_term)
        terms = []
        for name, channels in channels_of_term.items():
            sample, stated_unit = evidence[name]
            factor = (stated_unit or default_unit).factor
            # Some files give export a minus sign already.
            if subtracts_exports and name in exports and sample.values.sum() >= 0:
                factor = -factor
            channel_numbers = tuple(self._readings.channels[channel] for channel in channels)
            terms.append(SeriesTerm(name, channel_numbers, factor))
        return terms

    def _user_exports(self, channels_of_term: ChannelsByName) -> set[str]:
        """Return the terms that the user named with `--export-column`."""
        return {name for name, channels in channels_of_term.items() if self._selector.is_named_as_export(channels[0])}

    def _terms_take_turns(self, channels_of_term: ChannelsByName) -> bool:
        """Return whether only some terms may have a reading at a time: tariffs, or import and export in their rows."""
        has_tariffs = any(words(name) & {"t1", "t2"} for name in channels_of_term)  # `words` makes "Tariff 1" "t1"
        has_export = bool(self._user_exports(channels_of_term)) or any(map(is_export, channels_of_term))
        registers = {channels[0].register for channels in channels_of_term.values()}
        return has_tariffs or (has_export and len(registers) > 1)

    def _stated_unit(self, name: str, channel: TableChannel) -> Unit | None:
        """Return a channel's unit from `--unit`, or else from its cells, its labels, the titles or the file's name."""
        layout = self._layout
        column_texts = [channel.heading, layout.unit_of_column.get(channel.column, ""), channel.register, channel.meter]
        has_column_per_interval = layout.slot_starts_s is not None
        if has_column_per_interval:  # the unit may be in the name of each, as in "00:30 kWh"
            column_texts.append(layout.names[layout.value_columns[0]])
        file_texts = [layout.text_above_header, base_name(self.path)]
        unit_in_file = self._readings.cell_unit or units.stated_unit(name, column_texts, file_texts)
        fuel = units.fuel_word(" ".join(file_texts))
        if fuel:
            if not unit_in_file and not self._options.columns:
                reason = units.not_electricity_message(fuel)
                raise InputError(f"{reason}; if it is electricity after all, name its column with --column")
            self._note(f"the file's title or name contains {excerpt(fuel)}; check that these readings are electricity")
        return self._given_unit or unit_in_file

    def _note_measurement(self, terms: list[SeriesTerm], measurement: units.Measurement) -> None:
        """Note the sum and its unit, as in "'Import' - 'Export': counter in kWh"."""
        subject = "values"
        if measurement.main_name and not self._one_meter_per_column:
            signed_names = [("- " if term.factor < 0 else "+ ") + excerpt(term.name) for term in terms]
            subject = " ".join(signed_names).removeprefix("+ ")
        self._note(f"{subject}: {measurement.quantity} in {measurement.unit.name}{measurement.unit_remark}")

    def _hold_time(self, quantity: Quantity, sample: ChannelSample) -> float:
        """Return the longest time in seconds for which a reading stays valid. It applies only to power."""
        if quantity != "power":
            return 0
        if self._options.hold is None and spacing.is_logged_on_change(sample):
            self._note(
                "the file has a row only when the power changes, so each reading is held for up to 6 h "
                "(--hold 90 overrides)"
            )
            return spacing.MAX_PAUSE_S
        return self._options.hold or DEFAULT_HOLD_S

    def _timestamps_are_ends(self, quantity: Quantity, sample: ChannelSample) -> bool:
        """Return whether a timestamp ends the interval of its reading, so that 00:30 stands for 00:00 to 00:30."""
        # A counter is read at an instant, and a day's numbered intervals (slots) have been parsed to their starts.
        if quantity == "counter" or self._readings.time_reader.has_numbered_slots:
            return False
        first_and_last_local_time = self._readings.wall_span
        position = spacing.find_timestamp_position(
            self._layout, self._options, first_and_last_local_time, sample.interval
        )
        if position.note:
            self._note(position.note)
        return position.is_end


def _is_fuel_meter(channels: list[TableChannel]) -> bool:
    return all(words(channel.register) & FUEL for channel in channels)


def _format_time(epoch_s: float) -> str:
    return f"{datetime.fromtimestamp(epoch_s, UTC):%Y-%m-%d %H:%M}"
