"""Converts the arguments of the public functions to what the file readers take from the command line.

The keywords have the names of the command's options, but Python's types: a list for a repeated option, and a
`datetime` for a time. The readers' errors name options, so they are reworded to name keywords.
"""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any, Literal, Protocol, get_args

import numpy as np

from edge_agent.formats.files.options import MAX_HOLD_S, ReadOptions
from edge_agent.formats.files.power.tables.base import Table
from edge_agent.formats.files.power.tables.pandas_series import SeriesTable, is_pandas
from edge_agent.model.errors import InputError, excerpt


class PandasData(Protocol):
    """A pandas Series or DataFrame. This describes it without importing pandas, which is optional."""

    @property
    def index(self) -> Any: ...

    def to_numpy(self) -> Any: ...


FilePath = str | os.PathLike[str]
Time = str | date  # a datetime is a date too
Names = str | Sequence[str]
Stamps = Literal["start", "end"]
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]

CHOICES = {"stamps": get_args(Stamps), "date_order": get_args(DateOrder), "decimal": get_args(DecimalMark)}
NUMBER_KEYWORDS = ("hold", "rate", "voltage_scale", "current_scale")
TIME_KEYWORDS = ("since", "until", "start")
FIELD_OF_NAMES_KEYWORD = {"column": "columns", "export_column": "export_columns"}
# An option in an error's text, and its value if the text suggests one.
OPTION = re.compile(
    r"(?<![\w/-])--(?P<negation>no-)?(?P<name>[a-z]+(?:-[a-z]+)*)(?: (?P<value>[vi](?:,[-vi])*)(?!\w))?"
)

FIRST_YEAR = 1980  # the file reader takes earlier times for those of a clock that was never set

# A Series whose readings nearly all lie below this is more likely in kW than in W, since no home stays that low.
MAX_LIKELY_KW = 50
NEARLY_ALL_QUANTILE = 0.999  # ignores a few wild readings


def read_options(**keywords: Any) -> ReadOptions:
    """Check the keywords of a public function, and return them as options. None means that one was not given."""
    fields: dict[str, Any] = {}
    for name, value in keywords.items():
        if value is not None:
            fields[FIELD_OF_NAMES_KEYWORD.get(name, name)] = _option_value(name, value)
    if not 1 <= fields.get("hold", 1) <= MAX_HOLD_S:
        raise InputError(f"hold must be 1 to {MAX_HOLD_S:,} seconds, not {fields['hold']:g}")
    return ReadOptions(**fields)


def _option_value(name: str, value: Any) -> Any:
    if name in CHOICES and value not in CHOICES[name]:
        raise InputError(f"{name} must be one of {', '.join(map(repr, CHOICES[name]))}, not {excerpt(value)}")
    if name == "decimal":
        return "." if value == "point" else ","
    if name == "counter":
        return bool(value)
    if name in FIELD_OF_NAMES_KEYWORD:
        return (str(value),) if isinstance(value, str | int) else tuple(map(str, value))
    if name in NUMBER_KEYWORDS:
        if not isinstance(value, Real):
            raise InputError(f"{name} must be a number, not {excerpt(value)}")
        return float(value)
    if name in TIME_KEYWORDS and isinstance(value, date):
        return value.isoformat()
    return str(value)  # which also gives the name of a ZoneInfo, and the text of a NumPy time


def as_paths(source: object) -> list[Path]:
    """Return one path, or several, as a list."""
    items: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    if not items or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(f"expected a file's path, but got {type(source).__name__}")
    return [Path(item).expanduser() for item in items]


def as_paths_or_table(source: object, options: ReadOptions) -> list[Path] | Table:
    """Return the paths of a recording, or a pandas Series as a table. Warn if its unit or times seem wrong."""
    if not is_pandas(source):
        try:
            return as_paths(source)
        except InputError:
            raise InputError(
                f"expected a file's path or a pandas Series with a time index, but got {type(source).__name__}; "
                "give readings their times with pandas.Series(watts, index=times)"
            ) from None
    table = SeriesTable(source)
    high = np.quantile(np.abs(table.values[np.isfinite(table.values)]), NEARLY_ALL_QUANTILE)
    if options.unit is None and 0 < high < MAX_LIKELY_KW:
        warnings.warn(
            f"the Series is taken as watts, but its values reach only {high:.3g}, which looks like kW; "
            'pass unit="kW" if so, or unit="W" to confirm',
            stacklevel=3,  # the caller of the public function
        )
    if table.first_year < FIRST_YEAR:
        warnings.warn(
            f"the Series starts in {table.first_year}, and times before {FIRST_YEAR} are skipped, or moved on 30 years "
            'if there are no others; if they were epoch seconds, convert them with pandas.to_datetime(..., unit="s")',
            stacklevel=3,
        )
    return table


@contextmanager
def errors_naming_keywords() -> Iterator[None]:
    """Reword any `InputError` of the block, so that it names a keyword such as `date_order` and not `--date-order`."""
    try:
        yield
    except InputError as error:
        raise InputError(name_keywords(str(error))) from None


def name_keywords(text: str) -> str:
    """Replace each option of the command line in a text with the keyword of the same name."""
    return OPTION.sub(_keyword_text, text)


def _keyword_text(option: re.Match[str]) -> str:
    keyword = option["name"].replace("-", "_")
    if option["negation"]:
        return f"`{keyword}=False`"
    return f'`{keyword}="{option["value"]}"`' if option["value"] else f"`{keyword}`"
