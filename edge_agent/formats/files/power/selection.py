"""Selects the readings that make up a meter, from the user's `--column` and `--export-column` or from the file's names.

Selection has two steps. `select_columns` takes the table's layout, and chooses the value columns before any row is
parsed. `ChannelSelector` takes the channels that parsing found, and chooses among their registers (quantities that a
label column names, such as import and export) and blocks (the rows under each repetition of the header).

A channel is the readings of one meter, register, block and column. A fleet is many homes that are analysed together.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.channels import TableChannel
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.columns.names import find_column, matching_names, quote_names
from edge_agent.formats.files.power.columns.power_columns import choose_power_names, possible_power_names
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

ChannelsByName = dict[str, list[TableChannel]]
"""For each column or register, its channel in every block."""


@dataclass(frozen=True)
class ColumnSelection:
    """The value columns to read, and how the names in `--column` and `--export-column` were resolved."""

    columns: list[int]
    one_meter_per_column: bool
    export_columns: set[int]
    """The columns that the user named as export."""
    register_names: list[str]
    """The user's names that are not columns, and so must match registers."""


def select_columns(layout: Layout, options: ReadOptions, as_fleet: bool) -> ColumnSelection:
    """Choose the value columns to read. With `as_fleet`, several columns may be taken as one meter each."""
    # A name such as "block 2" selects rows, which `ChannelSelector` does later.
    names = [name for name in (*options.columns, *options.export_columns) if not name.startswith("block ")]
    if layout.values_are_intervals:  # there is a column for each interval of time, so all are needed
        return ColumnSelection(layout.values, one_meter_per_column=False, export_columns=set(), register_names=names)

    column_of_name = {}
    for name in names:
        column = _find_named_column(layout, name)
        if column is not None:
            column_of_name[name] = column
    named = set(column_of_name.values())
    exports = {column_of_name[name] for name in options.export_columns if name in column_of_name}
    may_be_fleet = as_fleet and layout.meter is None
    if named - exports:
        chosen: list[int] = []
        one_meter_per_column = may_be_fleet and len(named) > 1 and not exports
    else:
        remaining = [column for column in layout.values if column not in named]
        chosen, one_meter_per_column = _infer_columns(layout, remaining, options.meter, may_be_fleet)
    register_names = [name for name in names if name not in column_of_name]
    return ColumnSelection(sorted({*chosen, *named}), one_meter_per_column, exports, register_names)


def _find_named_column(layout: Layout, name: str) -> int | None:
    """Return the column that the user means by a name or a position, or None if the name may be a register's."""
    if name.isdecimal() and name not in layout.names and 0 < int(name) <= len(layout.names):
        return int(name) - 1
    value_matches = matching_names(name, [layout.names[column] for column in layout.values])
    if len(value_matches) == 1:
        return layout.names.index(value_matches[0])
    is_register = any(matching_names(name, layout.cells(column)) for column in layout.registers)
    if is_register or not matching_names(name, layout.names):
        return None
    return find_column(name, layout.names, "--column")


def _infer_columns(layout: Layout, columns: list[int], meter: str | None, may_be_fleet: bool) -> tuple[list[int], bool]:
    """Choose among value columns by their names. Also return whether each chosen column is a separate meter."""
    if not columns:
        raise InputError(f"apart from the time, none of {quote_names(layout.names)} holds numbers")
    is_fleet = may_be_fleet and len(columns) >= MIN_COLUMNS_OF_A_FLEET
    if is_fleet and not meter:
        return columns, True
    column_of_name = {f"{layout.names[column]} {layout.units.get(column, '')}".strip(): column for column in columns}
    names = list(column_of_name)
    if is_fleet or len(columns) > MAX_COLUMNS_OF_ONE_METER:
        possible = names
    else:
        chosen = _choose_one_meter(layout, column_of_name)
        if chosen:
            return [column_of_name[name] for name in chosen], False
        possible = possible_power_names(names)

    if meter in column_of_name:
        return [column_of_name[meter]], False
    if possible and may_be_fleet and not meter:
        return [column_of_name[name] for name in possible], True
    offered = quote_names([layout.names[column_of_name[name]] for name in possible or names])
    if possible:
        raise InputError(f"cannot tell which of {offered} is the power; {HOW_TO_CHOOSE}")
    fuel = next(filter(None, map(fuel_word, names)), None)
    if fuel:
        raise InputError(not_electricity_message(fuel))
    raise InputError(f"none of {offered} is named as power or energy; if one of them is, name it with --column")


def _choose_one_meter(layout: Layout, column_of_name: dict[str, int]) -> list[str] | None:
    """Choose by name. If that fails, or gives only empty columns, choose again among the columns that are in use."""
    chosen = choose_power_names(list(column_of_name))
    if chosen and any(layout.cells(column_of_name[name]) for name in chosen):
        return chosen
    return choose_power_names(_columns_in_use(layout, column_of_name)) or chosen


def _columns_in_use(layout: Layout, column_of_name: dict[str, int]) -> list[str]:
    """Leave out empty columns, constant ones with a vague name, and the coarser of two with the same heading."""
    cells = {name: layout.cells(column) for name, column in column_of_name.items()}
    headings = {name: layout.header[column] if layout.header else name for name, column in column_of_name.items()}
    in_use = []
    for name in column_of_name:
        is_vague_constant = len(set(cells[name])) == 1 and not words(name) & ELECTRICITY
        if not cells[name] or is_vague_constant:
            continue
        same_heading = [other for other in column_of_name if headings[other] == headings[name]]
        if not any(len(cells[other]) >= FINER_COLUMN_RATIO * len(cells[name]) for other in same_heading):
            in_use.append(name)
    return in_use


