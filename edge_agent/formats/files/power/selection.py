"""Selects the readings of a table that add up to a meter's net power. Take this file:

    time,direction,Energy (kWh),Cost
    2024-03-01 00:00,import,0.4,0.12
    2024-03-01 00:00,export,0.1,0.01
    2024-03-01 00:00,reactive,0.2,0
    ...

Selection has two steps. Each obeys `--column` and `--export-column`, and otherwise goes by the names in the file.
A user's name selects the names that equal it, or failing that those that differ only in case, or failing that those
that have all its words (`matching_names`). So "energy" selects "Energy (kWh)", and "import" selects "reactive import"
only if no register is called just "import".

1. Before the rows are parsed, `select_columns` chooses the columns. It keeps "Energy (kWh)" and drops "Cost".
2. Parsing splits that column into three series, one for each label under "direction". Such a label is a register.
   `TermSelector` drops the series of "reactive". It keeps those of "import" and "export", as the terms of the sum.

If the header occurs again further down, the rows under it are a new block. The part of a series that lies in one block
is a channel, so here each series has one channel. Step 2 also chooses among the blocks.

The file's `Layout` identifies columns by their index. Here it has:

    header             ["time", "direction", "Energy (kWh)", "Cost"], as written; empty if the file has no header
    names              the same, but unique: a second "Cost" would be "Cost (2)", and a blank one "column 5"
    value_columns      [2, 3], the columns of numbers
    register_columns   [1], the columns that label each row with its register
    meter_column       None, or else the column that labels each row with its meter
    unit_of_column     {}, or else for example {2: "kWh"} if each column of numbers has a column of units beside it
    sampled_cells(2)   ["0.4", "0.1", "0.2", ...], the column's cells in the first rows only, without the blank ones
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.channels import TableChannel
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.columns.names import find_column, matching_names, quote_names, unknown_column_error
from edge_agent.formats.files.power.columns.power_columns import choose_power_names, without_other_quantities
from edge_agent.formats.files.power.quantities import ChannelSample
from edge_agent.formats.files.power.units import fuel_word, not_electricity_message
from edge_agent.formats.files.power.vocabulary import ELECTRICITY, FUEL, words
from edge_agent.model.errors import InputError, excerpt

MAX_COLUMNS_OF_ONE_METER = 500  # with more value columns than this, no attempt is made to choose by their names
MIN_COLUMNS_OF_A_FLEET = 9  # in fleet analysis, this many value columns are taken as one meter each
FINER_COLUMN_RATIO = 1.9  # of two columns with one name, the one filled about twice as often has the finer resolution
MAX_SHARE_DIFFERING = 0.1  # overlapping blocks are the same quantity if a smaller fraction of their values differ
MAX_SUM_ERROR = 0.02  # the relative error within which one block is taken for the sum of the others

HOW_TO_CHOOSE = "name it with --column, and name what is exported to the grid with --export-column"

ColumnsByName = dict[str, int]
"""The index of each column, by its name followed by its unit from `Layout.unit_of_column`, if it has one."""
ChannelsByName = dict[str, list[TableChannel]]
"""The channels of each series, by its name: its register, heading and unit, as in "import Energy (kWh)"."""


@dataclass(frozen=True)
class ColumnSelection:
    """The value columns to read, and how the names in `--column` and `--export-column` were resolved."""

    columns: list[int]
    one_meter_per_column: bool
    export_columns: set[int]
    """The columns that the user named as export."""
    unresolved_names: list[str]
    """The user's names that match no column. Each is a register, a heading in a later block, or a mistake."""


@dataclass(frozen=True)
class Term:
    """A series that is added to, or subtracted from, a meter's net power."""

    name: str
    """Its register, heading and unit, as in "import Energy (kWh)"."""
    register: str
    channels: list[TableChannel]
    """One for each block that is used."""
    texts: list[str]
    """The headings and labels that may state its unit, in order of precedence."""
    is_user_export: bool
    """Whether the user named its column or register with `--export-column`."""


