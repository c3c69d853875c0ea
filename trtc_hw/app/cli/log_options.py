"""The options with which `fit` and `inspect` choose a pattern log's columns and rows."""

from typing import Annotated, Any

import typer

from trtc_hw.drivers.files.logs.readings import UNITS_HELP


def _option(name: str, metavar: str | None, help_text: str) -> Any:
    panel = "Reading a pattern log (give a column's name, or its number from 1)"
    return typer.Option(name, metavar=metavar, help=help_text, rich_help_panel=panel)


PatternColumn = Annotated[
    str | None,
    _option(
        "--pattern-column",
        "COLUMN",
        "The column of patterns, or FIRST..LAST if each element has its own column.",
    ),
]
PatternFormat = Annotated[
    str | None,
    _option(
        "--pattern-format",
        "FORMAT",
        "How patterns are written: hex, bits, decimal, or states (one digit for each element).",
    ),
]
ReadingColumns = Annotated[
    list[str] | None,
    _option(
        "--reading-column",
        "COLUMN",
        "A column of readings. Repeat it for each user, and for the second column of a pair.",
    ),
]
Unit = Annotated[str | None, _option("--unit", "UNIT", f"The readings' unit: {UNITS_HELP}.")]
Where = Annotated[
    list[str] | None,
    _option("--where", "COLUMN=VALUE", "Use only these rows. VALUE may be a range, LOW..HIGH."),
]
IgnoreColumns = Annotated[
    list[str] | None,
    _option("--ignore-column", "COLUMN", "Read the log as if this column were not there."),
]
SkipUnreadable = Annotated[
    bool,
    _option("--skip-unreadable", None, "Leave out rows with a missing or non-numeric reading."),
]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The sheet of an Excel workbook.")]
TracePoint = Annotated[
    int | None,
    _option("--trace-point", "N", "The point to read, from 0, where one reading is a whole trace."),
]
Parameters = Annotated[
    list[str] | None,
    _option(
        "--parameter",
        "S21",
        "The S-parameter to read from the sweep files that a log names. Repeat it for each user.",
    ),
]
