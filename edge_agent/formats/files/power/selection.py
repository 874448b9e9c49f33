"""Which columns, registers and blocks of rows make up a meter, and which of them are its export."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from edge_agent.formats.files.options import ReadOptions
from edge_agent.formats.files.power.columns import power_columns as columns
from edge_agent.formats.files.power.columns.layout import Layout
from edge_agent.formats.files.power.quantities import Sample
from edge_agent.formats.files.power.records import Channel
from edge_agent.formats.files.power.units import fuel_in, not_electricity
from edge_agent.formats.files.power.vocabulary import FUEL, words
from edge_agent.model.errors import InputError, excerpt

MAX_OF_ONE_METER, MIN_OF_A_FLEET = 500, 9
HOW_TO_SAY = "Name it with --column, and what is sent back to the grid with --export-column"
Sampler = Callable[[list[Channel]], Sample]


class Selection:
    """Narrows the layout's value columns before any is parsed."""

    def __init__(self, layout: Layout, options: ReadOptions, as_fleet: bool) -> None:
        self._layout, self._options = layout, options
        self.notes: dict[str, None] = {}
        self.is_wide = False
        """Whether each column is a meter."""
        wanted = [name for name in (*options.columns, *options.export_columns) if not name.startswith("block ")]
        has_columns = layout.time is not None and layout.slots is None
        found = {name: self._find(name) for name in wanted if has_columns}
        self.of_registers = [name for name in wanted if found.get(name) is None]
        asked = {column for column in found.values() if column is not None}
        self._exports = {found[name] for name in options.export_columns if found.get(name) is not None}
        if asked - self._exports:
            layout.values = sorted(asked)
            self.is_wide = as_fleet and layout.meter is None and len(asked) > 1 and not self._exports
        elif has_columns:
            layout.values = sorted({*self._choose([c for c in layout.values if c not in asked], as_fleet), *asked})

    def name_of(self, channel: Channel) -> str:
        return " ".join(filter(None, (channel.register, channel.heading, self._layout.units.get(channel.column))))

    def is_called_export(self, channel: Channel) -> bool:
        """By the user."""
        told = any(
            columns.matching(each, [self.name_of(channel)])
            for each in self._options.export_columns
            if each in self.of_registers
        )
        return channel.column in self._exports or told

    def parts(self, channels: list[Channel], sample: Sampler) -> dict[str, list[Channel]]:
        named: dict[str, list[Channel]] = defaultdict(list)
        spellings: dict[str, str] = {}
        for channel in channels:
            name = self.name_of(channel)
            named[spellings.setdefault(name.casefold(), name)].append(channel)
        fuels = [word for channel in channels if (word := min(words(channel.register) & FUEL, default=None))]
        if len(fuels) == len(channels) or _is_gas_twice(channels):
            raise not_electricity(fuels[0])
        if self.of_registers:
            registers = list(dict.fromkeys(channel.register for channel in channels))
            asked = {
                name
                for wanted in self.of_registers
                for name in columns.matching(wanted, registers) or columns.matching(wanted, list(named)) or ["?"]
            }
            if "?" in asked:
                raise InputError(f"--column fits none of {columns.listing(list(named))}")
            chosen = [name for name, blocks in named.items() if {name, blocks[0].register} & asked]
            if not set(self.of_registers) & set(self._options.columns):  # only the export was named
                chosen += self._choose_registers({k: v for k, v in named.items() if k not in chosen}, sample)
        elif len(named) > len({channel.column for channel in channels}):
            chosen = self._choose_registers(named, sample)
        else:
            chosen = list(named)
        if len(chosen) < len(named):
            self.notes[f"not used: {columns.listing([name for name in named if name not in chosen])}"] = None
        return {name: self._choose_blocks(named[name], sample) for name in chosen}

    def _find(self, wanted: str) -> int | None:
        names = self._layout.names
        if wanted.isdecimal() and wanted not in names and 0 < int(wanted) <= len(names):
            return int(wanted) - 1
        values = [names[column] for column in self._layout.values]
        if len(fitting := columns.matching(wanted, values)) == 1:
            return names.index(fitting[0])
        is_register = any(columns.matching(wanted, self._layout.cells(column)) for column in self._layout.registers)
        return (
            None
            if is_register or not columns.matching(wanted, names)
            else columns.find_column(wanted, names, "--column")
        )

    def _choose(self, values: list[int], as_fleet: bool) -> list[int]:
        layout, meter = self._layout, self._options.meter
        if not values:
            raise InputError(f"none of {columns.listing(layout.names)} holds numbers beside the time")
        may_be_wide = as_fleet and layout.meter is None
        if may_be_wide and len(values) >= MIN_OF_A_FLEET and not meter:
            self.is_wide = True
            return values
        named = {f"{layout.names[column]} {layout.units.get(column, '')}".strip(): column for column in values}
        is_many = len(values) > MAX_OF_ONE_METER or (may_be_wide and len(values) >= MIN_OF_A_FLEET)
        if chosen := None if is_many else columns.choose(list(named)) or columns.choose(_alive(layout, named)):
            # Columns that are empty throughout must not outrank one that is filled.
            if not any(layout.cells(named[name]) for name in chosen):
                chosen = columns.choose(_alive(layout, named)) or chosen
            return [named[name] for name in chosen]
        if meter in named:
            return [named[meter]]
        possible = list(named) if is_many else columns.candidates(list(named))
        if may_be_wide and not meter and possible:
            self.is_wide = True
            return [named[name] for name in possible]
        if not possible and (word := next(filter(None, map(fuel_in, named)), None)):
            raise not_electricity(word)
        offered = columns.listing([layout.names[named[name]] for name in possible or named])
        if not possible:
            raise InputError(f"none of {offered} is named as power or energy; if one is, name it with --column")
        raise InputError(f"which of {offered} is the power? {HOW_TO_SAY}")

    def _choose_registers(self, named: dict[str, list[Channel]], sample: Sampler) -> list[str]:
        if chosen := columns.choose(list(named)):
            return chosen
        possible = columns.candidates(list(named))
        moving = [name for name in possible if np.ptp(sample(named[name]).values) > 0]
        if chosen := columns.choose(moving):
            return chosen
        telling = " and ".join(excerpt(self._layout.names[column]) for column in self._layout.registers) or "the header"
        raise InputError(
            f"{telling} tells apart {columns.listing(possible or list(named))}. Which is the power? {HOW_TO_SAY}"
        )

    def _choose_blocks(self, blocks: list[Channel], sample_of: Sampler) -> list[Channel]:
        """A header that comes again starts a later period, or another quantity for the same one."""
        asked = [block for block in blocks if f"block {block.block + 1}" in self._options.columns]
        if asked or len(blocks) == 1:
            return asked or blocks
        samples = [sample_of([block]) for block in blocks]
        shared = samples[0].times
        for sample in samples:
            shared = np.intersect1d(shared, sample.times)
        values = np.array([sample.values[np.searchsorted(sample.times, shared)] for sample in samples])
        if len(shared) < len(samples[0].times) / 2 or np.mean(values != values[0]) < 0.1:
            return blocks
        for block, own in zip(blocks, values, strict=True):
            if len(blocks) > 2 and np.abs(values.sum(axis=0) - 2 * own).sum() < 0.02 * np.abs(own).sum():
                self.notes[
                    f"{len(blocks)} blocks cover the same times; block {block.block + 1}, their sum, is used"
                ] = None
                return [block]
        raise InputError(f"{len(blocks)} blocks of rows cover the same times; pick one, as with --column 'block 1'")


def _alive(layout: Layout, named: dict[str, int]) -> list[str]:
    """Without columns that are empty or never change, and of two with one name, the one filled less often."""
    cells = {name: layout.cells(column) for name, column in named.items()}
    written = {name: layout.header[column] if layout.header else name for name, column in named.items()}
    return [
        name
        for name, own in cells.items()
        if (len(set(own)) > 1 or (own and words(name) & columns.MEANINGFUL))
        and not any(written[other] == written[name] and len(cells[other]) >= 1.9 * len(own) for other in named)
    ]


def _is_gas_twice(channels: Sequence[Channel]) -> bool:
    """A gas supplier gives each reading in cubic metres, and again in kWh."""
    registers = {words(channel.register) for channel in channels}
    gas = {said - FUEL for said in registers if "m3" in said and "gas" not in said}
    return any(gas) and gas == {said - {"kwh"} for said in registers if "m3" not in said}