class InferredColumns(NamedTuple):
    """The value columns that were chosen without `--column`."""

    columns: list[int]
    one_meter_per_column: bool = False


def select_columns(layout: Layout, options: ReadOptions, as_fleet: bool) -> ColumnSelection:
    """Choose the value columns to read: those that the user named or, if none of them is to be added, inferred ones.

    `as_fleet` is for analyses of many homes (a fleet), whose file may have a column for each home's meter.
    """
    # A name such as "block 2" selects rows, which `TermSelector` does later.
    user_names = [name for name in (*options.columns, *options.export_columns) if not name.startswith("block ")]
    if layout.values_are_intervals:  # as under the header "date,00:00,00:30,...", where every column is needed
        return ColumnSelection(
            layout.value_columns, one_meter_per_column=False, export_columns=set(), unresolved_names=user_names
        )

    resolved = {name: column for name in user_names if (column := _find_user_column(layout, name)) is not None}
    unresolved_names = [name for name in user_names if name not in resolved]
    user_columns = set(resolved.values())
    user_exports = {resolved[name] for name in options.export_columns if name in resolved}
    user_imports = user_columns - user_exports
    may_have_meter_per_column = as_fleet and layout.meter_column is None

    if user_imports:
        one_meter_per_column = may_have_meter_per_column and len(user_imports) > 1 and not user_exports
        return ColumnSelection(sorted(user_columns), one_meter_per_column, user_exports, unresolved_names)

    candidates = [column for column in layout.value_columns if column not in user_exports]
    if not candidates:
        raise InputError(f"apart from the time, none of {quote_names(layout.names)} holds numbers")
    if may_have_meter_per_column:
        inferred = _infer_fleet_columns(layout, candidates, options.meter)
    else:
        inferred = _infer_single_meter_columns(layout, candidates, options.meter)
    columns = sorted({*inferred.columns, *user_exports})
    return ColumnSelection(columns, inferred.one_meter_per_column, user_exports, unresolved_names)


def _find_user_column(layout: Layout, name: str) -> int | None:
    """Return the column that the user means by a name or by a position from 1, or None if it may be a register.

    Raise InputError if the name matches several columns and no register.
    """
    if name.isdecimal() and name not in layout.names and 0 < int(name) <= len(layout.names):
        return int(name) - 1
    value_matches = matching_names(name, [layout.names[column] for column in layout.value_columns])
    if len(value_matches) == 1:
        return layout.names.index(value_matches[0])
    is_register = any(matching_names(name, layout.sampled_cells(column)) for column in layout.register_columns)
    if is_register or not matching_names(name, layout.names):
        return None
    return find_column(name, layout.names, "--column")


def _infer_single_meter_columns(layout: Layout, candidates: list[int], wanted_meter: str | None) -> InferredColumns:
    """Choose the columns that add up to one meter's net power, or else the column that `--meter` names.

    Of "Import", "Export" and "Voltage", that is the first two. "Flat 1" and "Flat 2" need `--meter 'Flat 2'`.
    """
    columns = _columns_by_name(layout, candidates)
    if len(candidates) > MAX_COLUMNS_OF_ONE_METER:
        return _column_of_wanted_meter(layout, columns, wanted_meter, suggestions=list(columns))
    net_power_columns = _net_power_columns(layout, columns)
    if net_power_columns:
        return InferredColumns(net_power_columns)
    return _column_of_wanted_meter(layout, columns, wanted_meter, suggestions=without_other_quantities(list(columns)))


