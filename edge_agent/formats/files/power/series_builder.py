"""Decides how a meter's terms convert to watts: their unit, their signs, and the time that each reading covers.

A term is one part of the sum that gives a meter's net power: a column, or the rows with a label such as "export".

    time,              Import (kWh),  Export (kWh)
    2024-03-01 00:00,  0.4,           0.1
    2024-03-01 00:30,  0.3,           0.0

Here the terms are "Import (kWh)" and "Export (kWh)". Their names state the unit, and their values do not accumulate, so
the quantity is "energy per interval" and not "power" or "counter". The factors to Wh are 1000 and -1000. The result
is a `MeterSeries`, which applies these decisions when it is read, and yields 600 W for both half hours.
"""

from collections.abc import Callable
from dataclasses import dataclass

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power import units
from edge_agent.formats.files.power.columns.names import quote_names
from edge_agent.formats.files.power.columns.power_columns import is_export
from edge_agent.formats.files.power.quantities import ChannelSample, Quantity
from edge_agent.formats.files.power.records import TableReadings
from edge_agent.formats.files.power.selection import Term
from edge_agent.formats.files.power.series import DEFAULT_HOLD_S, MeterSeries, SeriesTerm
from edge_agent.formats.files.power.times import spacing
from edge_agent.formats.files.power.vocabulary import Unit, words
from edge_agent.model.errors import InputError, excerpt

EvidenceByTerm = dict[str, units.UnitEvidence]
"""Each term's first readings (`sample`) and its stated `unit`, if any, by the term's name."""


