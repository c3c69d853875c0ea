"""Find a pattern log's header and its columns, by their usual names or as the user names them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from trtc_hw.arrays import whole_number
from trtc_hw.drivers.files.parsing.columns import unit_of, words
from trtc_hw.drivers.files.parsing.log_header import (
    CLEAR_PATTERN,
    find_log_header,
    last_rows,
    usual_pattern_column,
)
from trtc_hw.drivers.files.parsing.numerals import is_number
from trtc_hw.drivers.files.parsing.table import (
    SEPARATORS,
    Line,
    Table,
    find_header,
    opening,
    split_cells,
    table_below,
    table_without_header,
    trimmed,
    without_comments,
)
from trtc_hw.drivers.files.parsing.text import LineError, RowError, listed, quoted
from trtc_hw.errors import InputError
from trtc_hw.limits import MAX_ELEMENTS, MAX_USERS, check_limit

MAX_LOG_COLUMNS = 4 * MAX_USERS
SKIP_ADVICE = "--skip-unreadable leaves out such rows"
FILE_NAME = re.compile(r".+\.[a-z][a-z\d]{1,5}", re.IGNORECASE)

_WITH_UNIT = re.compile(
    r"(?i)([+-]?[\d.,]+(?:e[+-]?\d+)?) ?(dbm|[mun]?w|[kmg]?hz|deg|\u00b0|(?<=[ ])db)"
)  # "12db" is hex
_NAME_THE_COLUMNS = "name the columns with --pattern-column, --reading-column and --unit"


@dataclass(frozen=True)
class LogLayout:
    """Which columns and rows of a pattern log to read. What is left out is found by name.

    A column is given by its name, in any letter case, or by its number from 1.

    pattern_column: the patterns, or "FIRST..LAST" if each element has its own column.
    pattern_format: "hex", "bits", "decimal", or "states" (a digit for each element).
    reading_columns: the readings, in the users' order. A complex value may take two columns.
    unit: "dbm", "dbw", "w", "mw", "uw", "db", "mag" or "complex"; or a pair such as "re,im".
    where: conditions that a row must meet, each "COLUMN=VALUE" or "COLUMN=LOW..HIGH".
    ignore_columns: columns to treat as if they were not there.
    skip_unreadable: leave out the rows whose pattern or reading is missing or not a number.
    sheet: the sheet of a workbook.
    trace_point: the point, from 0, to read where a cell holds a whole trace.

    In a .mat or .npz file, a variable takes the place of a column.
    """

    pattern_column: str | int | None = None
    pattern_format: str | None = None
    reading_columns: Sequence[str | int] = ()
    unit: str | None = None
    where: Sequence[str] = ()
    ignore_columns: Sequence[str | int] = ()
    skip_unreadable: bool = False
    sheet: str | None = None
    trace_point: int | None = None

    def __post_init__(self) -> None:
        for name in ("reading_columns", "where", "ignore_columns"):
            value = getattr(self, name)
            if isinstance(value, str | int):
                object.__setattr__(self, name, (value,))
            elif not isinstance(value, Sequence):
                raise InputError(f"{name} must be a list, not {value!r}")
        if self.trace_point is not None:
            whole_number("trace_point", self.trace_point)

    @property
    def names_columns(self) -> bool:
        return self.pattern_column is not None or bool(self.reading_columns)


def find_named_header(lines: list[Line], layout: LogLayout) -> tuple[int, str] | None:
    """Find a header that has the names in `layout`, or else the usual ones."""
    given = [str(name) for name in (layout.pattern_column, *layout.reading_columns) if name]
    parts = {part for name in given for part in (name, *re.split(r",|\.\.", name))}
    keys = {_key(part) for part in parts if not part.strip().isdecimal()}

    def has_given(count: int) -> tuple[int, str] | None:
        return find_header(lines, lambda names: len(keys & set(map(_key, names))) >= count)

    if not keys:
        return find_log_header(lines)
    return has_given(2) or find_log_header(lines) or has_given(1)


def log_table(lines: list[Line], last_open: int | None, layout: LogLayout, is_sheet: bool) -> Table:
    """Parse a log's table. It may lack a header if `layout` gives columns by number."""
    header, has_header, blank = find_named_header(lines, layout), True, layout.skip_unreadable
    if header is None:
        header, has_header = _find_rows(lines)
    try:
        if has_header:
            table = table_below(
                lines, header, last_open, _check_size, keep_unnamed=is_sheet, blank_damaged=blank
            )
        else:
            table = table_without_header(
                lines[header[0] :], header[1], last_open, _check_size, blank_damaged=blank
            )
    except RowError as error:
        raise LineError(error.line, f"{error.message}. {SKIP_ADVICE}") from None
    return _with_units_in_names(table)


def _with_units_in_names(table: Table) -> Table:
    """Move a unit that all of a column's numbers carry, as in "-50.3 dBm", into its name."""
    names, rows = list(table.names), table.rows
    for column, name in enumerate(names):
        if not any(_WITH_UNIT.fullmatch(row[column]) for row in rows[:8]):
            continue
        found = [_WITH_UNIT.fullmatch(cell) for cell in table.cells(column)]
        unit, *others = {match[2].lower() for match in found if match}
        named = unit_of(name) not in (None, "power", "phase") or "hz" in name.lower()
        if others or (named and not _names_unit(name, unit)):
            continue  # the numbers are refused later, with their line
        names[column] = name if named else f"{name} ({unit})".strip()
        for row, match in zip(rows, found, strict=True):
            row[column] = match[1] if match else row[column]
    return replace(table, names=names)