def _infer_fleet_columns(layout: Layout, candidates: list[int], wanted_meter: str | None) -> InferredColumns:
    """Take each column as a meter, unless there are few and they add up to one meter, as "Import" and "Export" do.

    Where each column is a meter, `--meter` selects one of them.
    """
    columns = _columns_by_name(layout, candidates)
    if len(candidates) >= MIN_COLUMNS_OF_A_FLEET:
        if wanted_meter:
            return _column_of_wanted_meter(layout, columns, wanted_meter, suggestions=list(columns))
        return InferredColumns(candidates, one_meter_per_column=True)

    net_power_columns = _net_power_columns(layout, columns)
    if net_power_columns:
        return InferredColumns(net_power_columns)
    meter_names = without_other_quantities(list(columns))
    if wanted_meter:
        return _column_of_wanted_meter(layout, columns, wanted_meter, suggestions=meter_names)
    if not meter_names:
        raise _no_power_column_error(layout, columns)
    return InferredColumns([columns[name] for name in meter_names], one_meter_per_column=True)


def _columns_by_name(layout: Layout, columns: list[int]) -> ColumnsByName:
    return {f"{layout.names[column]} {layout.unit_of_column.get(column, '')}".strip(): column for column in columns}


def _net_power_columns(layout: Layout, columns: ColumnsByName) -> list[int]:
    """Return the columns whose names show that they add up to one meter's net power, or [] if that is not clear.

    If the names are ambiguous, or point only to empty columns, the choice is made again among the columns in use.
    """
    names = choose_power_names(list(columns)) or []
    has_readings = any(layout.sampled_cells(columns[name]) for name in names)
    if not has_readings:
        names = choose_power_names(_names_in_use(layout, columns)) or names
    return [columns[name] for name in names]


def _names_in_use(layout: Layout, columns: ColumnsByName) -> list[str]:
    """Return the names of the columns, except those that the first rows show to be of no use. Those are:

    - an empty column;
    - a constant column whose name has no word about electricity, such as a "Multiplier" that is always 1;
    - the coarser of two with the same heading, such as an hourly "Usage" that is blank in every other half hour.
    """
    filled_cells = {name: layout.sampled_cells(column) for name, column in columns.items()}
    headings = {name: layout.header[column] if layout.header else name for name, column in columns.items()}
    in_use = []
    for name, cells in filled_cells.items():
        is_unrelated_constant = len(set(cells)) == 1 and not words(name) & ELECTRICITY
        if not cells or is_unrelated_constant:
            continue
        same_heading = [other for other in columns if headings[other] == headings[name]]
        has_finer_twin = any(len(filled_cells[other]) >= FINER_COLUMN_RATIO * len(cells) for other in same_heading)
        if not has_finer_twin:
            in_use.append(name)
    return in_use


def _column_of_wanted_meter(
    layout: Layout, columns: ColumnsByName, wanted_meter: str | None, *, suggestions: list[str]
) -> InferredColumns:
    """Return the column that `--meter` names. If there is none, ask the user to choose among `suggestions`."""
    if wanted_meter in columns:
        return InferredColumns([columns[wanted_meter]])
    if not suggestions:
        raise _no_power_column_error(layout, columns)
    offered = quote_names([layout.names[columns[name]] for name in suggestions])
    raise InputError(f"cannot tell which of {offered} is the power; {HOW_TO_CHOOSE}")


def _no_power_column_error(layout: Layout, columns: ColumnsByName) -> InputError:
    """Return the error for a table whose value columns are all named as other quantities."""
    fuel = next(filter(None, map(fuel_word, columns)), None)
    if fuel:
        return InputError(not_electricity_message(fuel))
    offered = quote_names([layout.names[column] for column in columns.values()])
    return InputError(f"none of {offered} is named as power or energy; if one of them is, name it with --column")