class ChannelSelector:
    """Chooses among the registers and blocks of each meter.

    `sample` returns the first readings of some channels, and `note` receives remarks for the user.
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

    def check_names(self, channels: Sequence[TableChannel]) -> None:
        """In a file without registers, refuse any name from the user that matches no column in any block."""
        if any(channel.register for channel in channels):
            return
        headings = [channel.heading for channel in channels]
        for name in self._selection.register_names:
            if not matching_names(name, headings):
                find_column(name, self._layout.names, "--column")  # raises the error that lists the columns

    def select(self, channels: list[TableChannel]) -> ChannelsByName:
        """Return those of one meter's channels that add up to its net power."""
        _check_is_electricity(channels)
        available = self._group_by_name(channels)
        column_count = len({channel.column for channel in channels})
        if self._selection.register_names:
            chosen = self._registers_named_by_user(available, channels)
        elif len(available) > column_count:
            chosen = self._infer_registers(available)
        else:  # the names differ only by their columns, which have already been selected
            chosen = list(available)
        unused = [name for name in available if name not in chosen]
        if unused:
            self._note(f"not used: {quote_names(unused)}")
        return {name: self._select_blocks(available[name]) for name in chosen}

    def is_named_as_export(self, channel: TableChannel) -> bool:
        """Return whether the user named this channel's column or register with `--export-column`."""
        if channel.column in self._selection.export_columns:
            return True
        export_registers = [name for name in self._options.export_columns if name in self._selection.register_names]
        return any(matching_names(name, [self._full_name(channel)]) for name in export_registers)

    def _full_name(self, channel: TableChannel) -> str:
        unit = self._layout.units.get(channel.column)
        return " ".join(filter(None, (channel.register, channel.heading, unit)))

    def _group_by_name(self, channels: list[TableChannel]) -> ChannelsByName:
        """Group channels whose names are equal apart from letter case, under the first spelling."""
        groups: ChannelsByName = defaultdict(list)
        spellings: dict[str, str] = {}
        for channel in channels:
            name = self._full_name(channel)
            first_spelling = spellings.setdefault(name.casefold(), name)
            groups[first_spelling].append(channel)
        return groups

    def _registers_named_by_user(self, available: ChannelsByName, channels: list[TableChannel]) -> list[str]:
        registers = list(dict.fromkeys(channel.register for channel in channels))
        matches: set[str] = set()
        for wanted in self._selection.register_names:
            found = matching_names(wanted, registers) or matching_names(wanted, list(available))
            if not found:
                raise InputError(f"--column {excerpt(wanted)} matches none of {quote_names(list(available))}")
            matches.update(found)
        chosen = [name for name, blocks in available.items() if name in matches or blocks[0].register in matches]
        named_only_exports = not set(self._selection.register_names) & set(self._options.columns)
        if named_only_exports:
            chosen += self._infer_registers({name: blocks for name, blocks in available.items() if name not in chosen})
        return chosen

    def _infer_registers(self, available: ChannelsByName) -> list[str]:
        """Choose registers by name. If that fails, choose again among those whose values change."""
        chosen = choose_power_names(list(available))
        if chosen:
            return chosen
        possible = possible_power_names(list(available))
        chosen = choose_power_names([name for name in possible if np.ptp(self._sample(available[name]).values) > 0])
        if chosen:
            return chosen
        label_columns = " and ".join(excerpt(self._layout.names[column]) for column in self._layout.registers)
        raise InputError(
            f"{label_columns or 'the header'} divides the rows into {quote_names(possible or list(available))}, "
            f"and it is not clear which is the power; {HOW_TO_CHOOSE}"
        )

    def _select_blocks(self, blocks: list[TableChannel]) -> list[TableChannel]:
        """Choose among blocks with the same name, which are either successive periods or different quantities."""
        named_by_user = [channel for channel in blocks if f"block {channel.block + 1}" in self._options.columns]
        if named_by_user:
            return named_by_user
        if len(blocks) == 1:
            return blocks
        samples = [self._sample([channel]) for channel in blocks]
        shared_times = samples[0].times
        for sample in samples[1:]:
            shared_times = np.intersect1d(shared_times, sample.times)
        if len(shared_times) < len(samples[0].times) / 2:  # successive periods
            return blocks
        values = np.array([sample.values[np.searchsorted(sample.times, shared_times)] for sample in samples])
        if np.mean(values != values[0]) < MAX_SHARE_DIFFERING:  # copies, perhaps with corrections
            return blocks

        for channel, block_values in zip(blocks, values, strict=True):
            # If one block is the sum of the others, the sum of all the blocks is twice that block.
            error = np.abs(values.sum(axis=0) - 2 * block_values).sum()
            if len(blocks) > 2 and error < MAX_SUM_ERROR * np.abs(block_values).sum():
                self._note(f"{len(blocks)} blocks cover the same times; block {channel.block + 1}, their sum, is used")
                return [channel]
        raise InputError(f"{len(blocks)} blocks of rows cover the same times; select one, as in --column 'block 1'")


def _check_is_electricity(channels: Sequence[TableChannel]) -> None:
    """Refuse a meter whose registers are all gas or water."""
    fuel_words = [words(channel.register) & FUEL for channel in channels]
    if all(fuel_words) or _is_gas_in_two_units(channels):
        first_fuel_words = next(filter(None, fuel_words))
        raise InputError(not_electricity_message(min(first_fuel_words)))


def _is_gas_in_two_units(channels: Sequence[TableChannel]) -> bool:
    """Return whether every register appears once in cubic metres and again in kWh, as in a gas supplier's export."""
    registers = {words(channel.register) for channel in channels}
    in_cubic_metres = {register - FUEL for register in registers if "m3" in register and "gas" not in register}
    others = {register - {"kwh"} for register in registers if "m3" not in register}
    return any(in_cubic_metres) and in_cubic_metres == others