def _names_unit(name: str, unit: str) -> bool:
    return unit in words(name) or unit_of(name) == unit_of(unit) == "deg"


def pattern_columns(table: Table, layout: LogLayout) -> list[int]:
    """Return the column of patterns, or the columns of the elements."""
    if layout.pattern_column is not None:
        first, dots, last = str(layout.pattern_column).partition("..")
        if not dots or _matches(table, str(layout.pattern_column)):
            return [find_column(table, layout.pattern_column, "--pattern-column")]
        start, stop = (find_column(table, end, "--pattern-column") for end in (first, last))
        step = 1 if start <= stop else -1
        return list(range(start, stop + step, step))
    column = usual_pattern_column(table.names)
    if column is not None:
        return [column]
    if any(table.names):
        fault = f"no column has a usual name for patterns; {_NAME_THE_COLUMNS}. {columns_of(table)}"
    else:
        fault = (
            "expected a header such as pattern,re,im or pattern,power_dbm or pattern,file. For a "
            f"pattern log without one, {_NAME_THE_COLUMNS}, counting columns from 1"
        )
    raise LineError(table.header_line, fault)


def find_column(table: Table, name: str | int, option: str) -> int:
    """Find the column that the user gave to `option`, by its name or by its number from 1."""
    text = str(name).strip()
    found = _matches(table, text)
    if len(found) == 1:
        return found[0]
    if not found and re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= len(table.names):
        return int(text) - 1
    fault = "several columns; give its number, from 1" if found else "no column"
    raise LineError(
        table.header_line, f"{option} {quoted(text)} names {fault}. {columns_of(table)}"
    )


def find_columns(table: Table, names: Sequence[str | int], option: str) -> list[int]:
    """Find several columns. One entry may list a few, with commas between them."""
    parts = [[name] if _matches(table, name) else name.split(",") for name in map(str, names)]
    return [find_column(table, name, option) for part in parts for name in part]


def columns_of(table: Table) -> str:
    if not any(table.names):
        return f"There is no header, and the columns are numbered 1 to {len(table.names)}"
    return f"The columns are {listed([table.title(c) for c in range(len(table.names))], 20)}"


def option_value(table: Table, column: int) -> str:
    """What to give an option so that it finds this column."""
    name = table.names[column]
    return name if _matches(table, name) == [column] else str(column + 1)


def pattern_heading(states: int) -> str:
    """The name of a column of patterns, which `declared_states` reads."""
    return "pattern" if states == 2 else f"pattern ({states} states)"


def declared_states(name: str) -> int | None:
    """The state count in a column's name such as `pattern (4 states)`."""
    match = re.search(r"(\d{1,9}) states", " ".join(words(name)))
    return int(match[1]) if match else None


def _key(name: str) -> str:
    return " ".join(words(name)) or name.strip()


def _matches(table: Table, name: str) -> list[int]:
    """The columns with this name: exactly, or else but for case and punctuation, or a unit."""
    for simplify in (str, _key, lambda text: _key(re.sub(r"[(\[][^(\[]*$", "", text))):
        wanted = name if simplify is str else _key(name)
        found = [c for c, other in enumerate(table.names) if simplify(other) == wanted != ""]
        if found:
            return found
    return []


def _check_size(names: list[str], _: int) -> None:
    check_limit("columns", len(names), MAX_ELEMENTS)
    # A whole sweep may be logged, under its frequencies.
    check_limit("columns", sum(not name[:1].isdecimal() for name in names), MAX_LOG_COLUMNS)


def _find_rows(lines: list[Line]) -> tuple[tuple[int, str], bool]:
    """Find a table by its rows: where it starts, its separator, and whether it has a header."""
    last = [text for _, text in last_rows(lines)]
    for separator in SEPARATORS if last else ():
        width = sorted(len(trimmed(split_cells(text, separator))) for text in last)[len(last) // 2]
        if width < 2:
            continue
        first = opening(lines)
        rows = [trimmed(split_cells(text, separator)) for _, text in first]
        content = {number for number, _ in without_comments(first)}
        is_data = [any(map(_is_value, row)) for row in rows]
        for index, row in enumerate(rows[:-1]):
            is_name_row = len(row) == width and not is_data[index] and first[index][0] in content
            if is_name_row and any(is_data[index + 1 : index + 3]):  # units may come between
                return (index, separator), True
        for index, row in enumerate(rows):
            # A first row that lacks its last value must be refused, not taken for a title.
            is_row = len(row) == width or any(map(CLEAR_PATTERN.fullmatch, row))
            if is_row and is_data[index] and first[index][0] in content:
                return (index, separator), False
    raise LineError(lines[0][0] if lines else 1, "there is no table of patterns and readings")


def _is_value(cell: str) -> bool:
    is_numeric = is_number(cell) and not cell.isalpha()
    return is_numeric or bool(CLEAR_PATTERN.fullmatch(cell) or FILE_NAME.fullmatch(cell))