class TermSelector:
    """Chooses among the registers and blocks of each meter.

    A channel has a `register` ("" if the rows have no labels), a `block` that counts from 0, the index of its `column`,
    that column's `heading` in the block's own header, and a `meter_label` if a column names each row's meter.

    `sample` returns the first `times` and `values` of some channels, and `note` receives remarks for the user.
    """

    def __init__(
        self,
        layout: Layout,
        options: ReadOptions,
        selection: ColumnSelection,
        sample: Callable[[list[TableChannel]], ChannelSample],
        note: Callable[[str], None],
    ) -> None:
        self._layout = layout
        self._options = options
        self._selection = selection
        self._sample = sample
        self._note = note

    def refuse_unknown_column_names(self, channels: Sequence[TableChannel]) -> None:
        """In a file without registers, refuse any name from the user that matches no column in any block."""
        if any(channel.register for channel in channels):
            return  # `select_terms` checks the names against each meter's registers
        headings = [channel.heading for channel in channels]
        for name in self._selection.unresolved_names:
            if not matching_names(name, headings) and not matching_names(name, self._layout.names):
                raise unknown_column_error(name, self._layout.names, "--column")

    def select_terms(self, channels: list[TableChannel]) -> list[Term]:
        """Given all of one meter's channels, return the terms that add up to its net power."""
        _check_is_electricity(channels)
        available = self._group_by_name(channels)
        column_count = len({channel.column for channel in channels})
        some_column_has_several_series = len(available) > column_count
        if self._selection.unresolved_names:
            chosen = self._registers_named_by_user(available, channels)
        elif some_column_has_several_series:
            chosen = self._infer_registers(available)
        else:  # each series is a whole column, which `select_columns` has already chosen
            chosen = list(available)
        unused = [name for name in available if name not in chosen]
        if unused:
            self._note(f"not used: {quote_names(unused)}")
        return [self._make_term(name, self._select_blocks(available[name])) for name in dict.fromkeys(chosen)]

    def _make_term(self, name: str, channels: list[TableChannel]) -> Term:
        layout = self._layout
        first = channels[0]  # the channels share a name, so one stands for all
        texts = [first.heading, layout.unit_of_column.get(first.column, ""), first.register, first.meter_label]
        if layout.slot_starts_s is not None:  # each row is a day, under headings that may have a unit, as "00:30 kWh"
            texts.append(layout.names[layout.value_columns[0]])
        return Term(name, first.register, channels, texts, self._is_user_export(first))

    def _is_user_export(self, channel: TableChannel) -> bool:
        """Return whether the user named this channel's column or register with `--export-column`."""
        if channel.column in self._selection.export_columns:
            return True
        export_registers = [name for name in self._options.export_columns if name in self._selection.unresolved_names]
        return any(matching_names(name, [self._full_name(channel)]) for name in export_registers)

    def _full_name(self, channel: TableChannel) -> str:
        unit = self._layout.unit_of_column.get(channel.column)
        return " ".join(filter(None, (channel.register, channel.heading, unit)))

    def _group_by_name(self, channels: list[TableChannel]) -> ChannelsByName:
        """Group channels into series. Names that differ only in letter case are one series, in the first spelling."""
        groups: ChannelsByName = defaultdict(list)
        spellings: dict[str, str] = {}
        for channel in channels:
            name = self._full_name(channel)
            first_spelling = spellings.setdefault(name.casefold(), name)
            groups[first_spelling].append(channel)
        return groups

    def _registers_named_by_user(self, available: ChannelsByName, channels: list[TableChannel]) -> list[str]:
        """Return the series that match the user's names. If those are all exports, add inferred imports.

        A name selects every series of the registers that it matches or, if there are none, the series that it matches.
        """
        registers = list(dict.fromkeys(channel.register for channel in channels))
        matches: set[str] = set()
        for wanted in self._selection.unresolved_names:
            found = matching_names(wanted, registers) or matching_names(wanted, list(available))
            if not found:
                raise InputError(f"--column {excerpt(wanted)} matches none of {quote_names(list(available))}")
            matches.update(found)
        chosen = [name for name, series in available.items() if name in matches or series[0].register in matches]
        user_named_an_import = any(name in self._options.columns for name in self._selection.unresolved_names)
        if not user_named_an_import:
            chosen += self._infer_registers({name: series for name, series in available.items() if name not in chosen})
        return chosen

    def _infer_registers(self, available: ChannelsByName) -> list[str]:
        """Return the series whose names add up to net power. If that is not clear, try again without constant ones."""
        chosen = choose_power_names(list(available))
        if chosen:
            return chosen
        may_be_power = without_other_quantities(list(available))
        varying = [name for name in may_be_power if np.ptp(self._sample(available[name]).values) > 0]
        chosen = choose_power_names(varying)
        if chosen:
            return chosen
        label_columns = " and ".join(excerpt(self._layout.names[column]) for column in self._layout.register_columns)
        raise InputError(
            f"{label_columns or 'the header'} divides the rows into {quote_names(may_be_power or list(available))}, "
            f"and it is not clear which is the power; {HOW_TO_CHOOSE}"
        )

    def _select_blocks(self, channels: list[TableChannel]) -> list[TableChannel]:
        """Choose among the channels of one name, of which there is one for each block. The first rule that fits wins:

        1. The blocks that the user named, as in `--column 'block 2'`, if any of them exists.
        2. All blocks, if they cover different times, as when each month has its own header.
        3. All blocks, if they are copies of each other, perhaps with corrections.
        4. The block that is the sum of the others, as net use is of import and (negative) export.
        """
        named_by_user = [channel for channel in channels if f"block {channel.block + 1}" in self._options.columns]
        if named_by_user:
            return named_by_user
        if len(channels) == 1:
            return channels

        samples = [self._sample([channel]) for channel in channels]
        shared_times = samples[0].times
        for sample in samples[1:]:
            shared_times = np.intersect1d(shared_times, sample.times)
        cover_different_times = len(shared_times) < len(samples[0].times) / 2
        if cover_different_times:
            return channels

        # This has a row for each block, and a column for each shared time.
        values = np.array([sample.values[np.searchsorted(sample.times, shared_times)] for sample in samples])
        are_copies = np.mean(values != values[0]) < MAX_SHARE_DIFFERING
        if are_copies:
            return channels

        block_count = len(channels)
        for channel, block_values in zip(channels, values, strict=True):
            # If one block is the sum of the others, the sum of all the blocks is twice that block.
            error = np.abs(values.sum(axis=0) - 2 * block_values).sum()
            if block_count > 2 and error < MAX_SUM_ERROR * np.abs(block_values).sum():
                self._note(f"{block_count} blocks cover the same times; block {channel.block + 1}, their sum, is used")
                return [channel]
        raise InputError(f"{block_count} blocks of rows cover the same times; select one, as in --column 'block 1'")


def _check_is_electricity(channels: Sequence[TableChannel]) -> None:
    """Refuse a meter whose registers are all gas or water. `FUEL` has words such as "gas", "water" and "m3"."""
    fuel_words = [words(channel.register) & FUEL for channel in channels]
    if all(fuel_words) or _is_gas_in_two_units(channels):
        first_fuel_words = next(filter(None, fuel_words))
        raise InputError(not_electricity_message(min(first_fuel_words)))


def _is_gas_in_two_units(channels: Sequence[TableChannel]) -> bool:
    """Return whether every register appears once in cubic metres and again in kWh, as in a gas supplier's export.

    "Offtake m³" and "Offtake kWh" are the same gas. "Offtake gas m³" beside "Offtake kWh" does not count, since a
    file that marks one register as gas may hold electricity in the other.
    """
    registers = {words(channel.register) for channel in channels}
    volumes = [register for register in registers if "m3" in register and "gas" not in register]
    volumes_without_unit = {register - FUEL for register in volumes}
    others_without_unit = {register - {"kwh"} for register in registers if "m3" not in register}
    has_named_volume = any(len(register) > 0 for register in volumes_without_unit)  # not only a bare "m³"
    return has_named_volume and volumes_without_unit == others_without_unit
