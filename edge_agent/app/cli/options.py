"""The options that several commands share, and helpers for declaring options and help text."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args

import click

from edge_agent.formats.files.options import MAX_HOLD_S

CommandFunction = TypeVar("CommandFunction", bound=Callable[..., Any])

OutputFormat = Literal["table", "jsonl", "json", "csv"]
"""An output format. "json" is another name for "jsonl", JSON Lines."""
FORMATS = click.Choice(get_args(OutputFormat))
# click does not check the path, because the code that opens it gives a more precise error.
PATH = click.Path(path_type=Path, readable=False)
DECIMAL_MARKS = {"point": ".", "comma": ","}


def combine_options(*options: Callable[[Any], Any]) -> Callable[[CommandFunction], CommandFunction]:
    """Combine several option decorators into one. `--help` lists the options in the order given."""

    def decorate(command: CommandFunction) -> CommandFunction:
        for add_option in reversed(options):
            command = add_option(command)
        return command

    return decorate


def option(*names: str, **attributes: Any) -> Callable[[CommandFunction], CommandFunction]:
    """Declare a click option whose default, if it has one, is shown in `--help`."""
    show_default = "default" in attributes and "is_flag" not in attributes
    return click.option(*names, show_default=show_default, **attributes)


def examples(commands: Mapping[str, str]) -> str:
    """Format the examples that end a command's help. `commands` maps what each example does to its command line."""
    # The line "\b" stops click from rewrapping the paragraph that follows it.
    paragraphs = [f"\b\n{purpose}:\n  $ {command}" for purpose, command in commands.items()]
    return "\n\n".join(paragraphs)


def _to_decimal_mark(_context: click.Context, _option: click.Parameter, name: str | None) -> str | None:
    return DECIMAL_MARKS[name] if name else None


format_option = option(
    "--format",
    "output_format",
    type=FORMATS,
    help="Output format. The default is a table on a terminal, and JSON Lines (jsonl or json) otherwise.",
)
# `--format` for commands that print a table by default, even into a pipe.
table_format_option = option(
    "--format",
    "output_format",
    type=FORMATS,
    default="table",
    help="Output format. Both jsonl and json give JSON Lines.",
)
report_option = option("--report", type=PATH, metavar="FILE.html", help="Also write a self-contained HTML report.")
broker_option = option(
    "--broker",
    metavar="URL",
    help="The MQTT broker, such as mqtt://localhost:1883. The scheme may also be mqtts, ws or wss.",
)
settings_options = combine_options(
    option("--config", type=PATH, metavar="FILE", help="Read settings from this TOML file."),
    option(
        "--set",
        "setting_overrides",
        multiple=True,
        metavar="KEY=VALUE",
        help="Override one setting, such as hours.confidence=0.99. May be repeated.",
    ),
)

# The options below say how to read a recording: a table of power or energy readings (a power file), or a waveform.
# Their parameter names are the fields of ReadOptions, so that a command can collect them as `**read_options` and pass
# them on.
power_file_options = combine_options(
    option("--meter", metavar="ID", help="The name to give the meter, or the meter to read if the file has several."),
    option(
        "--column",
        "columns",
        multiple=True,
        metavar="NAME",
        help="The column of power or energy to read. Repeat it to sum several columns.",
    ),
    option(
        "--export-column",
        "export_columns",
        multiple=True,
        metavar="NAME",
        help="A column of exported power or energy, which is subtracted. May be repeated.",
    ),
    option(
        "--stamps",
        type=click.Choice(["start", "end"]),
        help="Whether each timestamp marks the start or the end of its interval.",
    ),
    option(
        "--hold",
        type=click.FloatRange(1, MAX_HOLD_S),
        metavar="SECONDS",
        help="The longest time for which a power reading stays valid. A longer pause is a gap.",
    ),
    option("--unit", metavar="W|kW|Wh|kWh", help="The unit of the readings, if the file does not state it."),
    option(
        "--timezone",
        metavar="ZONE",
        help="The time zone of timestamps that lack one, such as Europe/Berlin. The default is UTC.",
    ),
    option("--since", metavar="TIME", help="Skip readings before this date or time, such as 2024-03-01T07:15."),
    option("--until", metavar="TIME", help="Stop at this time, or at the end of this date."),
    option("--time-column", metavar="NAME", help="The column of timestamps."),
    option("--meter-column", metavar="NAME", help="The column that names each row's meter."),
    option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="The order of day, month and year in ambiguous dates such as 01/02/2024.",
    ),
    option(
        "--decimal",
        type=click.Choice(list(DECIMAL_MARKS)),
        callback=_to_decimal_mark,
        help="The decimal mark, for ambiguous numbers such as 1.234.",
    ),
    option(
        "--counter/--no-counter",
        default=None,
        is_flag=True,
        help="Whether energy is a cumulative counter, or an amount for each interval.",
    ),
)
sample_options = combine_options(
    option("--rate", type=float, metavar="HZ", help="The sample rate of raw samples, or of text with no timestamps."),
    option(
        "--sample-format",
        type=click.Choice(["s16_le", "s24_3le", "s32_le", "float_le"], case_sensitive=False),
        help="The encoding of raw samples on standard input, as arecord names it. The default is s16_le.",
    ),
    option(
        "--channels",
        metavar="v,i,-",
        help="What each waveform channel carries, in order: v for voltage, i for current, or - if unused.",
    ),
)
scale_options = combine_options(
    option("--voltage-scale", type=float, help="The volts that a sample value of 1 (full scale in audio) stands for."),
    option(
        "--current-scale",
        type=float,
        help="The amperes that a sample value of 1 stands for. Use a negative number for a reversed clamp.",
    ),
)
waveform_options = combine_options(
    sample_options,
    scale_options,
    option("--start", metavar="TIME", help="The time of a waveform's first sample. The default is 1970-01-01."),
)