@dataclass(frozen=True)
class SeriesBuilder:
    """Builds the series of any meter in one file."""

    readings: TableReadings
    """The file's parsed rows, still in its own unit. They are kept in a temporary file, the `spool`."""
    options: ReadOptions
    """The user's flags, such as `--counter` and `--hold`. One that was not given is None or empty."""
    user_unit: Unit | None
    """The unit from `--unit`."""
    since_and_until: tuple[float, float]
    """The range of epoch seconds whose readings are kept."""
    texts_about_file: list[str]
    """The text above the header, and the file's name."""
    meters: list[str]
    """The names of all the file's meters."""
    one_meter_per_column: bool
    assume_kwh: bool
    """Whether values without a unit are taken as kWh, unless they are named as power."""
    note: Callable[[str], None]
    """Receives a remark for the user about a decision."""

    def build(self, meter: str, terms: list[Term], *, meter_label: str) -> MeterSeries:
        """Return the net power of the meter that has this name and these terms.

        `meter_label` is what the rows call the meter, if anything. A label such as "Mains power" hints at the quantity.
        """
        evidence = {
            term.name: units.UnitEvidence(self.readings.first_readings(term.channels), self._stated_unit(term))
            for term in terms
        }
        measurement = self._infer_quantity_and_unit(evidence, meter_label)
        quantity = measurement.quantity
        signed_terms = self._sign_and_scale(terms, evidence, default_unit=measurement.unit)
        self._note_measurement(signed_terms, measurement)

        # The spacing of the times is judged on the main term, which is the one whose value changes most often.
        sample = evidence[measurement.main_term_name].sample
        hold_s = self._hold_s(quantity, sample)
        return MeterSeries(
            meter,
            self.readings.spool,
            signed_terms,
            quantity,
            self.since_and_until,
            # If one phase lacks a reading, the sum of the powers would jump, so that time is dropped.
            drops_incomplete_times=quantity == "power" and not _take_turns(terms),
            timestamps_are_ends=self._timestamps_are_ends(quantity, sample),
            utc_is_assumed=self.readings.utc_is_assumed,
            hold_s=hold_s,
        )

    def _stated_unit(self, term: Term) -> Unit | None:
        """Return a term's unit from `--unit`, or else from cells such as "1.5 kW", or else from the texts about it.

        A file that seems to be about gas or water is refused, unless it states a unit or the user named a column.
        """
        unit_in_file = self.readings.unit_in_cells or units.stated_unit(term.name, term.texts, self.texts_about_file)
        fuel = units.fuel_word(" ".join(self.texts_about_file))
        if fuel:
            if not unit_in_file and not self.options.columns:
                reason = units.not_electricity_message(fuel)
                raise InputError(f"{reason}; if it is electricity after all, name its column with --column")
            self.note(f"the file's title or name contains {excerpt(fuel)}; check that these readings are electricity")
        return self.user_unit or unit_in_file

    def _infer_quantity_and_unit(self, evidence: EvidenceByTerm, meter_label: str) -> units.Measurement:
        """Go by the stated units, or else by the names and the size of the values if the file has only one meter."""
        has_stated_unit = any(each.unit for each in evidence.values())
        if len(self.meters) > 1 and not self.assume_kwh and not has_stated_unit:
            raise InputError(
                f"the file has several meters and no unit; select one of {quote_names(self.meters)} with --meter, "
                "or give --unit"
            )
        return units.infer_measurement(
            evidence, meter_label, is_counter=self.options.counter, assume_kwh=self.assume_kwh
        )

    def _sign_and_scale(self, terms: list[Term], evidence: EvidenceByTerm, default_unit: Unit) -> list[SeriesTerm]:
        """Give each term the factor that converts it to W or Wh, which is negative if it must be subtracted."""
        # A file of production alone stays positive, unless the user named its column as export.
        subtracts_exports = any(term.is_user_export for term in terms) or not all(map(_is_export_term, terms))
        signed_terms = []
        for term in terms:
            sample, stated_unit = evidence[term.name]
            factor = (stated_unit or default_unit).factor
            # Some files give export a minus sign already.
            if subtracts_exports and _is_export_term(term) and sample.values.sum() >= 0:
                factor = -factor
            signed_terms.append(SeriesTerm(term.name, self.readings.spool_keys(term.channels), factor))
        return signed_terms

    def _note_measurement(self, terms: list[SeriesTerm], measurement: units.Measurement) -> None:
        """Note the sum and its unit, as in "'Import' - 'Export': counter in kWh"."""
        subject = "values"
        if measurement.main_term_name and not self.one_meter_per_column:  # a term's name may be empty
            signed_names = [("- " if term.factor < 0 else "+ ") + excerpt(term.name) for term in terms]
            subject = " ".join(signed_names).removeprefix("+ ")
        self.note(f"{subject}: {measurement.quantity} in {measurement.unit.name}{measurement.unit_remark}")

    def _hold_s(self, quantity: Quantity, sample: ChannelSample) -> float:
        """Return the longest time for which a reading stays valid if no other follows. It applies only to power."""
        if quantity != "power":
            return 0
        if self.options.hold is None and spacing.is_logged_on_change(sample):
            self.note(
                "the file has a row only when the power changes, so each reading is held for up to 6 h "
                "(--hold 90 overrides)"
            )
            return spacing.MAX_PAUSE_S
        return self.options.hold or DEFAULT_HOLD_S

    def _timestamps_are_ends(self, quantity: Quantity, sample: ChannelSample) -> bool:
        """Return whether a timestamp ends the interval of its reading, so that 00:30 stands for 00:00 to 00:30."""
        if quantity == "counter":  # a counter is read at an instant
            return False
        position = self.readings.find_timestamp_position(interval_s=sample.interval)
        if position.note:
            self.note(position.note)
        return position.is_end


def _is_export_term(term: Term) -> bool:
    """Return whether `--export-column` names a term, or its name has a word such as "export" or "production"."""
    return term.is_user_export or is_export(term.name)


def _take_turns(terms: list[Term]) -> bool:
    """Return whether it is normal for only some of the terms to have a reading at a time.

    That is so for tariffs. It is also so if each row is labelled as either import or export (its register).
    """
    has_tariffs = any(words(term.name) & {"t1", "t2"} for term in terms)  # `words` makes "Tariff 1" "t1"
    has_several_registers = len({term.register for term in terms}) > 1
    return has_tariffs or (has_several_registers and any(map(_is_export_term, terms)))
