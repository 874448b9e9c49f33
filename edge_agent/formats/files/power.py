"""The one reader of power files. It says how it understood a file, and stops where it cannot tell."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from edge_agent.formats.files import columns, vocabulary
from edge_agent.formats.files.files import plain_stem
from edge_agent.formats.files.layout import Layout, find_layout
from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.quantities import Quantity, Sample
from edge_agent.formats.files.records import Channel, Records
from edge_agent.formats.files.series import Part, Series, Summary
from edge_agent.formats.files.tables import open_table
from edge_agent.formats.files.vocabulary import UNITS, Unit, parse_unit, says_energy, unit_in, words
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
        self._notes: dict[str, None] = {}
        with naming(path):
            table = open_table(path)
            self._layout = find_layout(table, options)
            self._is_wide = self._choose_columns(self._layout)
            self._records = Records(table, self._layout, options, drop_doubtful=as_fleet)
            self._channels = self._by_meter()
        self.meters = list(self._channels)
        names = [self._layout.names[column] for column in self._layout.values] if self._is_wide else []
        self.empty_meters = [name for name in map(meter_name, names) if name not in self._channels]

    def series(self, meter: str) -> tuple[Series, Summary]:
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
            time += f", in {self._options.timezone}" if self._options.timezone else ", taken as UTC (--timezone)"
        lines = [time + (", decimal comma" if records.decimal_mark == "," else "")]
        if layout.meter is not None or self._is_wide:
            where = "a column each" if layout.meter is None else f"named in {excerpt(layout.names[layout.meter])}"
            lines.append(f"{len(self.meters):,} meter{'s' * (len(self.meters) != 1)}, {where}")
        lines += list(self._notes)[:6]
        lines.append(
            f"{summary.readings:,} readings, about every {wording.duration(summary.interval)}, "
            f"{_moment(summary.first)} to {_moment(summary.last)} UTC, {summary.kwh:,.3f} kWh in total"
        )
        skipped = [
            str(records.skipped),
            f"{summary.repeats:,} repeating a time ({summary.conflicts:,} with another value)" * bool(summary.repeats),
            f"{summary.impossible:,} beyond a gigawatt" * bool(summary.impossible),
        ]
        lines.append(f"rows skipped: {'; '.join(filter(None, skipped)) or 'none'}")
        if summary.folded:
            lines.append("an hour comes twice, as when clocks go back, and is merged; --timezone keeps it apart")
        return f"{self.path.name}: " + "\n  ".join(lines)

    def _choose_columns(self, layout: Layout) -> bool:
        """Narrows the value columns before any is parsed. True if each is a meter."""
        if layout.time is None or layout.slots is not None:
            return False
        names = [layout.names[column] for column in layout.values]
        filled = [name for name, column in zip(names, layout.values, strict=True) if layout.cells(column)]
        wanted, meter = self._options.columns, self._options.meter
        asks_for_register = bool(layout.registers) and not any(columns.matching(name, names) for name in wanted)
        if wanted and not asks_for_register and not wanted[0].startswith("block "):
            layout.values = sorted({self._find_value_column(name) for name in wanted})
            return self._as_fleet and layout.meter is None and len(wanted) > 1
        if not names:
            raise InputError(f"none of {columns.listing(layout.names)} holds numbers beside the time")
        is_wide = self._as_fleet and layout.meter is None and len(names) > 8
        chosen = None if is_wide else columns.choose(names) or (columns.choose(filled) if len(names) <= 4 else None)
        if chosen is None and self._as_fleet and layout.meter is None and not meter:
            chosen, is_wide = (names if is_wide else columns.candidates(names)), True
        elif chosen is None and meter in names:
            chosen, is_wide = [meter], False
        if not chosen:
            raise InputError(f"which of {columns.listing(names)} is the power? Name it with --column")
        layout.values = [layout.names.index(name) for name in chosen]
        return is_wide

    def _find_value_column(self, wanted: str) -> int:
        names = self._layout.names
        if wanted.isdecimal() and wanted not in names and 0 < int(wanted) <= len(names):
            return int(wanted) - 1
        return columns.find_column(wanted, names, "--column")

    def _by_meter(self) -> dict[str, list[Channel]]:
        found: dict[str, list[Channel]] = defaultdict(list)
        for channel in self._records.channels:
            found[self._layout.names[channel.column] if self._is_wide else channel.meter].append(channel)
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

    def _name(self, channel: Channel) -> str:
        column = self._layout.names[channel.column] if channel.column >= 0 else ""
        return f"{channel.register} {column}".strip()

    def _choose_registers(self, channels: list[Channel]) -> dict[str, list[Channel]]:
        named: dict[str, list[Channel]] = defaultdict(list)
        for channel in channels:
            named[self._name(channel)].append(channel)
        if len({channel.register for channel in channels}) > 1:
            asked = [name for wanted in self._options.columns for name in columns.matching(wanted, list(named))]
            if self._options.columns and not asked and not self._options.columns[0].startswith("block "):
                raise InputError(f"--column fits none of {columns.listing(list(named))}")
            chosen = asked if asked and len(asked) < len(named) else columns.choose(list(named))
            if not chosen:
                raise InputError(f"which of {columns.listing(list(named))} is the power? Name it with --column")
            named = {name: named[name] for name in chosen}
        return {name: self._choose_blocks(blocks) for name, blocks in named.items()}

    def _choose_blocks(self, blocks: list[Channel]) -> list[Channel]:
        """A header that comes again starts a later period, or another quantity for the same one."""
        asked = [block for block in blocks if f"block {block.block + 1}" in self._options.columns]
        if asked or len(blocks) == 1:
            return asked or blocks
        samples = [self._sample([block]) for block in blocks]
        shared = samples[0].times
        for sample in samples:
            shared = np.intersect1d(shared, sample.times)
        values = np.array([sample.values[np.searchsorted(sample.times, shared)] for sample in samples])
        if len(shared) < len(samples[0].times) / 2 or np.mean(values != values[0]) < 0.1:
            return blocks
        for block, own in zip(blocks, values, strict=True):
            if len(blocks) > 2 and np.abs(values.sum(axis=0) - 2 * own).sum() < 0.02 * np.abs(own).sum():
                self._notes[
                    f"{len(blocks)} blocks cover the same times; block {block.block + 1}, their sum, is used"
                ] = None
                return [block]
        raise InputError(f"{len(blocks)} blocks of rows cover the same times; pick one, as with --column 'block 1'")

    def _sample(self, channels: list[Channel]) -> Sample:
        records = np.empty((0, 2))
        for window in self._records.spool.windows([self._records.channels[channel] for channel in channels]):
            if len(records := np.concatenate([records, *window])) >= SAMPLED_READINGS:
                break
        times, firsts = np.unique(records[:, 0], return_index=True)
        return Sample(times, records[firsts, 1])

    def _stated_unit(self, name: str, channel: Channel) -> Unit | None:
        own = self._given_unit or self._records.cell_unit or unit_in(name) or unit_in(channel.meter)
        around = unit_in(self._layout.titles) or unit_in(plain_stem(self.path))
        return own or (around if around and says_energy(name) in (None, around.is_energy) else None)

    def _interpret(self, meter: str, channels: list[Channel]) -> Series:
        named = self._choose_registers(channels)
        samples = {name: self._sample(blocks) for name, blocks in named.items()}
        units = {name: self._stated_unit(name, blocks[0]) for name, blocks in named.items()}
        lead = max(samples, key=lambda name: np.count_nonzero(np.diff(samples[name].values)))
        unit = units[lead] or next(filter(None, units.values()), None)
        is_energy = unit.is_energy if unit else says_energy(f"{lead} {channels[0].meter}")
        is_counter = self._options.counter
        if is_counter is None:
            is_counter = is_energy is not False and samples[lead].is_counter(unit)
        source = ""
        if unit is None:
            unit, source = self._unit_from_values(lead or meter, samples[lead], is_counter, is_energy)
        if is_counter and not unit.is_energy:
            raise InputError(f"a counter is in Wh or kWh, not {unit.name}; set --unit")
        if any(other and other.is_energy != unit.is_energy for other in units.values()):
            raise InputError(f"power and energy cannot be added: {columns.listing(list(units))}")
        quantity: Quantity = "counter" if is_counter else "energy per interval" if unit.is_energy else "power"
        has_import = not all(map(columns.is_export, named))
        parts = []
        for name, blocks in named.items():
            # Some files give export a minus sign already.
            sign = -1 if has_import and columns.is_export(name) and samples[name].values.sum() >= 0 else 1
            numbers = tuple(self._records.channels[block] for block in blocks)
            parts.append(Part(name, numbers, sign * (units[name] or unit).factor))
        formula = " ".join(f"{'-' if part.factor < 0 else '+'} {excerpt(part.name)}" for part in parts)
        subject = "values" if self._is_wide or not lead else formula.removeprefix("+ ")
        self._notes[f"{subject}: {quantity} in {unit.name}{source}"] = None
        layout = self._layout
        time_words = words(layout.names[layout.clock or layout.time or 0])
        return Series(
            meter,
            self._records.spool,
            parts,
            quantity,
            self._span,
            needs_every_part=quantity == "power" and not any(words(name) & {"t1", "t2"} for name in named),
            stamps_are_ends=quantity != "counter" and bool(time_words & vocabulary.END),
            may_fold=self._records.has_wall_times and not self._options.timezone,
        )

    def _unit_from_values(
        self, name: str, sample: Sample, is_counter: bool, is_energy: bool | None
    ) -> tuple[Unit, str]:
        if len(self.meters) > 1 and not self._as_fleet:
            listed = columns.listing(self.meters)
            raise InputError(f"there are several meters and no unit; pick one of {listed} with --meter, or give --unit")
        if self._as_fleet and is_energy is not False:  # every score is free of scale
            return UNITS["kwh"], " (assumed; --unit)"
        if len(sample.times) > 1 and (unit := sample.evident_unit(is_counter, is_energy)):
            return unit, " (judged by their size; --unit)"
        choices = "Wh or kWh" if is_counter else "W or kW" if is_energy is False else "W, kW, Wh or kWh"
        typical = np.median(sample.values)
        raise InputError(f"{excerpt(name)} has no unit, and values near {typical:g}; give --unit {choices}")


def _moment(time: float) -> str:
    return f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M}"
