"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from edge_agent.config.agent import Settings
from edge_agent.config.loading import load_settings
from edge_agent.recordings.options import ReadOptions

Command = Callable[..., None]


class Format(StrEnum):
    table = "table"
    jsonl = "jsonl"
    json = "json"
    csv = "csv"


class DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"
    ymd = "ymd"


class Decimal(StrEnum):
    point = "point"
    comma = "comma"


FormatOption = Annotated[
    Format | None, Option("--format", help="By default a table on a terminal, and JSON Lines (jsonl, json) when piped.")
]
ReportOption = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a self-contained page.")]
BrokerOption = Annotated[str | None, Option(metavar="URL", help="mqtt://, mqtts://, ws:// or wss://.")]


def sharing(**groups: Callable[..., object]) -> Callable[[Command], Command]:
    """Puts each group's parameters in place of the command's parameter of that name, which gets its result."""

    def decorate(command: Command) -> Command:
        members = {name: inspect.signature(group).parameters for name, group in groups.items()}

        @functools.wraps(command)
        def expanded(**values: Any) -> None:
            results = {name: groups[name](**{key: values.pop(key) for key in keys}) for name, keys in members.items()}
            command(**values, **results)

        own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name not in groups]
        parameters = [*own, *(parameter for group in members.values() for parameter in group.values())]
        expanded.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
        expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return expanded

    return decorate


Load = Callable[..., Settings]


def settings_options(
    config: Annotated[Path | None, Option(metavar="FILE", help="A TOML settings file.")] = None,
    assignments: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="One setting; may be repeated.")
    ] = None,
) -> Load:
    return functools.partial(load_settings, config, assignments or ())


def table_options(
    meter: Annotated[str | None, Option(metavar="ID", help="The meter's name, or which of several to read.")] = None,
    column: Annotated[
        list[str] | None, Option(metavar="NAME", help="The column to read; repeat it to add several.")
    ] = None,
    unit: Annotated[str | None, Option(metavar="W|kW|Wh|kWh", help="Where the file does not say.")] = None,
    timezone: Annotated[str | None, Option(metavar="ZONE", help="Of stamps without one; by default UTC.")] = None,
    since: Annotated[str | None, Option(metavar="TIME", help="Leave out what is earlier.")] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Stop at this time, or after this date.")] = None,
    time_column: Annotated[str | None, Option(metavar="NAME", help="The column of times.")] = None,
    meter_column: Annotated[str | None, Option(metavar="NAME", help="The column that names each row's meter.")] = None,
    date_order: Annotated[DateOrder | None, Option(help="For dates such as 01/02/2024.")] = None,
    decimal: Annotated[Decimal | None, Option(help="The decimal mark.")] = None,
    counter: Annotated[bool | None, Option("--counter/--no-counter", help="Whether energy is cumulative.")] = None,
) -> ReadOptions:
    mark = decimal and {"point": ".", "comma": ","}[decimal]
    order = date_order and str(date_order)
    return ReadOptions(
        meter, tuple(column or ()), unit, timezone, since, until, time_column, meter_column, order, mark, counter
    )


def waveform_options(
    rate: Annotated[float | None, Option(metavar="HZ", help="Read columns of text as samples at this rate.")] = None,
    channels: Annotated[
        str | None, Option(metavar="v,i,-", help="Voltage, current or unused, for each channel.")
    ] = None,
    voltage_scale: Annotated[float | None, Option(help="Volts for a sample of 1 (full scale, in PCM audio).")] = None,
    current_scale: Annotated[float | None, Option(help="Amperes for a sample of 1; negative if inverted.")] = None,
    start: Annotated[str | None, Option(metavar="TIME", help="Of a waveform's first sample; by default 1970.")] = None,
) -> dict[str, Any]:
    return {
        "rate": rate,
        "channels": channels,
        "voltage_scale": voltage_scale,
        "current_scale": current_scale,
        "start": start,
    }
