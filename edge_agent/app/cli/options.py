"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])
Format = Literal["table", "jsonl", "json", "csv"]
FORMATS = click.Choice(["table", "jsonl", "json", "csv"])
PATH = click.Path(path_type=Path, readable=False)  # whoever opens it says what is wrong


def together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def option(*names: str, **more: Any) -> Callable[[F], F]:
    return click.option(*names, show_default="default" in more and "is_flag" not in more, **more)


format_option = option(
    "--format", "form", type=FORMATS, help="By default a table on a terminal, and JSON Lines (jsonl, json) when piped."
)
report_option = option("--report", type=PATH, metavar="FILE.html", help="Also write a self-contained page.")
broker_option = option("--broker", metavar="URL", help="mqtt://, mqtts://, ws:// or wss://.")
settings_options = together(
    option("--config", type=PATH, metavar="FILE", help="A TOML settings file."),
    option("--set", "assignments", multiple=True, metavar="KEY=VALUE", help="One setting; may be repeated."),
)
# These groups are named as the fields of ReadOptions.
table_options = together(
    option("--meter", metavar="ID", help="The meter's name, or which of several to read."),
    option("--column", "columns", multiple=True, metavar="NAME", help="The column to read; repeat it to add several."),
    option("--export-column", "export_columns", multiple=True, metavar="NAME", help="One to subtract."),
    option("--stamps", type=click.Choice(["start", "end"]), help="Which end of its interval a stamp is."),
    option("--hold", type=click.FloatRange(1, 86_400), metavar="SECONDS", help="How long a reading of power stands."),
    option("--unit", metavar="W|kW|Wh|kWh", help="Where the file does not say."),
    option("--timezone", metavar="ZONE", help="Of stamps without one; by default UTC."),
    option("--since", metavar="TIME", help="Leave out what is earlier."),
    option("--until", metavar="TIME", help="Stop at this time, or after this date."),
    option("--time-column", metavar="NAME", help="The column of times."),
    option("--meter-column", metavar="NAME", help="The column that names each row's meter."),
    option("--date-order", type=click.Choice(["dmy", "mdy", "ymd"]), help="For dates such as 01/02/2024."),
    option(
        "--decimal",
        type=click.Choice(["point", "comma"]),
        callback=lambda _context, _option, word: {"point": ".", "comma": ","}.get(word),
        help="The decimal mark.",
    ),
    option("--counter/--no-counter", default=None, is_flag=True, help="Whether energy is cumulative."),
)
sample_options = together(
    option("--rate", type=float, metavar="HZ", help="Of raw samples, or of columns of text with no times."),
    option(
        "--sample-format",
        type=click.Choice(["s16_le", "s24_3le", "s32_le", "float_le"], case_sensitive=False),
        help="Of raw samples on standard input, as arecord names it; by default S16_LE.",
    ),
    option("--channels", metavar="v,i,-", help="Voltage, current or unused, for each channel."),
)
scale_options = together(
    option("--voltage-scale", type=float, help="Volts for a sample of 1 (full scale, in PCM audio)."),
    option("--current-scale", type=float, help="Amperes for a sample of 1; negative if inverted."),
)
waveform_options = together(
    sample_options,
    scale_options,
    option("--start", metavar="TIME", help="Of a waveform's first sample; by default 1970."),
)
